"""Forecasts by Chronos-2, a pretrained network. Its weights are downloaded from Hugging Face at the first call."""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.panels import Forecasts, Panel
from benchmarks.scores import GRID, quantile_function

MODEL = "amazon/chronos-2"
# Its makers advise that about 100 series be forecast together.
LARGEST_GROUP = 120


@cache
def pipeline() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained(MODEL)


def quantiles(past: np.ndarray, horizon: int, news: np.ndarray | None = None) -> np.ndarray:
    """(level, horizon, row, col). Series with ``news`` of the next period serve as covariates, and get NaN."""
    series = past.reshape(len(past), -1).T
    news = np.full(len(series), np.nan) if news is None else news.ravel()
    known = np.isfinite(news)
    task = {
        "target": series[~known],
        "past_covariates": {str(k): series[k] for k in np.flatnonzero(known)},
        "future_covariates": {str(k): news[k : k + 1] for k in np.flatnonzero(known)},
    }
    found = np.full((len(series), len(pipeline().quantiles), horizon), np.nan)
    found[~known] = np.asarray(pipeline().predict([task], horizon)[0])
    return np.moveaxis(found.reshape(*past.shape[1:], -1, horizon), (2, 3), (0, 1))


def forecast(panel: Panel) -> Forecasts:
    """Whole rows are forecast together, in as few groups as may be."""
    (rows, cols), levels = panel.y.shape[1:], np.array(pipeline().quantiles)
    groups = np.array_split(np.arange(rows), -(-rows // max(LARGEST_GROUP // cols, 1)))
    ahead, now = (np.empty((len(levels), *own.shape)) for own in (panel.outcomes, panel.news))
    for origin, (past, news) in enumerate(zip(panel.pasts, panel.news, strict=True)):
        for group in groups:
            ahead[:, origin][:, :, group] = quantiles(past[:, group], panel.horizon)
            now[:, origin][:, group] = quantiles(past[:, group], 1, news[group])[:, 0]
    return {"levels": levels, "quantiles": ahead, "nowcast": quantile_function(levels, now, GRID).mean(0)}
