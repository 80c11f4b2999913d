"""Choosing whether the series have slopes of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.models.components.drift import recent_slopes
from bayesmf.models.specification import Specification, shortest_season

# A line explains 0.44 of a random walk on average, and under 0.3 of any clearly stationary series.
DRIFTING_SHARE = 0.3
# A line fits fewer values than this well by chance.
FEWEST_POINTS = 5


def choose_drift(
    asked: Specification, model: Specification, scaled: np.ndarray, rich_noise: bool
) -> tuple[Specification, list[str]]:
    """Trends bring a drift. Series can also grow each on its own, with no trend in common.

    A panel with ``rich_noise`` seldom keeps to a line, so it gets its recent slopes, unless the user has asked for
    trends or for a number of changes.
    """
    if model.drift is not None:
        return model, []
    if (
        rich_noise
        and not isinstance(asked.trends, tuple)
        and asked.drift_changes == Specification.drift_changes
    ):
        if not recent_slopes(scaled, shortest_season(model)).any():
            return replace(model, drift=False), []
        note = (
            'drift="recent": forecasts continue part of each series\' recent rise or fall, in the columns where '
            "such movements have tended to last."
        )
        return replace(model, drift="recent"), [note]
    if asked.trends == "auto" and not model.trends and share_of_lines(scaled) > DRIFTING_SHARE:
        note = "drift=True: the series share no common trend, but many rise or fall steadily, each at its own rate."
        return replace(model, drift=True), [note]
    return replace(model, drift=model.trends is not None), []


def share_of_lines(scaled: np.ndarray) -> float:
    """The mean, over series, of the share of the variance that a straight line explains."""
    series = pd.DataFrame(scaled.reshape(len(scaled), -1))
    series = series.loc[:, (series.count() >= FEWEST_POINTS) & (series.std() > 0)]
    return float((series.corrwith(pd.Series(series.index, dtype=float)) ** 2).mean())
