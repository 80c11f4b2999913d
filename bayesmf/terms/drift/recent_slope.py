"""Each series' recent slope, damped by how far such slopes have carried on in its column's own past.

A slope that is estimated together with persistent noise makes that noise look as if it returned to the line, and
the forecasts suffer. So, as in the Theta method (Assimakopoulos and Nikolopoulos 2000), this one is fixed first.
Arrays are (time, series), with NaN in gaps.
"""

import numpy as np
import pandas as pd

from bayesmf.data import additive_fit

# The half-lives that are tried for the weight of past periods, as shares of the panel's length.
MEMORIES = (1 / 4, 1 / 8, 1 / 16)
# A shorter half-life, or fewer values, would give slopes that are mostly chance.
SHORTEST_MEMORY, FEWEST_VALUES = 4.0, 8
# A slope is judged by the change over the next season, within these numbers of periods.
SHORTEST_TEST, LONGEST_TEST = 4, 12
# Slopes in the panel's first part rest on too little to be judged.
UNJUDGED_SHARE = 1 / 4


def recent_slopes(scaled: np.ndarray, season: int | None) -> np.ndarray:
    """A table (row, col) from a panel (time, row, col). It is zero in columns whose slopes do not last."""
    (periods, *table), season = scaled.shape, season or 1
    values = _without_season(scaled.reshape(periods, -1), season)
    ahead = np.clip(season, SHORTEST_TEST, LONGEST_TEST)
    # Without interpolation, a quarterly series in a monthly panel would have no change to be judged by.
    bridged = pd.DataFrame(values).interpolate(limit_area="inside").to_numpy()
    later = pd.DataFrame((bridged[ahead:] - values[:-ahead]) / ahead)
    # Without the floor, a series that is a perfect line would decide for its whole column.
    unit = np.hypot(later.std(), later.mean() / ahead).replace(0.0, np.nan).to_numpy()
    outcome, best, most = later.to_numpy() / unit, np.zeros(table), 0.0
    for memory in MEMORIES:
        slopes = running_slopes(values, max(memory * periods, SHORTEST_MEMORY))
        guess = slopes[:-ahead] / unit
        judged = np.isfinite(guess + outcome) & (np.arange(len(guess)) >= UNJUDGED_SHARE * periods)[:, None]
        cross, squares = (
            np.where(judged, guess * other, 0.0).reshape(-1, table[1]).sum(0) for other in (outcome, guess)
        )
        carried = np.clip(cross / np.where(squares > 0, squares, np.inf), 0, 1)
        if (explained := (carried * (2 * cross - carried * squares)).sum()) > most:
            best, most = carried * _completed(slopes[-1].reshape(table)), explained
    return best


def _completed(slopes: np.ndarray) -> np.ndarray:
    """A series with too few values takes its slope from its row and column."""
    rows, cols = additive_fit(slopes)
    return np.where(np.isnan(slopes), rows[:, None] + cols, slopes)


def running_slopes(values: np.ndarray, half_life: float) -> np.ndarray:
    """At each period, the slope of the discounted least-squares line through the values up to it (Brown 1963)."""
    seen = ~np.isnan(values)
    times = pd.DataFrame(np.where(seen, np.arange(len(values), dtype=float)[:, None], np.nan))
    weighted = times.ewm(halflife=half_life, min_periods=FEWEST_VALUES)
    return (weighted.cov(pd.DataFrame(values), pairwise=False) / weighted.var()).to_numpy()


def _without_season(values: np.ndarray, season: int) -> np.ndarray:
    """The pattern comes from the mean change at each point of the season, which no trend disturbs."""
    phase = np.arange(len(values)) % season
    changes = pd.DataFrame(values).diff().groupby(phase).mean()
    return values - (changes - changes.mean()).fillna(0.0).cumsum().to_numpy()[phase]
