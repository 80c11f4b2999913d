"""Text that looks like a month: 2020M01 is one, but 2004-05 and 01/05 have other readings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.fiscal import FiscalSpelling
from bayesmf.data.messages import show
from bayesmf.data.spelling import parts
from bayesmf.data.spelling.choice import SPARSE, Reading, choose, only_regular, refusal
from bayesmf.data.spelling.days import calendar_days
from bayesmf.data.spelling.forms import Fields, column, full_years
from bayesmf.data.spelling.weeks import weeks

_LONG_YEARS = "Write the years with four digits, or pass date_format= to read_panel."


def read_pairs(texts: list[str], fields: list[Fields], expected: str) -> pd.Index:
    """`expected` is the unit that something other than the labels suggests, if any."""
    short = ["first" in field for field in fields]
    if all(short):
        return _short_pairs(texts, fields)
    if any(short):
        raise ValueError(
            f"The times mix spellings: {show(texts[short.index(False)])} and {show(texts[short.index(True)])}. "
            "Write them all one way."
        )
    written, part = column(fields, "year"), column(fields, "part", "month")
    year = full_years(written)
    months = parts.months(year, part, "YYYY-MM")
    if any("month" in field for field in fields):
        if not months.fits.all():
            raise refusal(months, texts, parts.REMEDY)
        if (written < 100).all() and len(set(part)) > 1:
            _check_not_days(texts, months, part, written)
        return months.times
    fiscal = parts.within(
        parts.fiscal_years(year, part, _spelling(fields)), np.array(["mark" in field for field in fields])
    )
    if any(field.get("prefix") or len(field["part"]) == 4 for field in fields):
        return choose([fiscal], texts, expected, parts.REMEDY)
    quarters = parts.quarters(year, part, "YYYY-Q")
    # 2020-01 to 2020-04 may be the months of a short season, but few write those as 2020-1.
    padded = any(len(field["part"]) > 1 for field in fields)
    readings = [
        months,
        replace(quarters, trust="named" if padded else "regular"),
        parts.halves(year, part, "YYYY-S"),
        weeks(year, part, "YYYY-WW"),
    ]
    # Two labels 13 months apart are fiscal years; one alone is more often a month.
    readings.insert(0 if len(set(fiscal.times)) > 1 else 1, fiscal)
    return choose(readings, texts, expected, parts.REMEDY)


def _spelling(fields: list[Fields]) -> FiscalSpelling:
    """The spelling of the first label. Many write 1999-2000 between 1998-99 and 2000-01."""
    long = all(len(field.get("part", "")) == 4 for field in fields)
    return FiscalSpelling(fields[0].get("prefix") or "", fields[0].get("mark", "-"), 4 if long else 2)


def _short_pairs(texts: list[str], fields: list[Fields]) -> pd.Index:
    """04/05 is a fiscal year, April 2005 or May 2004."""
    first, second = column(fields, "first"), column(fields, "second")
    may_lead = np.array([len(field["first"]) == 2 for field in fields])
    fiscal = parts.within(parts.fiscal_years(full_years(first), second, _spelling(fields)), may_lead)
    if any(field["prefix"] for field in fields) or (
        len(set(fiscal.times)) > 1 and fiscal.fits.mean() > SPARSE
    ):
        return choose([fiscal], texts, "", _LONG_YEARS)
    readings = [
        parts.months(full_years(second), first, "MM/YY"),
        parts.within(parts.months(full_years(first), second, "YY/MM"), may_lead),
        fiscal,
    ]
    if not (whole := [replace(own, trust="regular") for own in readings if own.fits.all()]):
        raise refusal(max(readings, key=lambda own: own.fits.sum()), texts, _LONG_YEARS)
    best = only_regular(whole)
    # One month in each year would as well be the days of one month.
    if best is None or (best.grid is not None and best.grid.step >= 12):
        raise ValueError(
            f"Times such as {show(texts[0])} are ambiguous: either number may be the year. {_LONG_YEARS}"
        )
    _check_not_days(texts, best, *((first, second) if best.form == "MM/YY" else (second, first)))
    return best.times


def _check_not_days(texts: list[str], months: Reading, month: np.ndarray, short_year: np.ndarray) -> None:
    """The days of a year that is not given, Jan-01 to Dec-31, would pass for the months of 2001 to 2031."""
    dates, fits = calendar_days(np.full(len(month), 2000), month, short_year)
    if fits.all() and len(known := np.unique(dates)) > 12:
        share = len(known) / ((known[-1] - known[0]).astype(int) + 1)
        if share >= months.regularity:
            raise ValueError(
                f"Times such as {show(texts[0])} are ambiguous: they may be months, or days without a year. "
                "Write the years, with four digits."
            )
