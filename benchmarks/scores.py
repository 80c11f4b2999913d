"""The scores of a forecaster on a panel, relative to a peer's.

A forecaster gives its forecasts (origin, horizon, row, col) in one of three forms:

- ``draws``, which are joint, along a further first axis;
- ``quantiles`` along a further first axis, and their probabilities as ``levels``;
- the ``mean`` and ``sd`` of normal distributions.

It also gives a ``nowcast`` (origin, row, col).
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.stats import norm

from bayesmf.backtesting.scores import normal_crps, sample_crps
from benchmarks.panels import Forecasts, Panel

RATIOS = ["rmse", "crps", "nowcast"]
BAND = [0.05, 0.95]
# A series that one side forecasts almost exactly would otherwise decide a geometric mean of ratios of losses.
LARGEST_RATIO = 10
GRID = (np.arange(500) + 0.5) / 500


def quantile_function(levels: np.ndarray, quantiles: np.ndarray, at: ArrayLike) -> np.ndarray:
    """By straight lines against the normal's quantiles, which also carry the tails past the outermost levels."""
    return make_interp_spline(norm.ppf(levels), np.sort(quantiles, 0), 1, check_finite=False)(norm.ppf(at))


def margins(found: Forecasts, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's mean and CRPS, and the two ends of its band."""
    if "draws" in found:
        draws = found["draws"]
        return draws.mean(0), sample_crps(draws, outcomes), np.quantile(draws, BAND, axis=0)
    if "quantiles" in found:
        values, band = (quantile_function(found["levels"], found["quantiles"], at) for at in (GRID, BAND))
        pinball = (outcomes - values) * (GRID.reshape(-1, *[1] * outcomes.ndim) - (outcomes < values))
        return values.mean(0), 2 * pinball.mean(0), band
    mean, sd = found["mean"], found["sd"]
    return mean, normal_crps(mean, sd, outcomes), mean + np.multiply.outer(norm.ppf(BAND), sd)


def relative(own: np.ndarray, peer: np.ndarray, scored: np.ndarray) -> float:
    """The geometric mean over series of the ratio of their summed losses."""
    own, peer = (
        np.where(scored, loss, 0).reshape(-1, np.prod(scored.shape[-2:])).sum(0) for loss in (own, peer)
    )
    ratios = np.clip(own[peer > 0] / peer[peer > 0], 1 / LARGEST_RATIO, LARGEST_RATIO)
    return np.exp(np.log(ratios).mean())


def inside(band: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    return (band[0] <= outcomes) & (outcomes <= band[1])


def cover_of_sums(draws: np.ndarray, outcomes: np.ndarray, scored: np.ndarray, axis: int) -> float:
    """Each cell is first divided by its forecast's sd, or the largest series would be all that a sum tests."""
    sd = draws.std(0)
    counted = scored & (sd > 0)
    sums = [np.where(counted, own / np.where(counted, sd, 1), 0).sum(axis) for own in (draws, outcomes)]
    return inside(np.quantile(sums[0], BAND, axis=0), sums[1])[counted.any(axis)].mean()


def score(panel: Panel, found: Forecasts, peer: Forecasts) -> dict[str, float]:
    """On the cells that have an outcome and a forecast by the peer. A forecaster that lacks one of them scores NaN."""
    outcomes = panel.outcomes
    (mean, crps, band), (peer_mean, peer_crps, _) = margins(found, outcomes), margins(peer, outcomes)
    scored = np.isfinite(peer_crps)
    late = scored[:, 0] & ~panel.early & np.isfinite(peer["nowcast"])
    scores = {
        "rmse": relative((mean - outcomes) ** 2, (peer_mean - outcomes) ** 2, scored) ** 0.5,
        "crps": relative(crps, peer_crps, scored),
        "nowcast": relative(*((own["nowcast"] - outcomes[:, 0]) ** 2 for own in (found, peer)), late) ** 0.5,
        "cover": inside(band, outcomes)[scored].mean(),
    }
    if "draws" in found:
        for name, axis in {"row sums": -1, "column sums": -2}.items():
            scores[name] = cover_of_sums(found["draws"], outcomes, scored, axis)
    return scores


def with_overall(table: pd.DataFrame) -> pd.DataFrame:
    """Add a line of means over the panels, which are geometric for the ratios."""
    overall = table.mean(skipna=False)
    overall[RATIOS] = np.exp(np.log(table[RATIOS]).mean(skipna=False))
    return pd.concat([table, overall.to_frame("all").T])
