"""Time labels as people write them, turned into numbers, periods, timestamps or fiscal years."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from bayesmf.data.fiscal import are_fiscal
from bayesmf.data.messages import show
from bayesmf.data.spelling import parts, weeks
from bayesmf.data.spelling.choice import choose
from bayesmf.data.spelling.days import read_dates
from bayesmf.data.spelling.forms import column, counted_periods, full_years, match_time
from bayesmf.data.spelling.numbers import read_numbers
from bayesmf.data.spelling.pairs import read_pairs
from bayesmf.data.types import Times

_TIME = pd.Period | dt.datetime | pd.Timedelta
_TYPED = pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex
# What the name of the time says of its unit. The finest comes first, as in year_week.
_NAMES = {
    "week": r"week|wk|woche|semaine|semana|\bkw\b",
    "month": r"month|monat|\bmois\b|\bmes\b",
    "quarter": r"quarter|qtr|quartal|trimest",
    "fiscal year": r"fiscal|financial|\bfy\b",
    "year": r"year|\byr\b|jahr",
}


def as_times(
    labels: Times,
    *,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    like: pd.Index | None = None,
) -> pd.Index:
    """`labels` as an index of integers, floats, periods, timestamps, durations or fiscal years.

    Labels that have several readings get the one with a regular axis. Where that does not decide, the axis `like`
    that they are meant for does, or else their name.
    """
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.hasnans:
        raise ValueError(f"Time label number {index.isna().argmax() + 1} is missing. Fill it in or drop it.")
    if len(index) and not isinstance(index, _TYPED) and isinstance(index[0], _TIME):
        index = pd.Index(list(index), name=index.name)  # pandas infers a shared frequency or zone
    if isinstance(index, _TYPED) or len(index) == 0:
        return index
    if index.dtype.kind in "iuf" and date_format is None:
        return read_numbers(index.to_numpy(), _expected(index, like)).rename(index.name)
    texts = [str(item).strip() for item in index]
    if date_format is not None:
        return _from_format(texts, date_format).rename(index.name)
    if (numbers := counted_periods(texts)) is not None:
        return pd.Index(numbers, name=index.name)
    return _from_texts(texts, dayfirst, _expected(index, like), like).rename(index.name)


def _expected(index: pd.Index, like: pd.Index | None) -> str:
    """The unit that the labels should have, or "" if nothing says."""
    if like is not None and len(like):
        if are_fiscal(like):
            return "fiscal year"
        if like.dtype.kind == "f" or (like.dtype.kind == "i" and not 1000 <= like[0] <= 9999):
            return "number"
        if calendar := weeks.calendar_of(like):
            return f"{calendar}:week"
        freq = like.freqstr.lstrip("0123456789")[0] if isinstance(like, pd.PeriodIndex) else ""
        # On an axis of quarters, 2020-03 may be March.
        if freq == "Q" and all(re.fullmatch(r"\d{4}\D?\d", str(label)) for label in index):
            return "quarter"
        if freq in ("W", "M"):
            return "week" if freq == "W" else "month"
    name = str(index.name).casefold().replace("_", " ")
    return next((unit for unit, pattern in _NAMES.items() if re.search(pattern, name)), "")


def _from_format(texts: list[str], date_format: str) -> pd.Index:
    times = pd.to_datetime(texts, format=date_format, errors="coerce", utc="%z" in date_format)
    if times.hasnans:
        raise ValueError(f"The time {show(texts[times.isna().argmax()])} does not fit {date_format=}.")
    years = times.year.to_numpy(np.int64)
    # strptime puts 68 a century after 69.
    if "%y" in date_format and np.ptp(full_years(years % 100)) < np.ptp(years):
        return times.where(full_years(years % 100) == years, times - pd.DateOffset(years=100))
    return times


def _from_texts(texts: list[str], dayfirst: bool | None, expected: str, like: pd.Index | None) -> pd.Index:
    examples: dict[str, str] = {}
    fields = []
    for text in texts:
        if (match := match_time(text)) is None:
            raise ValueError(
                f"{show(text)} is not a time. Check that time= names the times, and write them like 2020, "
                "2020-01, 2020Q1 or 2020-01-31; read_panel takes other forms with date_format=."
            )
        examples.setdefault(match[0], text)
        fields.append(match[1])
    kind, *others = examples
    if others:
        raise ValueError(
            f"The times mix frequencies: {show(examples[kind])} and {show(examples[others[0]])}. "
            "Correct a mistyped time, or keep one frequency."
        )
    if kind == "month":
        return read_pairs(texts, fields, expected)
    if kind == "date":
        return read_dates(texts, fields, dayfirst, like)
    if kind == "number":
        if any("year" in field for field in fields):
            return pd.Index(full_years(pd.to_numeric([own.get("number") or own["year"] for own in fields])))
        numbers = [field["number"] for field in fields]
        return read_numbers(pd.to_numeric(numbers), expected, any(re.match(r"0\d", own) for own in numbers))
    if len(calendars := {field.get("calendar") for field in fields}) == 1 and None not in calendars:
        expected = f"{calendars.pop()}:week"
    read = {"quarter": parts.quarters, "half-year": parts.halves, "week": weeks.weeks}[kind]
    form = weeks.ISO_FORM if all("-W" in text for text in texts) else f"{kind}s"
    reading = read(full_years(column(fields, "year")), column(fields, "part"), form)
    return choose([reading], texts, expected if expected.endswith(kind) else kind, weeks.REMEDY)
