"""Choosing whether the series have slopes of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.core.specification import Specification

# A line explains 0.44 of a random walk on average, and under 0.3 of any clearly stationary series.
DRIFTING_SHARE = 0.3
# A line fits fewer values than this well by chance.
FEWEST_POINTS = 5


def choose_drift(
    model: Specification, scaled: np.ndarray, trends_were_sought: bool
) -> tuple[Specification, list[str]]:
    """Trends bring a drift. Series can also grow each on its own, with no trend in common."""
    if model.drift is not None:
        return model, []
    if trends_were_sought and not model.trends and _share_of_lines(scaled) > DRIFTING_SHARE:
        note = "drift=True: the series share no trend, but straight lines explain much of them."
        return replace(model, drift=True), [note]
    return replace(model, drift=model.trends is not None), []


def _share_of_lines(scaled: np.ndarray) -> float:
    """The mean, over series, of the share of the variance that a straight line explains."""
    series = pd.DataFrame(scaled.reshape(len(scaled), -1))
    series = series.loc[:, (series.count() >= FEWEST_POINTS) & (series.std() > 0)]
    return float((series.corrwith(pd.Series(series.index, dtype=float)) ** 2).mean())
