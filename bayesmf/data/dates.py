"""Time labels as people write them, turned into numbers, periods or timestamps."""

import datetime as dt
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.data.messages import show

# The calendar module's names would follow the locale.
_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_MONTH_NUMBERS = {name[:n]: k for k, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_MONTH, _NAME = r"(?P<month>0?[1-9]|1[0-2])", rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:ST|ND|RD|TH|\.)?"
_CLOCK = r"(?:(?:T|,? )(?P<clock>\d\d?:\d\d[\d:.]*(?: ?[AP]M)?) ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
_FORMS = [
    (kind, re.compile(pattern))
    for kind, pattern in [
        ("number", r"(?:(?:X|Y|YR|FY ?)(?=\d{4}))?(?P<number>-?\d{1,18}(?:\.\d+)?)(?: \[YR\d{4}\])?"),
        ("month", rf"{_YEAR}(?:[-/: ]?M|[-/]){_MONTH}"),
        ("month", rf"{_MONTH}[-/]{_YEAR}"),
        ("month", rf"{_NAME}[-/, ]*{_ANY_YEAR}"),
        ("month", rf"{_YEAR}[-/ ]?{_NAME}"),
        ("quarter", rf"{_YEAR}[-/:. ]?Q(?P<part>[1-4])"),
        ("quarter", rf"Q(?P<part>[1-4])[-/ ]?{_YEAR}"),
        ("quarter", rf"(?P<part>[1-4])Q[-/ ]?{_YEAR}"),
        ("half-year", rf"{_YEAR}[- ]?[SH](?P<part>[12])"),
        ("week", rf"{_YEAR}[- ]?W(?P<part>\d\d?)"),
        ("date", rf"{_YEAR}[-/.M]{_MONTH}[-/.D]{_DAY}{_CLOCK}"),
        ("date", rf"{_DAY}[-/ ]?{_NAME}[-/, ]*{_ANY_YEAR}{_CLOCK}"),
        ("date", rf"{_NAME} {_DAY},? {_YEAR}{_CLOCK}"),
        ("date", rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}{_CLOCK}"),
    ]
]


def match_time(text: str) -> tuple[str, dict[str, Any]] | None:
    """The kind of time that `text` spells and its parts, or None."""
    text = " ".join(unicodedata.normalize("NFKC", text).upper().replace("–", "-").split())
    for kind, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            return kind, match.groupdict()
    return None


def as_times(labels: Any, *, dayfirst: bool | None = None, date_format: str | None = None) -> pd.Index:
    """`labels` as an index of integers, floats, periods, timestamps or durations."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.hasnans:
        raise ValueError(f"Time label number {index.isna().argmax() + 1} is missing. Fill it in or drop it.")
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex) or len(index) == 0:
        return index
    if index.dtype.kind in "iuf" and date_format is None:
        return _from_numbers(index.to_numpy()).rename(index.name)
    items = list(index)
    if all(isinstance(item, pd.Period) for item in items) and len({item.freq for item in items}) == 1:
        return pd.PeriodIndex(items, name=index.name)
    if all(isinstance(item, dt.datetime) for item in items) and len({item.tzinfo for item in items}) == 1:
        return pd.DatetimeIndex(items, name=index.name)
    texts = [str(item).strip() for item in items]
    times = _from_texts(texts, dayfirst) if date_format is None else _from_format(texts, date_format)
    return times.rename(index.name)


def _from_format(texts: list[str], date_format: str) -> pd.Index:
    times = pd.to_datetime(texts, format=date_format, errors="coerce", utc="%z" in date_format)
    if times.hasnans:
        raise ValueError(f"The time {show(texts[times.isna().argmax()])} does not fit {date_format=}.")
    return times


def _from_numbers(numbers: np.ndarray) -> pd.Index:
    """Numbers as they are, unless they pack a calendar, in which 202012 is followed by 202101."""
    if not np.isfinite(numbers).all():
        raise ValueError("A time label is infinite. Correct it or drop it.")
    whole = bool((numbers == np.rint(numbers)).all())
    for base, parts, freq in ((100, 12, "M"), (10, 4, "Q")):
        packed = numbers * (1.0 if whole else base)
        year, part = np.divmod(np.rint(packed), base)
        valid = (year >= 1600) & (year <= 2200) & (part >= 1) & (part <= parts)
        if valid.all() and np.allclose(packed, np.rint(packed), rtol=0, atol=1e-6):
            return _periods((year - 1970) * parts + part - 1, freq)
        if whole and freq == "M" and valid.mean() > 0.9:
            raise ValueError(
                f"The times look like YYYYMM, but {int(numbers[~valid][0])} is not a month. Correct it."
            )
    if not whole:
        return pd.Index(numbers.astype(np.float64))
    integers = pd.Index(numbers.astype(np.int64))
    if 1600_00_00 < np.median(integers) < 2200_00_00:
        dates = pd.to_datetime(integers.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return dates
        if dates.isna().mean() < 0.1:
            raise ValueError(
                f"The times look like YYYYMMDD, but {integers[dates.isna()][0]} is not a date. Correct it."
            )
    return integers


def _periods(ordinals: np.ndarray, freq: str) -> pd.Index:
    return pd.PeriodIndex.from_ordinals(np.asarray(ordinals, np.int64), freq=freq)


def _from_texts(texts: list[str], dayfirst: bool | None) -> pd.Index:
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
    if kind == "number":
        return _from_numbers(pd.to_numeric([field["number"] for field in fields]))
    years = _full_years([field["year"] for field in fields])
    if kind == "month":
        return _periods(12 * (years - 1970) + [_month(field["month"]) - 1 for field in fields], "M")
    if kind in ("quarter", "half-year"):
        parts = np.array([int(field["part"]) - 1 for field in fields])
        return _periods(4 * (years - 1970) + parts * (1 if kind == "quarter" else 2), "Q")
    dayfirst = _is_day_first(texts, fields) if dayfirst is None else dayfirst
    stamps = [_timestamp(*date, dayfirst) for date in zip(texts, fields, years, strict=True)]
    if len({stamp.utcoffset() for stamp in stamps}) > 1:
        # Daylight saving changes the offset. Dates stay local; finer times need a steady clock.
        if len({stamp.time() for stamp in stamps}) > 1:
            return pd.to_datetime(stamps, utc=True)
        stamps = [stamp.tz_localize(None) for stamp in stamps]
    return pd.DatetimeIndex(stamps).to_period("W") if kind == "week" else pd.DatetimeIndex(stamps)


def _month(text: str) -> int:
    return _MONTH_NUMBERS.get(text) or int(text)


def _full_years(texts: list[str]) -> np.ndarray:
    """Two-digit years get the centuries that keep them closest together, and end in 1950 to 2049."""
    years = np.array([int(text) for text in texts])
    if (short := years < 100).any():
        seen = np.unique(years[short])
        last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
        years[short] = last + (2000 if last < 50 else 1900) - (last - years[short]) % 100
    return years


def _is_day_first(texts: list[str], fields: list[dict[str, Any]]) -> bool:
    dates = [(text, field) for text, field in zip(texts, fields, strict=True) if "first" in field]
    if all(field["mark"] == "." for _, field in dates):  # nobody writes month.day.year
        return True
    first, second, year = np.array([[int(f[key]) for _, f in dates] for key in ("first", "second", "year")])
    year_may_lead = year.max() <= 31 and second.max() <= 12
    if not year_may_lead and (max(first.max(), second.max()) > 12 or (first == second).all()):
        return bool((first > 12).sum() >= (second > 12).sum())
    raise ValueError(
        f"The date {show(dates[(first != second).argmax()][0])} is ambiguous: the day or the month may come "
        "first. Pass dayfirst=True or dayfirst=False (or date_format=) to read_panel, or convert the dates "
        "with pandas.to_datetime."
    )


def _timestamp(text: str, field: dict[str, Any], year: int, dayfirst: bool) -> pd.Timestamp:
    try:
        if "part" in field:
            return pd.Timestamp(dt.date.fromisocalendar(year, int(field["part"]), 1))
        keys = ("day", "month") if "day" in field else ("first", "second")[:: 1 if dayfirst else -1]
        date = dt.date(year, _month(field[keys[1]]), int(field[keys[0]]))
        return pd.Timestamp(f"{date} {field['clock'] or '00:00'} {field['zone'] or ''}")
    except ValueError as error:
        hint = ", or check dayfirst=" if "first" in field else ""
        raise ValueError(f"{show(text)} is not a valid date ({error}). Correct it{hint}.") from None
