"""The calendar's cycles on a time axis: how many periods each takes, and where in it a period lies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.data.time import extend_time

YEAR = 365.2425
# Those of a fixed length, in days; and those that are so many months.
DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "fortnight": 14.0, "four weeks": 28.0, "52 weeks": 364.0}
MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
# The first day of each month, and of the next year, in a year of 365 days.
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAY = pd.Timedelta(days=1)


class Cycle(NamedTuple):
    name: str
    periods: float  # of the axis
    days: float
    step: float  # the days that a period takes

    @property
    def is_counted(self) -> bool:
        """Whether it always has the same number of periods, but for daylight saving."""
        return self.name in DAYS or self.step >= 28


def cycles_of(times: pd.Index) -> list[Cycle]:
    """The cycles that take at least two periods. There are none on an axis without dates."""
    if not is_dated(times):
        return []
    stamps = _stamps(times)
    step = float(np.median(np.diff(stamps.tz_localize(None)) / _DAY))
    months = np.diff(12 * stamps.year + stamps.month)
    if step >= 28 and not np.ptp(months):
        own = {name: count / months[0] for name, count in MONTHS.items() if count % months[0] == 0}
        cycles = [Cycle(name, periods, MONTHS[name] * YEAR / 12, step) for name, periods in own.items()]
    else:
        # A working week leaves out the days that never occur.
        share = stamps.day_of_week.nunique() / 7 if step == 1 and stamps[-1] - stamps[0] >= 7 * _DAY else 1.0
        days = {name: count * YEAR / 12 for name, count in MONTHS.items()} | DAYS
        cycles = [Cycle(name, round(share * own / step, 6), own, step) for name, own in days.items()]
        cycles = [cycle for cycle in cycles if not (cycle.is_counted and cycle.periods % 1)]
    return [cycle for cycle in cycles if cycle.periods >= 2]


def is_dated(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) and len(times) > 1


def first_on_the_wall(times: pd.Index) -> pd.Timestamp | None:
    """The local time at which the axis begins, if it has dates."""
    return _stamps(times[:1]).tz_localize(None)[0] if is_dated(times) else None


def local_count(times: pd.Index, count: int, start: pd.Timestamp | None = None) -> np.ndarray:
    """The numbers of the first ``count`` periods by the clock on the wall, which daylight saving puts on or back.

    Periods of under a day count from ``start``, if it is given. Longer ones count from the first.
    """
    if not is_dated(times) or (step := pd.Series(_stamps(times)).diff().median()) > _DAY / 2:
        return np.arange(count, dtype=float)
    wall = _stamps(continued(times, count)).tz_localize(None)
    return np.asarray((wall - (wall[0] if start is None else start)) / step)


def share_of_cycle(times: pd.Index, count: int, name: str) -> np.ndarray:
    """How far into the month, quarter or year each of the first ``count`` periods begins, from 0 to 1.

    February 29 counts as the 28th, so that a date has the same place in every year. The last day of a month or
    quarter takes the place that it has in the longest. In a working week, so do the first and the last that are worked.
    """
    stamps, months = _stamps(continued(times, count + 1)).tz_localize(None), MONTHS[name]
    month = stamps.month.to_numpy() - 1
    day = np.minimum(_MONTH_STARTS[month] + stamps.day.to_numpy(), _MONTH_STARTS[month + 1]) - 1
    is_last = stamps.is_month_end & (month % months == months - 1)
    day -= _MONTH_STARTS[month - month % months]
    if months < 12 and pd.Series(stamps).diff().median() == _DAY:
        ends = np.flatnonzero(np.diff(month // months))
        is_last[ends], day[ends + 1] = True, 0
    day = np.where(is_last, most_days(name) - 1, day)
    return (day + np.asarray((stamps - stamps.normalize()) / _DAY))[:count] / most_days(name)


def most_days(name: str) -> int:
    """The days in the longest month, quarter, half-year or year, without February 29."""
    return int(np.diff(_MONTH_STARTS[:: MONTHS[name]]).max())


def continued(times: pd.Index, count: int) -> pd.Index:
    return times.append(extend_time(times, count - len(times))) if count > len(times) else times[:count]


def _stamps(times: pd.Index) -> pd.DatetimeIndex:
    return times.start_time if isinstance(times, pd.PeriodIndex) else times
