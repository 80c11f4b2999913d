"""Regular time axes: filling them in, continuing them and finding times on them.

Everything works from the labels alone, because xarray and files lose an index's `freq`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.data.checks import check_size, describe_size
from bayesmf.data.clocks import Clock, infer_clock
from bayesmf.data.dates import as_times
from bayesmf.data.messages import show, warn

# An axis longer than SHORT_AXIS may have at most this many periods for each one that is given.
MAX_PERIODS_PER_LABEL = 10
SHORT_AXIS = 100


@dataclass(frozen=True)
class _Grid:
    """Every `step`-th tick of a clock, from the first of the `known` labels."""

    known: pd.Index
    clock: Clock
    origin: int
    step: int

    @classmethod
    def of(cls, index: pd.Index) -> "_Grid":
        if len(index) == 0:
            raise ValueError("The time axis is empty.")
        if len(index) == 1 and index.dtype.kind in "mM":
            raise ValueError(
                f"The frequency cannot be told from the single time {show(index[0])}. "
                "Give two times or more, or label the time axis with a pandas PeriodIndex."
            )
        clock = infer_clock(index)
        ticks = clock.ticks(index)
        shortest = index.freq.n if isinstance(index, pd.PeriodIndex) else 1
        return cls(index, clock, int(ticks[0]), int(np.gcd.reduce(np.diff(ticks))) or shortest)

    def positions(self, index: pd.Index) -> np.ndarray:
        return (self.clock.ticks(index) - self.origin) // self.step

    def labels(self, positions: np.ndarray) -> pd.Index:
        return self.clock.labels(self.origin + self.step * positions).rename(self.known.name)

    def holds(self, index: pd.Index) -> np.ndarray:
        expected = self.labels(self.positions(index))
        if index.dtype.kind == "f":
            return np.asarray(abs(expected - index) <= 0.1 * np.diff(self.labels(np.arange(2)))[0])
        if self.clock.exact:
            return np.asarray(expected == index)
        return self.clock.ticks(expected) == self.clock.ticks(index)

    def __str__(self) -> str:
        first, last = self.known[0], self.known[-1]
        steps = f"{self.step} × {self.clock.unit}" if self.step > 1 else f"one {self.clock.unit}"
        return f"{show(first)} to {show(last)}, spaced by {steps if self.clock.unit else self.step}"


def regular_time(index: pd.Index, series_shape: Sequence[int] = (1, 1)) -> tuple[pd.Index, np.ndarray]:
    """The sorted, gapless axis through the distinct times `index`, and their positions on it."""
    if len(index) == 1:
        return index, np.zeros(1, np.int64)
    known = index.sort_values()
    grid = _Grid.of(known)
    if not (on_grid := grid.holds(known)).all():
        raise ValueError(
            f"The times are not evenly spaced: {show(known[~on_grid][0])} is off the axis {grid}. "
            "Correct it, or resample the data to a regular frequency."
        )
    positions = grid.positions(known)
    check_span(known, positions, series_shape)
    # Given labels are kept as they are; only the absent ones come from the clock.
    absent = np.setdiff1d(np.arange(positions[-1] + 1), positions)
    axis = known.append(grid.labels(absent)).sort_values() if len(absent) else known
    return axis, grid.positions(index)


def check_span(known: pd.Index, positions: np.ndarray, series_shape: Sequence[int]) -> None:
    """Refuse an axis that the sorted `positions` would leave nearly empty: the mark of a mistyped time."""
    length = int(positions[-1]) + 1
    if length > len(positions):
        gaps = np.diff(positions) - 1
        k = int(gaps.argmax())
        gap = f"{gaps[k]:,} periods are absent between {show(known[k])} and {show(known[k + 1])}"
        if length > max(SHORT_AXIS, MAX_PERIODS_PER_LABEL * len(positions)):
            raise ValueError(
                f"A regular axis through these {len(positions):,} times would make a panel of "
                f"{describe_size((length, *series_shape))}, nearly all empty: {gap}. Correct a mistyped "
                "time, or resample irregular times. If the gaps are real, include their periods as NaN."
            )
        if gaps[k] > max(len(positions), 12):
            warn(f"{gap}, more than all those given. They count as missing; check for a mistyped time.")
    check_size((length, *series_shape))


def extend_time(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` labels that follow the time axis `index`."""
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a whole number of periods, 0 or more, not {steps!r}.")
    known = as_times(index).unique().sort_values()
    if steps == 0:
        return known[:0]
    grid = _Grid.of(known)
    return grid.labels(grid.positions(known[-1:])[0] + np.arange(1, steps + 1))


def align_time(index: Any, like_index: pd.Index, *, name: str = "time", earlier: bool = False) -> np.ndarray:
    """The positions of the times `index` on the axis `like_index`, continued as far as needed.

    Timestamps, periods and years are matched with one another. A time off the axis is an error that
    cites `name`. So is one before its start, unless `earlier` allows negative positions.
    """
    given, like_index = as_times(index), as_times(like_index)
    if len(given) == 0 or given.equals(like_index):
        return np.arange(len(given))
    grid = _Grid.of(like_index)
    times, matched = _convert(given, grid, name)
    positions = grid.positions(times)
    if not (on_grid := matched & grid.holds(times)).all():
        raise ValueError(
            f"{name} has the time {show(given[~on_grid][0])}, which is not on the panel's axis ({grid}). "
            "Label it as the panel's times are labelled."
        )
    if not earlier and positions.min() < 0:
        raise ValueError(
            f"{name} has the time {show(given[positions.argmin()])}, before the panel's start at "
            f"{show(like_index[0])}. Drop the earlier times."
        )
    if (repeated := pd.Index(positions).duplicated()).any():
        first, second = given[positions == positions[repeated][0]][:2]
        raise ValueError(
            f"{name} has both {show(first)} and {show(second)} in one period of the panel's axis ({grid}). "
            "Give one value for each period."
        )
    return positions


def _convert(times: pd.Index, grid: _Grid, name: str) -> tuple[pd.Index, np.ndarray]:
    """`times` as labels of the grid's kind, and which of them have such a counterpart."""
    like, matched = grid.known, np.ones(len(times), bool)
    if _are_years(times) and isinstance(like, pd.DatetimeIndex | pd.PeriodIndex):
        annual = isinstance(like, pd.PeriodIndex) and like.freqstr.startswith("Y")
        times = pd.PeriodIndex.from_ordinals(times - 1970, freq=like.freq if annual else "Y")
    if isinstance(times, pd.PeriodIndex):
        if times.dtype == like.dtype:
            return times, matched
        if _are_years(like) and times.freqstr.startswith("Y"):
            return times.year, matched
        if isinstance(like, pd.DatetimeIndex):
            return _label_within(times, grid)
    elif isinstance(times, pd.DatetimeIndex):
        if isinstance(like, pd.PeriodIndex):
            return times.tz_localize(None).to_period(like.freq), matched
        if _are_years(like):
            return times.year, matched
        if isinstance(like, pd.DatetimeIndex):
            both_zoned = times.tz is not None and like.tz is not None
            return times.tz_convert(like.tz) if both_zoned else times.tz_localize(like.tz), matched
    elif times.dtype.kind in "if" and like.dtype.kind in "if":
        converted = times.astype(like.dtype)
        return converted, np.asarray(converted == times)
    elif times.dtype.kind == like.dtype.kind == "m":
        return times, matched
    raise ValueError(
        f"{name} has times such as {show(times[0])} ({times.dtype}), which cannot be placed on the panel's "
        f"axis ({grid}). Label them as the panel's times are labelled."
    )


def _are_years(index: pd.Index) -> bool:
    return bool(index.dtype.kind == "i" and index.min() >= 1000 and index.max() <= 9999)


def _label_within(periods: pd.PeriodIndex, grid: _Grid) -> tuple[pd.Index, np.ndarray]:
    """For each period the grid's timestamp inside it, and whether there is exactly one."""
    starts = periods.start_time.tz_localize(
        grid.known.tz, ambiguous=np.ones(len(periods), bool), nonexistent="shift_forward"
    )
    nearby = grid.positions(starts)[:, None] + np.arange(-1, 3)
    stamps = grid.labels(nearby.ravel()).tz_localize(None)
    inside = stamps.to_period(periods.freq).asi8.reshape(nearby.shape) == periods.asi8[:, None]
    return grid.labels(nearby[np.arange(len(periods)), inside.argmax(axis=1)]), inside.sum(axis=1) == 1
