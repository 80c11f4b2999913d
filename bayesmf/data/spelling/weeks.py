"""Numbered weeks. The calendars differ in which years have a week 53, and the labels seldom name theirs."""

from functools import partial

import numpy as np
import pandas as pd

from bayesmf.data.clocks import are_stata_weeks, stata_weeks
from bayesmf.data.messages import warn
from bayesmf.data.spelling.choice import Reading

REMEDY = "Weeks are those of ISO 8601, the CDC or Stata; label any others by a date."
ISO_FORM = "YYYY-Www"
# The first week is that of January 4. Each has its frequency, and the days before 1970 at which pandas' week 0 begins.
_WHOLE_WEEKS = {"ISO": ("W-SUN", 10), "CDC": ("W-SAT", 4)}


def weeks(year: np.ndarray, part: np.ndarray, form: str) -> Reading:
    """In the calendar that holds the most of the labels and leaves the fewest gaps, and ISO's if that is as good."""

    def merit(calendar: str) -> tuple[int, int]:
        ordinals, fits = _ordinals(year, part, calendar)
        steps = np.diff(np.unique(ordinals[fits]))
        return fits.sum(), (steps == steps.min(initial=4)).sum()

    best = max([*_WHOLE_WEEKS, "Stata"], key=merit)
    ordinals, fits = _ordinals(year, part, best)
    # Some offices give the year's total as its month 13.
    is_usual, times = part.max() != 13, _labels(ordinals[fits], best)
    accept = partial(_accepted, year, part, best, form == ISO_FORM)
    return Reading("week", form, times, fits, "regular" if is_usual else "named", (1, 2, 4), accept)


def calendar_of(axis: pd.Index) -> str:
    """The calendar whose weeks `axis` has, or "" if it has none."""
    if isinstance(axis, pd.DatetimeIndex):
        return "Stata" if are_stata_weeks(axis.tz_localize(None)) else ""
    return next((name for name, (freq, _) in _WHOLE_WEEKS.items() if axis.dtype == f"period[{freq}]"), "")


def _accepted(year: np.ndarray, part: np.ndarray, best: str, is_spelled_iso: bool, known: str) -> pd.Index:
    """The weeks in the calendar that is `known`, if any. Otherwise an absent week 53 leaves a doubt."""
    calendar = known or best
    if not known and best != "ISO" and _ordinals(year, part, "ISO")[1].all():
        calendar = "ISO" if is_spelled_iso else best
        remedy = "write them like 2020w52" if is_spelled_iso else "add week 53 with no value"
        warn(
            f"The weeks are consecutive as {best} weeks, but as ISO weeks they lack a week 53. They are read as "
            f"{calendar} weeks. If that is wrong, {remedy}."
        )
    ordinals, fits = _ordinals(year, part, calendar)
    for k in np.flatnonzero(~fits):
        raise ValueError(
            f"The panel has {calendar} weeks, of which {year[k]} has no week {part[k]}. Correct it, or read the old "
            "and the new weeks together, so that they get one calendar."
        )
    return _labels(ordinals, calendar)


def _ordinals(year: np.ndarray, part: np.ndarray, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """Each week's place in a count of all weeks, and whether its year has such a week."""

    def first(year: np.ndarray) -> np.ndarray:
        if calendar == "Stata":
            return 52 * (year - 1970)
        january_4 = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
        return (january_4 + _WHOLE_WEEKS[calendar][1]) // 7

    ordinals = first(year) + part - 1
    return ordinals, (part >= 1) & (ordinals < first(year + 1))


def _labels(ordinals: np.ndarray, calendar: str) -> pd.Index:
    if calendar == "Stata":
        return stata_weeks(ordinals)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=_WHOLE_WEEKS[calendar][0])
