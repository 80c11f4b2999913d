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
    """Those that take at least two periods. There are none on an axis without dates."""
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or len(times) < 2:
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


def local_count(times: pd.Index, count: int) -> np.ndarray:
    """The numbers of the first ``count`` periods by the clock on the wall, which daylight saving puts on or back."""
    periods = np.arange(count, dtype=float)
    if getattr(times, "tz", None) is None or len(times) < 2 or times[1] - times[0] > _DAY / 2:
        return periods
    stamps = _stamps(_continued(times, count))
    wall = stamps.tz_localize(None)
    return np.asarray((wall - wall[0]) / pd.Series(times).diff().median())


def share_of_cycle(times: pd.Index, count: int, name: str) -> np.ndarray:
    """How far into the month, quarter or year each of the first ``count`` periods begins, from 0 to 1.

    February 29 counts as the 28th, so that a date has the same place in every year. The last day of a short month or
    quarter takes the place that it has in the longest.
    """
    stamps, months = _stamps(_continued(times, count)).tz_localize(None), MONTHS[name]
    month = stamps.month.to_numpy() - 1
    day = np.minimum(_MONTH_STARTS[month] + stamps.day.to_numpy(), _MONTH_STARTS[month + 1]) - 1
    is_last = stamps.is_month_end & (month % months == months - 1)
    day = np.where(is_last, most_days(name) - 1, day - _MONTH_STARTS[month - month % months])
    return (day + np.asarray((stamps - stamps.normalize()) / _DAY)) / most_days(name)


def most_days(name: str) -> int:
    return int(np.diff(_MONTH_STARTS[:: MONTHS[name]]).max())


def _continued(times: pd.Index, count: int) -> pd.Index:
    return times.append(extend_time(times, count - len(times))) if count > len(times) else times[:count]


def _stamps(times: pd.Index) -> pd.DatetimeIndex:
    return times.start_time if isinstance(times, pd.PeriodIndex) else times
