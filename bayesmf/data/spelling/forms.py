"""The shapes of text that may be a time."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

Fields = dict[str, Any]

# The calendar module's names would follow the locale.
_MONTHS = (
    "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER",
    "JANUAR FEBRUAR MÄRZ APRIL MAI JUNI JULI AUGUST SEPTEMBER OKTOBER NOVEMBER DEZEMBER",
    "JANVIER FÉVRIER MARS AVRIL MAI JUIN JUILLET AOÛT SEPTEMBRE OCTOBRE NOVEMBRE DÉCEMBRE",
    "ENERO FEBRERO MARZO ABRIL MAYO JUNIO JULIO AGOSTO SEPTIEMBRE OCTUBRE NOVIEMBRE DICIEMBRE",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for names in _MONTHS
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "JUI"  # June or July
}
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
# Q120 is more often a survey's question than a quarter, so a short year must be set off.
_LAST_YEAR = r"(?:[-/ ]?(?=\d{4})|[-/ ]| ?['’])" + _ANY_YEAR
_MONTH, _NAME = r"(?P<month>0?[1-9]|1[0-2])", rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_PART = r"(?P<part>[0-4]?\d|5[0-3])"
_DAY = r"(?P<day>\d\d?)(?:ST|ND|RD|TH|\.)?"
_CLOCK = r"(?:(?:T|,? )(?P<clock>\d\d?:\d\d[\d:.]*(?: ?[AP]M)?) ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
# Trimestre and semestre, with an ordinal as in 1er, 2e, 3º or IV.
_QUARTER, _HALF = r"(?:QUARTAL|QUARTER|QTR\.?|TRIM(?:ESTRE|ESTRUL|\.)?)", r"(?:SEM(?:ESTRE|ESTRUL|\.)?)"
_NTH, _TH = r"(?P<part>[1-4]|I{1,3}|IV)", r"\.?(?:ER|E|ÈME|EME|O|°|DO|TO|ST|ND|RD|TH)?\.? ?"
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
_COUNTED = re.compile(
    r"((?:[DTW]|HOUR|DAY|WEEK|WK|MONTH|QUARTER|YEAR|PERIOD|TIME|STEP)[-_. ]?|[HMPQY]_)([0-9]{1,9})"
)
_FY = r"(?P<prefix>FY ?)?"
# The kind "month" also has the pairs of numbers, which may turn out to be weeks, quarters or fiscal years.
_FORMS = [
    (kind, re.compile(pattern))
    for kind, pattern in [
        ("number", r"(?:(?:X|Y|YR|FY ?)(?=\d{4}))?(?P<number>-?\d{1,18}(?:\.\d+)?)(?: \[YR\d{4}\])?"),
        ("number", r"FY ?['’]?(?P<year>\d\d)"),
        ("month", rf"{_FY}{_YEAR}(?P<mark>[-/])(?P<part>\d\d?|\d{{4}})"),
        ("month", rf"{_PART}[-/]{_YEAR}"),
        ("month", rf"{_FY}(?P<first>\d\d?)(?P<mark>[-/])(?P<second>\d\d)"),
        ("month", rf"{_ANY_YEAR}[-/: ]?M{_MONTH}"),
        ("month", rf"{_NAME}[-/, '’]*{_ANY_YEAR}"),
        ("month", rf"{_ANY_YEAR}[-/ ]?{_NAME}"),
        ("quarter", rf"{_ANY_YEAR}[-/:. ]?Q(?P<part>[1-4])"),
        ("quarter", rf"Q(?P<part>[1-4]){_LAST_YEAR}"),
        ("quarter", rf"(?P<part>[1-4])[QT][-/ '’]?{_ANY_YEAR}"),
        ("quarter", rf"{_YEAR}[-/:. ]*(?:[QT]|{_QUARTER}) ?0?{_NTH}"),
        ("quarter", rf"{_YEAR}[-/, ]+{_NTH}{_TH}(?:T|{_QUARTER})"),
        ("quarter", rf"(?:T|{_QUARTER}) ?{_NTH}[-/, ]+{_YEAR}"),
        ("quarter", rf"{_NTH}{_TH}(?:T|{_QUARTER})(?: DEL?)?[-/, ]+{_YEAR}"),
        ("half-year", rf"{_YEAR}[- ]?[SH](?P<part>[12])"),
        ("half-year", rf"[SH](?P<part>[12])[-/ ]{_YEAR}"),
        ("half-year", rf"(?P<part>[12]|II?){_TH}{_HALF}(?: DEL?)? {_YEAR}"),
        ("week", rf"{_ANY_YEAR}[-/ ]?W(?P<part>\d\d?)"),
        ("week", rf"W(?P<part>\d\d?)[-/ ]{_YEAR}"),
        ("date", rf"{_YEAR}[-/.M]{_MONTH}[-/.D]{_DAY}{_CLOCK}"),
        ("date", rf"{_DAY}[-/ ]?{_NAME}[-/, ]*{_ANY_YEAR}{_CLOCK}"),
        ("date", rf"{_NAME} {_DAY},? {_ANY_YEAR}{_CLOCK}"),
        ("date", rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}{_CLOCK}"),
    ]
]


def match_time(text: str) -> tuple[str, Fields] | None:
    """The kind of time that `text` spells and its parts, or None."""
    text = " ".join(unicodedata.normalize("NFKC", text).upper().replace("–", "-").split())
    for kind, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            fields = match.groupdict()
            return (kind, fields) if kind != "month" or _is_possible(fields) else None
    return _printed_week(text)


def _printed_week(text: str) -> tuple[str, Fields] | None:
    """2021-01-04/2021-01-10, as pandas writes the weeks of a forecast."""
    if len(text) != 21 or text[10] != "/":
        return None
    try:
        first, last = (dt.date.fromisoformat(own) for own in (text[:10], text[11:]))
    except ValueError:
        return None
    if (last - first).days != 6 or first.isoweekday() not in (1, 7):
        return None
    middle = first + dt.timedelta(days=3)  # a week belongs to the year that has most of its days
    part, calendar = (middle.timetuple().tm_yday + 6) // 7, "ISO" if first.isoweekday() == 1 else "CDC"
    return "week", {"year": str(middle.year), "part": str(part), "calendar": calendar}


def counted_periods(texts: Sequence[str]) -> list[int] | None:
    """The numbers of labels such as d_1 or Week 1, if all count in one unit. One alone may as well be a name."""
    matches = [match for text in texts if (match := _COUNTED.fullmatch(text.upper()))]
    is_count = len(matches) == len(texts) and len({match[1] for match in matches}) == 1
    return [int(match[2]) for match in matches] if is_count else None


def _is_possible(fields: Fields) -> bool:
    """Readers ask whether a header is a time, and ranges such as 15-19 and 1990-2020 are none."""
    if "mark" not in fields:
        return True
    first, second = (fields[key] for key in (("year", "part") if "year" in fields else ("first", "second")))
    if len(second) > 1 and (int(first) + 1) % 10 ** len(second) == int(second):
        return True
    if fields["prefix"] or len(second) == 4:
        return False
    return int(second) <= 53 if "year" in fields else any(1 <= int(own) <= 12 for own in (first, second))


def column(fields: list[Fields], *keys: str) -> np.ndarray:
    """For each label, the number under the first of `keys` that it has. It may be a name or a Roman numeral."""
    texts = (next(field[key] for key in keys if key in field) for field in fields)
    return np.array([_MONTH_NUMBERS.get(text) or _ROMAN.get(text) or int(text) for text in texts], np.int64)


def full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years get the centuries that keep them closest together, and end in 1950 to 2049."""
    if not (short := years < 100).any():
        return years
    seen = np.unique(years[short])
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return np.where(short, last + (2000 if last < 50 else 1900) - (last - years) % 100, years)
