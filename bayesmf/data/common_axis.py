"""One time axis for parts of several frequencies: the finest, with each coarser time in its last period."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.cells import Cells
from bayesmf.data.checks import check_size
from bayesmf.data.clocks import localised
from bayesmf.data.dates import as_times
from bayesmf.data.fiscal import are_fiscal
from bayesmf.data.grid import Grid
from bayesmf.data.messages import citing, show
from bayesmf.data.spans import COARSER, Spans, on_calendar, periods_within, stamped_spans, stated_spans
from bayesmf.data.suspicions import warn_about_mondays, warn_about_skipped_periods
from bayesmf.data.time import check_span, regular_time

# For each of a part's times, the positions of the first and of the last period that it covers.
Bounds = tuple[np.ndarray, np.ndarray]


def common_axis(parts: Sequence[Cells], series_shape: Sequence[int]) -> tuple[pd.Index, list[Bounds]]:
    """The regular axis that holds all periods of all `parts`, and where each part lies on it."""
    grids = _stamp_grids(parts)
    if (times := _plain_times(parts, grids)) is not None:
        codes, union = times.factorize()
        axis, at = regular_time(union.rename(times.name), series_shape)
        found = np.split(at[codes], np.cumsum([len(part.labels[0]) for part in parts])[:-1])
        return axis, [(own, own) for own in found]
    spans = [_spans(part, grid) for part, grid in zip(parts, grids, strict=True)]
    shortest = min(own.length for own in spans)
    finest = [k for k, own in enumerate(spans) if own.length < COARSER * shortest]
    _check_not_stray(parts, finest)
    grid = _finest_grid([spans[k] for k in finest], grids[finest[0]])
    bounds = [
        periods_within(own, grid, part.source or "the data") for part, own in zip(parts, spans, strict=True)
    ]
    start, end = min(first.min() for first, _ in bounds), max(last.max() for _, last in bounds)
    bounds = [(first - start, last - start) for first, last in bounds]
    check_size((end - start + 1, *series_shape))
    axis = grid.labels(np.arange(start, end + 1))
    if not grid.clock.exact:  # dates that a holiday moved keep their labels
        moved = grid.positions(grid.known) - start
        axis = axis.delete(moved).append(grid.known).sort_values()
    filled = covered(bounds)
    check_span(axis[filled], filled, series_shape)
    for part, (first, last), stamped in zip(parts, bounds, grids, strict=True):
        if (first < last).any() and stamped is not None:
            with citing(part.source):
                warn_about_mondays(stamped)
    return axis, bounds


def covered(bounds: Sequence[Bounds]) -> np.ndarray:
    """The sorted positions that lie in the period of some given time."""
    check_size((max((last - first + 1).sum() for first, last in bounds), 1, 1))
    runs = (np.arange(a, b + 1) for own in bounds for a, b in zip(*own, strict=True))
    return np.unique(np.concatenate(list(runs)))


def own_grid(times: pd.Index) -> Grid | None:
    """The regular axis of two or more timestamps. Other labels state their frequency, or have none."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return None
    regular_time(times)
    return Grid.of(times.sort_values())


def _stamp_grids(parts: Sequence[Cells]) -> list[Grid | None]:
    """Each part's `own_grid`. A single timestamp takes that of another source of the same series."""
    grids = []
    for part in parts:
        with citing(part.source):
            grids.append(own_grid(part.labels[0]))
            warn_about_skipped_periods(part.labels[0], [other.labels[0] for other in parts])
    for k, part in enumerate(parts):
        if grids[k] is None and isinstance(stamp := part.labels[0], pd.DatetimeIndex):
            kin = (grid for other, grid in zip(parts, grids, strict=True) if _series(other) & _series(part))
            in_zone = (grid for grid in kin if grid and grid.known.tz == stamp.tz)
            grids[k] = next((grid for grid in in_zone if grid.holds(stamp).all()), None)
    return grids


def _series(part: Cells) -> set[tuple[Hashable, Hashable]]:
    return {(part.labels[1][i], part.labels[2][j]) for i, j in np.argwhere(part.observed)}


def _plain_times(parts: Sequence[Cells], grids: Sequence[Grid | None]) -> pd.Index | None:
    """The parts' times end to end, if they count time alike, so that no label needs a reading."""
    labels = [part.labels[0] for part in parts]
    if len({_style(times) for times in labels}) > 1:
        return None
    times = as_times(labels[0].append(labels[1:]))
    if not any(grids):
        return times
    steps = {
        grid and (grid.clock.unit, grid.step) for grid in (*grids, Grid.of(times.unique().sort_values()))
    }
    return times if len(steps) == 1 else None


def _style(times: pd.Index) -> str:
    if are_fiscal(times):
        return "fiscal years"
    if isinstance(times, pd.DatetimeIndex):
        return f"dates in {times.tz}"
    return {"i": "numbers", "f": "numbers", "m": "durations"}.get(times.dtype.kind, str(times.dtype))


def _spans(part: Cells, grid: Grid | None) -> Spans:
    times = part.labels[0]
    with citing(part.source):
        if not on_calendar(times):
            raise ValueError(
                f"Times such as {show(times[0])} have no place in a calendar, unlike those of the other "
                "sources. Label all sources with dates or periods."
            )
        if spans := stated_spans(times):
            return spans
        if grid is None:
            raise ValueError(
                f"The frequency cannot be told from the single date {show(times[0])}. Give two dates or "
                "more, or name the period, like 2020-01 or 2020Q1."
            )
        return stamped_spans(times, grid)


def _check_not_stray(parts: Sequence[Cells], finest: list[int]) -> None:
    """One mistyped label must not make a whole source's axis finer."""
    part = parts[finest[0]]
    rest = [other for other in parts if other.source == part.source and len(other.labels[0]) > 1]
    if len(finest) == 1 and len(part.labels[0]) == 1 and rest:
        with citing(part.source):
            raise ValueError(
                f"The times mix frequencies, but {show(part.labels[0][0])} is the only one of its frequency, among "
                f"times such as {show(rest[0].labels[0][0])}. Correct it or, if it is meant, add the "
                "next period with no value."
            )


def _finest_grid(finest: list[Spans], stamped: Grid | None) -> Grid:
    """Every period of the finest frequency, labelled as the first part of that frequency is."""
    lead = finest[0]
    known = as_times(lead.labels).sort_values()
    if lead.length == pd.Timedelta(days=1) and (stamped is None or stamped.clock.unit.endswith("day")):
        # One source may have weekends that another lacks.
        days = lead.starts.append([own.starts.tz_localize(None) for own in finest[1:]]).unique()
        more = days.difference(lead.starts)
        if isinstance(known, pd.PeriodIndex):
            more = more.to_period("D")
        else:
            hour = known[0].tz_localize(None) - known[0].tz_localize(None).normalize()
            more = localised(more + hour, known.tz)
        known = known.append(more).sort_values()
        return replace(stamped if stamped and len(known) == 1 else Grid.of(known), step=1)
    if stamped is not None:
        return replace(stamped, step=math.gcd(stamped.step, 12)) if stamped.clock.unit == "month" else stamped
    step = known.freq.n if isinstance(known, pd.PeriodIndex) else 1
    return replace(Grid.of(known), step=2 if lead.labels.dtype == object else step)  # text is half-years
