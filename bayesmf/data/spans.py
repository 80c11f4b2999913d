"""The stretch of time that a label stands for, and the periods of a finer axis that fill it."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmf.data.clocks import localised
from bayesmf.data.frequencies import are_years, stated_periods
from bayesmf.data.grid import Grid
from bayesmf.data.messages import show

# Months differ in length by a tenth; the next frequency is at least twice as long.
COARSER = 1.5
_DAY = pd.Timedelta(days=1)
# The last working day of a month is no earlier.
_MONTH_END = 24


@dataclass(frozen=True)
class Spans:
    """Each of `labels` runs from its start up to, but not including, its end."""

    labels: pd.Index
    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex

    @property
    def length(self) -> pd.Timedelta:
        return (self.ends - self.starts).min()


def on_calendar(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex) or stated_periods(times) is not None


def stated_spans(times: pd.Index) -> Spans | None:
    """The spans of labels that name periods."""
    if (periods := stated_periods(times)) is None:
        return None
    return Spans(times, periods.start_time, (periods + 1).start_time)


def stamped_spans(stamps: pd.DatetimeIndex, grid: Grid) -> Spans:
    """The spans of timestamps that are spaced as `grid` is.

    Months, quarters and years are stamped by their first or last day. A Monday begins its week, and any other
    day ends it. A time of day begins its interval.
    """
    days, unit = stamps.tz_localize(None).normalize(), grid.clock.unit
    if unit == "month":
        count = math.gcd(grid.step, 12)
        months = _first_months(days, count)
        return Spans(stamps, months.start_time, (months + count).start_time)
    if unit == "week":
        usual = grid.labels(np.arange(1))[0].day_of_week
        days += pd.to_timedelta((usual - days.day_of_week + 3) % 7 - 3, unit="D")  # undo a holiday's move
        length = 7 * grid.step * _DAY
        starts = days if usual == 0 else days + _DAY - length
        return Spans(stamps, starts, starts + length)
    if unit.endswith("day"):
        return Spans(stamps, days, days + _DAY)
    positions = grid.positions(stamps)
    return Spans(stamps, grid.labels(positions), grid.labels(positions + 1))


def _first_months(days: pd.DatetimeIndex, count: int) -> pd.PeriodIndex:
    """The first month of each run of `count` months."""
    months, place = days.to_period("M"), (days[0].month - 1) % count
    # March 1 is how some offices stamp the first quarter; June 30 ends a fiscal year.
    if place == count - 1 or (days.day >= _MONTH_END).all():
        return months - (count - 1)
    if place == 0:
        return months
    raise ValueError(
        f"Cannot tell which {count} months the date {show(days[0])} stands for: it neither begins nor ends "
        "such a part of the calendar year. Stamp each value with the last day of its period, or label it "
        "like 2020Q1 or 2020."
    )


def spacing(grid: Grid) -> pd.Timedelta:
    """The shortest time from one label of a calendar's axis to the next."""
    labels = grid.labels(np.arange(4))
    starts = labels if isinstance(labels, pd.DatetimeIndex) else _axis_spans(labels, grid).starts
    return (starts[1:] - starts[:-1]).min()


def periods_within(spans: Spans, grid: Grid, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions on `grid` of the first and the last period in each span. An error cites `name`."""
    (first, cut_start), (after, cut_end) = _boundaries(spans.starts, grid), _boundaries(spans.ends, grid)
    if (unnested := cut_start | cut_end | (after <= first)).any():
        raise ValueError(
            f"The frequencies do not nest: {name} has the time {show(spans.labels[unnested][0])}, whose period is "
            f"not made of whole periods of the axis ({grid}). Weeks, for one, do not add up to months. "
            "Resample one of the two, so that each longer period begins and ends with a shorter one."
        )
    return first, after - 1


def _boundaries(instants: pd.DatetimeIndex, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The first period that starts no earlier than each instant, and whether the instant cuts a period."""
    like, zone = grid.known, getattr(grid.known, "tz", None)
    instants = localised(instants, zone)
    if isinstance(like, pd.PeriodIndex):
        probes = instants.to_period(like.freq)
    else:
        probes = instants.year if are_years(like) else instants
    nearby = grid.positions(probes)[:, None] + np.arange(-2, 3)
    fine, at = _axis_spans(grid.labels(nearby.ravel()), grid), instants.repeat(nearby.shape[1])
    begun = (localised(fine.starts, zone) < at).reshape(nearby.shape)
    unfinished = (localised(fine.ends, zone) > at).reshape(nearby.shape)
    return nearby[:, 0] + begun.sum(axis=1), (begun & unfinished).any(axis=1)


def _axis_spans(labels: pd.Index, grid: Grid) -> Spans:
    return stated_spans(labels) or stamped_spans(labels, grid)
