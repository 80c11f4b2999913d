"""The readings of a year with a number: a month, a quarter, or the year that follows."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.fiscal import FiscalSpelling
from bayesmf.data.spelling import weeks
from bayesmf.data.spelling.choice import Reading

REMEDY = (
    "Say what the times are: name them week, month or quarter, or write them like 2020M01, 2020-W05, 2020Q1, "
    f"2020-S1, FY2020-21 or 2020-01-31. {weeks.REMEDY}"
)


def months(year: np.ndarray, part: np.ndarray, form: str) -> Reading:
    reading = _periods("month", form, year, part, 12, "M", (1, 2, 3, 4, 6, *range(12, 121, 12)))
    # 2004-06, 2005-07, 2006-08 are spans of years, and not months 13 apart.
    ordinals = np.unique(reading.times.asi8)
    step = math.gcd(*np.unique(np.diff(ordinals)))
    return replace(reading, trust="regular") if len(ordinals) > 2 and step > 12 and step % 6 else reading


def quarters(year: np.ndarray, part: np.ndarray, form: str) -> Reading:
    return _periods("quarter", form, year, part, 4, "Q", (1, 2, *range(4, 41, 4)))


def halves(year: np.ndarray, part: np.ndarray, form: str) -> Reading:
    """Half-years, each of which is labelled by its first quarter."""
    return replace(quarters(year, 2 * part - 1, form), unit="half-year", trust="named", steps=(2,))


def fiscal_years(year: np.ndarray, end: np.ndarray, spelling: FiscalSpelling) -> Reading:
    fits = (end == year + 1) | (end == (year + 1) % 100)
    return Reading("fiscal year", "2004-05", spelling.labels(year[fits]), fits)


def within(reading: Reading, allowed: np.ndarray) -> Reading:
    """`reading`, for the `allowed` labels alone."""
    return replace(reading, times=reading.times[allowed[reading.fits]], fits=reading.fits & allowed)


def _periods(
    unit: str, form: str, year: np.ndarray, part: np.ndarray, count: int, freq: str, steps: tuple[int, ...]
) -> Reading:
    fits = (part >= 1) & (part <= count)
    times = pd.PeriodIndex.from_ordinals(((year - 1970) * count + part - 1)[fits], freq=freq)
    return Reading(unit, form, times, fits, steps=steps)
