"""Clocks: ways of counting time, inferred from labels alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmf.data.fiscal import FiscalSpelling, are_fiscal, first_years

_DAY = np.timedelta64(1, "D")
_MONDAY = np.datetime64("1970-01-05")


@dataclass(frozen=True)
class Clock:
    """Turns time labels into whole ticks and back."""

    unit: str
    ticks: Callable[[pd.Index], np.ndarray]
    labels: Callable[[np.ndarray], pd.Index]
    # False where labels wander within a tick, as the last trading day does within its month.
    exact: bool = True


def infer_clock(index: pd.Index) -> Clock:
    """The coarsest clock that tells apart the sorted, distinct labels of `index`."""
    if isinstance(index, pd.PeriodIndex):
        return _period_clock(index)
    if isinstance(index, pd.DatetimeIndex):
        return _datetime_clock(index)
    if isinstance(index, pd.TimedeltaIndex):
        return _fixed_clock(index)
    if index.dtype.kind == "f":
        return _fraction_clock(index)
    if are_fiscal(index):
        return Clock("fiscal year", first_years, FiscalSpelling.of(index).labels)
    return Clock("", lambda labels: labels.to_numpy(np.int64), pd.Index)


def localised(stamps: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """`stamps` in `zone`, or None. A time that daylight saving repeats is the first, and a skipped one moves on."""
    if stamps.tz is not None and zone is not None:
        return stamps.tz_convert(zone)
    return stamps.tz_localize(zone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward")


def stata_weeks(ticks: np.ndarray) -> pd.DatetimeIndex:
    """The first days of weeks, counted from 1970, that start again on each January 1. Week 52 has 8 or 9 days."""
    years, weeks = np.divmod(ticks, 52)
    return pd.DatetimeIndex((_days(years.astype("datetime64[Y]")) + 7 * weeks).astype("datetime64[us]"))


def are_stata_weeks(dates: pd.DatetimeIndex) -> bool:
    """Whether `dates` are such first days, and not one weekday throughout."""
    return dates.day_of_week.nunique() > 1 and bool((stata_weeks(_stata_ticks(dates)) == dates).all())


def _stata_ticks(dates: pd.Index) -> np.ndarray:
    return np.asarray(52 * (dates.year - 1970) + np.minimum((dates.day_of_year - 1) // 7, 51), np.int64)


def _period_clock(index: pd.PeriodIndex) -> Clock:
    if index.freqstr == "D" and len(index) > 1:
        days = _day_clock(index.to_timestamp().to_numpy())
        return Clock(
            days.unit,
            lambda labels: days.ticks(labels.to_timestamp()),
            lambda ticks: days.labels(ticks).to_period("D"),
        )
    return Clock(
        f"period ({index.freqstr})",
        lambda labels: labels.asi8,
        lambda ticks: pd.PeriodIndex.from_ordinals(ticks, freq=index.freq),
    )


def _fraction_clock(index: pd.Index) -> Clock:
    """For times such as 2020.083, 2020.167, which are rounded."""
    gaps = np.diff(index.to_numpy()) if len(index) > 1 else np.ones(1)
    step = gaps.sum() / np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
    return Clock(
        f"step of {step:.4g}",
        lambda labels: np.rint((labels.to_numpy(float) - index[0]) / step).astype(np.int64),
        lambda ticks: pd.Index(np.round(index[0] + step * ticks, 9 - int(np.log10(step)))),
        exact=False,
    )


def _fixed_clock(index: pd.Index) -> Clock:
    elapsed = (index - index[0]).to_numpy()
    step = np.gcd.reduce(elapsed.view(np.int64)).astype(elapsed.dtype)
    return Clock(
        f"step of {pd.Timedelta(step)}",
        lambda labels: (labels - index[0]).to_numpy() // step,
        lambda ticks: index[0] + pd.TimedeltaIndex(ticks * step),
    )


def _datetime_clock(index: pd.DatetimeIndex) -> Clock:
    # Calendars follow the clock on the wall, which daylight saving moves against elapsed time.
    local = index.tz_localize(None)
    dates = local.to_numpy()
    if local.has_duplicates:
        return _fixed_clock(index)
    if local.normalize().has_duplicates:
        clock, elapsed = _fixed_clock(local), _fixed_clock(index)
        if elapsed.ticks(index)[-1] <= clock.ticks(local)[-1]:
            return elapsed
    else:
        stata = Clock("Stata week", _stata_ticks, stata_weeks) if are_stata_weeks(local) else None
        clock = _month_clock(dates) or stata or _week_clock(dates) or _day_clock(dates)
        if (clock.labels(clock.ticks(local)) != local).any():
            steady = _fixed_clock(local)
            is_steady = np.median(np.diff(steady.ticks(local))) == 1  # every 28 days, say
            clock = steady if is_steady else replace(clock, exact=False)

    def labels(ticks: np.ndarray) -> pd.Index:
        return localised(clock.labels(ticks).as_unit(index.unit), index.tz)

    return Clock(clock.unit, lambda stamps: clock.ticks(stamps.tz_localize(None)), labels, clock.exact)


def _days(dates: np.ndarray | pd.Index) -> np.ndarray:
    return np.asarray(dates).astype("datetime64[D]")


def _most_common(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _month_clock(dates: np.ndarray) -> Clock | None:
    def months(labels: np.ndarray | pd.Index) -> np.ndarray:
        return np.asarray(labels).astype("datetime64[M]").astype(np.int64)

    def first(ticks: np.ndarray) -> np.ndarray:
        return _days(ticks.astype("datetime64[M]"))

    if (np.diff(months(dates)) == 0).any() or np.diff(dates).min() < 20 * _DAY:
        return None
    hour = _most_common(dates - _days(dates))
    day = _most_common(_days(dates) - first(months(dates)))
    rules: list[Callable[[np.ndarray], np.ndarray]] = [
        lambda ticks: first(ticks + 1) - _DAY,
        lambda ticks: np.minimum(first(ticks) + day, first(ticks + 1) - _DAY),
        lambda ticks: np.busday_offset(first(ticks + 1) - _DAY, 0, roll="backward"),
        lambda ticks: np.busday_offset(first(ticks), 0, roll="forward"),
    ]
    rule = max(rules, key=lambda rule: (rule(months(dates)) == _days(dates)).sum())
    return Clock("month", months, lambda ticks: pd.DatetimeIndex(rule(ticks) + hour))


def _week_clock(dates: np.ndarray) -> Clock | None:
    weekday = _most_common((_days(dates) - _MONDAY) % (7 * _DAY))
    hour = _most_common(dates - _days(dates))

    def weeks(labels: np.ndarray | pd.Index) -> np.ndarray:
        # To the nearest usual weekday, since a holiday moves a date either way.
        return (_days(labels) - _MONDAY - weekday + 3 * _DAY) // (7 * _DAY)

    if (np.diff(weeks(dates)) == 0).any() or (np.diff(_days(dates)) // _DAY % 7 == 0).mean() < 0.5:
        return None
    if len(dates) >= 6 and pd.DatetimeIndex(dates).day.nunique() <= 2:
        raise ValueError(
            f"The times {_days(dates[0])}, {_days(dates[1])}, ... come twice a month, which is no regular axis. "
            "Number the periods instead, or resample them to months."
        )
    return Clock("week", weeks, lambda ticks: pd.DatetimeIndex(_MONDAY + weekday + 7 * _DAY * ticks + hour))


def _day_clock(dates: np.ndarray) -> Clock:
    days = _days(dates)
    hour = _most_common(dates - days)
    span = (days[-1] - days[0]) // _DAY + 1
    seen = np.isin(np.arange(7), (days - _MONDAY) // _DAY % 7)
    open_days, is_daily = np.ones(7, bool), np.gcd.reduce(np.diff(days) // _DAY) <= 1
    if is_daily and len(days) >= 20:  # enough to tell a closed weekday from a chance gap
        open_days = seen
    elif is_daily and not seen[5:].any() and np.busday_count(days[0], days[-1]) + 1 < span:
        open_days = np.arange(7) < 5
    calendar = np.busdaycalendar(weekmask=open_days.tolist())
    return Clock(
        "day" if open_days.all() else "business day",
        lambda labels: np.busday_count(days[0], _days(labels), busdaycal=calendar),
        lambda ticks: pd.DatetimeIndex(np.busday_offset(days[0], ticks, busdaycal=calendar) + hour),
    )
