"""Finding each series' outliers and jumps, by stepwise regression on their traces in its errors (Chen and Liu 1993).

An event must be far out beside the series' usual errors, beside those of the periods around it, and beside those of
the other series in its period. What is less extreme is left to the model's heavy tails and its volatility. The
sampler then draws the size of each jump, and whether each outlier is one.
"""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from bayesmf.auto.references import References
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.observations.events import NO_EVENTS, Events, lasting_probability
from bayesmf.models.observations.scaling import Scaling
from bayesmf.statespace.linalg import by_series

# In standard errors. A Student innovation with 5 degrees of freedom goes so far once in 20,000 cells.
WILD = 10.0
# Only a series with a one-step error of so many typical ones is looked into.
SUSPECT = 5.0
# Events are sought in so many periods of a series at most, and it needs so many changes for each.
MOST_PERIODS, CHANGES_EACH, FEWEST_CHANGES = 10, 6, 12
# The periods on each side whose errors show a spell of high volatility; and the series that show a wild period.
NEIGHBOURS, FEWEST_SERIES = 5, 3
# If this share of the series have an event even so, the period is a fault of the data, and excuses none of the others.
FAULTY_SHARE = 0.2
# An event that is so likely to last counts as lasting.
CERTAIN = 0.98
# A series that is far from zero may have closed so many times. More runs of zeros are its nature.
MOST_CLOSURES, LONGEST_PATCH = 2, 3
# The median size of a standard normal.
MEDIAN_SIZE = 0.6745


class Event(NamedTuple):
    time: int
    is_jump: bool
    size: float


def find_events(
    panel: xr.DataArray, scaling: Scaling, references: References, offsets: np.ndarray | None
) -> Events:
    measurement, cols = scaling.measurement, panel.shape[2]
    values = np.where(np.isnan(scaling.constants), scaling.cleaned(panel, NO_EVENTS, offsets), np.nan)
    values, continues, zeros = (
        by_series(own).T for own in (values, measurement.spread(values)[1], panel.to_numpy() == 0)
    )
    sums = values * np.tile(measurement.widths, panel.shape[1])[:, None]
    sizes = _relative_sizes(references.best_errors(sums, continues)[0], values)

    def lines_of(series: int, periods: np.ndarray) -> Iterator[tuple[int, int, int, float, bool, float]]:
        own, (row, col) = values[series], divmod(series, cols)
        # A sum or a mean is as wild as the wildest of its periods.
        width = int(measurement.widths[col])
        periods = scipy.ndimage.maximum_filter1d(periods, width, mode="nearest", origin=(width - 1) // 2)
        events = _events_of(own, sizes[series], continues[series], periods, references)
        if (closed := _closures(events, own, zeros[series]) | _patches(events, own)).any():
            own, open_sizes = np.where(closed, np.nan, own), np.where(closed, np.nan, sizes[series])
            events = _events_of(own, open_sizes, continues[series], periods, references)
            yield from ((int(time), row, col, 0.0, False, 0.0) for time in np.flatnonzero(closed))
        for time, is_jump, size in events:
            later = np.isfinite(values[series, time + 1 :]).sum()
            lasting = lasting_probability(later) if is_jump or not later else 0.0
            # A jump in a sum or a mean is dated by the first period of its span.
            start = time - is_jump * (width - 1)
            yield start, row, col, size, is_jump, 1.0 if lasting > CERTAIN else lasting

    def search(periods: np.ndarray) -> Events:
        suspects = np.flatnonzero((sizes > SUSPECT * periods).any(1)).tolist()
        return Events.of([line for series in suspects for line in lines_of(series, periods)])

    events = search(periods := _period_scales(sizes))
    shares = np.bincount(events.cells[:, 0], minlength=len(periods)) / np.isfinite(values).sum(0).clip(1)
    # The errors after a fault only echo it.
    faulty = scipy.ndimage.maximum_filter1d(shares >= FAULTY_SHARE, 2 * NEIGHBOURS + 1) & (periods > 2)
    return search(np.where(faulty, 1.0, periods)) if faulty.any() else events


def _relative_sizes(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In each series' typical error. Periods in which it stood still say nothing of that."""
    moved = np.diff(values, axis=1, prepend=np.nan) != 0
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of series without errors
        typical = np.nanmedian(np.where(moved, np.abs(errors), np.nan), 1, keepdims=True) / MEDIAN_SIZE
        return np.abs(errors) / typical


def _period_scales(sizes: np.ndarray) -> np.ndarray:
    """Within the bound that the model puts on them."""
    enough = np.isfinite(sizes).sum(0) >= FEWEST_SERIES
    return np.nanmedian(np.where(enough, sizes, 0) / MEDIAN_SIZE, 0).clip(1, LEAST_PRECISION**-0.5)


def _closures(events: list[Event], values: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Runs of zeros that are over, if the series fell into or jumped out of them, or is otherwise far from zero."""
    times, closed = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), bool)
    runs = [run for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(zeros[times])[0])]
    others = values[times[~zeros[times]]]
    changes = np.diff(others)
    steady = (
        np.count_nonzero(changes) > 1
        and len(runs) <= MOST_CLOSURES
        and others.min() > WILD * np.sqrt(np.mean(changes**2))
    )
    for run in (own for own in runs if own.stop < len(times)):
        first, after = times[run.start], times[run.stop]
        closed[times[run]] = steady or any(first <= time < after + is_jump for time, is_jump, _ in events)
    return closed


def _patches(events: list[Event], values: np.ndarray) -> np.ndarray:
    """The few cells between a jump and one that takes it back."""
    jumps, patches = sorted(own for own in events if own.is_jump), np.zeros(len(values), bool)
    for away, back in pairwise(jumps):
        if back.time - away.time <= LONGEST_PATCH and abs(away.size + back.size) < abs(away.size) / 2:
            patches[away.time : back.time] = True
    return patches & ~np.isnan(values)


def _events_of(
    values: np.ndarray, sizes: np.ndarray, continues: np.ndarray, periods: np.ndarray, references: References
) -> list[Event]:
    """Events are first added whatever their size, since several would hide each other, and then dropped one by one."""
    seen = ~np.isnan(values)
    times, changes = np.flatnonzero(seen), np.abs(np.diff(values[seen]))
    if (moves := np.count_nonzero(changes)) < FEWEST_CHANGES:
        return []
    by_error, by_change = (np.argsort(-np.nan_to_num(own)) + 1 for own in (sizes[times[1:]], changes))
    places = list(dict.fromkeys(np.column_stack([by_error, by_change]).ravel()))[:MOST_PERIODS]
    # A jump at the second value or at the last is the same as an outlier.
    kinds = sorted(
        {(False, times[place - back]) for place in places for back in (0, 1)}
        | {(True, times[place]) for place in places if 1 < place < len(times) - 1}
    )
    clock = np.arange(len(values))
    traces = [clock >= time if is_jump else clock == time for is_jump, time in kinds]
    unit, scored = np.median(changes[changes > 0]), seen & (clock > times[0])
    errors, sds, _ = references.filtered(
        np.vstack([*traces, (values - values[times[0]]) / unit]), seen, continues
    )
    regression = _Regression(errors[..., scored].astype(float), np.log(sds[:, scored]).mean(1))
    chosen = regression.forward(min(int(moves) // CHANGES_EACH, MOST_PERIODS))
    while chosen:
        coefficients, variances, residuals = regression.fit(chosen)
        at = np.array([kinds[own][1] for own in chosen])
        usual = residuals @ residuals / (moves - len(chosen))
        distances = np.abs(times[1:] - at[:, None]) / np.median(np.diff(times))
        near = (distances > 0) & (distances <= NEIGHBOURS)
        variance = np.maximum(usual * periods[at] ** 2, near @ residuals**2 / near.sum(1).clip(1))
        scores = np.abs(coefficients) / np.sqrt(variances * variance + np.finfo(float).eps)
        if scores.min() > WILD:
            found = zip(chosen, coefficients * unit, strict=True)
            return [Event(int(kinds[own][1]), kinds[own][0], size) for own, size in found]
        del chosen[scores.argmin()]
    return []


class _Regression:
    """Of the last of the ``errors`` (setting, column, time) on some of the others, under the likeliest setting."""

    def __init__(self, errors: np.ndarray, mean_log_sds: np.ndarray) -> None:
        self.errors, self.products, self.penalties = errors, errors @ errors.mT, np.exp(2 * mean_log_sds)

    def forward(self, count: int) -> list[int]:
        left, chosen = self.products.copy(), list[int]()
        for _ in range(count):
            squares, whole = (np.linalg.diagonal(own)[:, :-1] for own in (left, self.products))
            free = (squares > 1e-4 * whole).all(0)
            if not free.any():
                break
            losses = left[:, -1:, -1] - left[:, -1, :-1] ** 2 / np.where(free, squares, np.inf)
            best = int(np.where(free, (losses * self.penalties[:, None]).min(0), np.inf).argmin())
            chosen.append(best)
            left -= left[:, best, :, None] * left[:, None, best] / left[:, best, best, None, None]
        return chosen

    def fit(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, their variances for errors of unit variance, and the residuals."""
        inverse = np.linalg.inv(self.products[:, chosen][..., chosen])
        coefficients = self.products[:, -1:, chosen] @ inverse
        residuals = self.errors[:, -1] - (coefficients @ self.errors[:, chosen])[:, 0]
        best = (np.vecdot(residuals, residuals) * self.penalties).argmin()
        return coefficients[best, 0], np.diag(inverse[best]), residuals[best]
