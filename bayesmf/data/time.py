"""Regular time axes: filling them in, continuing them and finding times on them.

Everything works from the labels alone, because xarray and files lose an index's `freq`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_count
from bayesmf.data.checks import check_size, describe_size
from bayesmf.data.clocks import localised
from bayesmf.data.dates import as_times
from bayesmf.data.fiscal import FiscalSpelling, are_fiscal, first_years
from bayesmf.data.frequencies import are_years, as_mixed_times, by_frequency
from bayesmf.data.grid import Grid
from bayesmf.data.messages import show, warn
from bayesmf.data.spans import COARSER, Spans, on_calendar, periods_within, spacing, stated_spans
from bayesmf.data.types import Times

# An axis longer than SHORT_AXIS may have at most this many periods for each one that is given.
MAX_PERIODS_PER_LABEL = 10
SHORT_AXIS = 100


def regular_time(index: pd.Index, series_shape: Sequence[int] = (1, 1)) -> tuple[pd.Index, np.ndarray]:
    """The sorted, gapless axis through the distinct times `index`, and their positions on it."""
    if len(index) == 1:
        return index, np.zeros(1, np.int64)
    known = index.sort_values()
    grid = Grid.of(known)
    if not (on_grid := grid.holds(known)).all():
        raise ValueError(
            f"The times are not evenly spaced: {show(known[~on_grid][0])} is off the axis {grid}. "
            "Correct it, or resample the data to a regular frequency."
        )
    positions = grid.positions(known)
    check_span(known, positions, series_shape)
    # Given labels are kept as they are; only the absent ones come from the clock.
    absent = np.flatnonzero(np.bincount(positions) == 0)
    axis = known.append(grid.labels(absent)).sort_values() if len(absent) else known
    return axis, grid.positions(index)


def check_span(
    known: pd.Index, positions: np.ndarray, series_shape: Sequence[int], usual_gap: int | None = None
) -> None:
    """Refuse an axis that the sorted `positions` would leave nearly empty: the mark of a mistyped time.

    A gap gets a warning if it is longer than the `usual_gap` or, without one, than all that is given.
    """
    length = int(positions[-1]) + 1
    if length > len(positions):
        gaps = np.diff(positions) - 1
        k = int(gaps.argmax())
        gap = f"{gaps[k]:,} periods are absent between {show(known[k])} and {show(known[k + 1])}"
        if length > max(SHORT_AXIS, MAX_PERIODS_PER_LABEL * len(positions)):
            raise ValueError(
                f"A regular axis through these {len(positions):,} times would make a panel of "
                f"{describe_size((length, *series_shape))}, nearly all empty: {gap}. Correct a mistyped "
                "time, or resample irregular times. If the gaps are real, include their periods as NaN. "
                "If dates of several frequencies are mixed, give each frequency as a source of its own."
            )
        if gaps[k] > (max(len(positions), 12) if usual_gap is None else usual_gap):
            warn(
                f"{gap}. They count as missing: check for a mistyped time, or give them as NaN to confirm it."
            )
    check_size((length, *series_shape))


def extend_time(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` labels that follow the time axis `index`."""
    check_count("steps", steps, 0)
    known = as_times(index).unique().sort_values()
    if steps == 0:
        return known[:0]
    grid = Grid.of(known)
    return grid.labels(grid.positions(known[-1:])[0] + np.arange(1, steps + 1))


def align_time(
    index: Times, like_index: pd.Index, *, name: str = "time", earlier: bool = False
) -> np.ndarray:
    """The positions of the times `index` on the axis `like_index`, continued as far as needed.

    Timestamps, periods and years are matched with one another. A time off the axis is an error that
    cites `name`. So is one before its start, unless `earlier` allows negative positions.

    A coarser label, such as 2025Q1 on a monthly axis, means its last month. It is refused with `earlier`, which
    serves regressors: they need a value for each period, and a quarter's value is not that of March.
    """
    like_index = as_times(like_index)
    given = as_times(index, like=like_index) if earlier else as_mixed_times(index, like=like_index)
    if len(given) == 0 or given.equals(like_index):
        return np.arange(len(given))
    grid, positions = Grid.of(like_index), np.empty(len(given), np.int64)
    for at, times in by_frequency(given):
        spans = None if earlier else coarser_spans(times, grid)
        positions[at] = periods_within(spans, grid, name)[1] if spans else _find(times, grid, name)
    check_positions(given, positions, grid, name, earlier)
    return positions


def coarser_spans(times: pd.Index, grid: Grid) -> Spans | None:
    """The spans of labels of one frequency, if they name periods that are longer than the grid's."""
    if not on_calendar(grid.known) or times.dtype == grid.known.dtype:
        return None
    spans = stated_spans(times)
    return spans if spans and spans.length > COARSER * spacing(grid) else None


def _find(given: pd.Index, grid: Grid, name: str) -> np.ndarray:
    given = as_times(given, like=grid.known)
    times, matched = _convert(given, grid, name)
    if not (on_grid := matched & grid.holds(times)).all():
        raise ValueError(
            f"{name} has the time {show(given[~on_grid][0])}, which is not on the panel's axis ({grid}). "
            "Label it as the panel's times are labelled."
        )
    return grid.positions(times)


def check_positions(given: pd.Index, positions: np.ndarray, grid: Grid, name: str, earlier: bool) -> None:
    """Refuse two times in one period and, unless `earlier`, a time before the grid's start."""
    if not earlier and positions.min() < 0:
        raise ValueError(
            f"{name} has the time {show(given[positions.argmin()])}, before the panel's start at "
            f"{show(grid.known[0])}. Drop the earlier times."
        )
    if (repeated := pd.Index(positions).duplicated()).any():
        first, second = given[positions == positions[repeated][0]][:2]
        raise ValueError(
            f"{name} has both {show(first)} and {show(second)} in one period of the panel's axis ({grid}). "
            "Give one value for each period."
        )


def _convert(times: pd.Index, grid: Grid, name: str) -> tuple[pd.Index, np.ndarray]:
    """`times` as labels of the grid's kind, and which of them have such a counterpart."""
    like, matched = grid.known, np.ones(len(times), bool)
    if are_years(times) and isinstance(like, pd.DatetimeIndex | pd.PeriodIndex):
        annual = isinstance(like, pd.PeriodIndex) and like.freqstr.startswith("Y")
        times = pd.PeriodIndex.from_ordinals(times - 1970, freq=like.freq if annual else "Y")
    if are_fiscal(like):
        # Read by itself, 2011-12 has become a month.
        own = as_times(times.astype(str), like=like) if times.dtype == "period[M]" else times
        if are_fiscal(own):
            return FiscalSpelling.of(like).labels(first_years(own)), matched
    elif isinstance(times, pd.PeriodIndex):
        if times.dtype == like.dtype:
            return times, matched
        if are_years(like) and times.freqstr.startswith("Y"):
            return times.year, matched
        if isinstance(like, pd.DatetimeIndex):
            return _label_within(times, grid)
    elif isinstance(times, pd.DatetimeIndex):
        if isinstance(like, pd.PeriodIndex):
            return times.tz_localize(None).to_period(like.freq), matched
        if are_years(like):
            return times.year, matched
        if isinstance(like, pd.DatetimeIndex):
            return _in_zone_of(times, grid, name), matched
    elif times.dtype.kind in "if" and like.dtype.kind in "if":
        converted = times.astype(like.dtype)
        return converted, np.asarray(converted == times)
    elif times.dtype.kind == like.dtype.kind == "m":
        return times, matched
    raise ValueError(
        f"{name} has times such as {show(times[0])} ({times.dtype}), which cannot be placed on the panel's "
        f"axis ({grid}). Label them as the panel's times are labelled."
    )


def _in_zone_of(times: pd.DatetimeIndex, grid: Grid, name: str) -> pd.DatetimeIndex:
    if (zone := grid.known.tz) is not None and times.tz is None and spacing(grid) <= pd.Timedelta(hours=1):
        for time in times[times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()]:
            raise ValueError(
                f"{name} has the time {show(time)}, which is ambiguous in {zone}: daylight saving repeats or skips "
                "it. Give the times with their offsets from UTC."
            )
    return localised(times, zone)


def _label_within(periods: pd.PeriodIndex, grid: Grid) -> tuple[pd.Index, np.ndarray]:
    """For each period the grid's timestamp inside it, and whether there is exactly one."""
    starts = localised(periods.start_time, grid.known.tz)
    nearby = grid.positions(starts)[:, None] + np.arange(-1, 3)
    stamps = grid.labels(nearby.ravel()).tz_localize(None)
    inside = stamps.to_period(periods.freq).asi8.reshape(nearby.shape) == periods.asi8[:, None]
    return grid.labels(nearby[np.arange(len(periods)), inside.argmax(axis=1)]), inside.sum(axis=1) == 1
