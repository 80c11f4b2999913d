"""Numbers as times: plain ones, and those that pack a calendar, in which 202012 is followed by 202101."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.fiscal import FiscalSpelling
from bayesmf.data.spelling import parts
from bayesmf.data.spelling.choice import NEARLY_ALL, SPARSE, Reading, choose
from bayesmf.data.spelling.days import calendar_days
from bayesmf.data.spelling.forms import full_years
from bayesmf.data.spelling.weeks import weeks

_REMEDY = f"{parts.REMEDY} If the times are plain numbers, count them from 0."


def read_numbers(numbers: np.ndarray, expected: str, padded: bool = False) -> pd.Index:
    """`expected` is the unit that something else suggests, if any. `padded` numbers were written like 01."""
    if not np.isfinite(numbers).all():
        raise ValueError("A time label is infinite. Correct it or drop it.")
    whole = bool((numbers == np.rint(numbers)).all())
    times = pd.Index(numbers.astype(np.int64 if whole else np.float64))
    if expected == "number":
        return times
    plain = Reading("number", "as they are", times, np.ones(len(times), bool))
    if not whole:
        # 12.2021 in 32 bits is exact only as it prints.
        exact = numbers.astype(str).astype(float) if numbers.dtype.itemsize < 8 else times.to_numpy()
        readings = list(_decimals(exact, padded))
    elif (years := _two_digit_years(plain, expected == "year" or padded)) is not None:
        return years
    else:
        readings = [*_packed(times.to_numpy()), *_packed_short(plain)]
    if not (readings := [own for own in readings if own.fits.any()]):
        return times
    # Months and dates that have gaps stay months and dates, however evenly their numbers are spaced.
    if not any(own.trust == "always" and own.fits.all() for own in readings):
        readings.append(plain)
    # 2020.15, 2020.16 are as likely fractions of a year as weeks.
    readings.sort(key=lambda own: own.trust == "named" or own.form == "YYYY.WW")
    return choose(readings, times, expected, _REMEDY)


def _packed(numbers: np.ndarray) -> Iterator[Reading]:
    """Integers that begin with a year."""
    digits = len(str(int(np.median(numbers)))) - 4
    year, part = np.divmod(numbers, 10 ** max(digits, 0))
    if digits not in (1, 2, 3, 4, 6, 8) or not (dated := (year >= 1600) & (year <= 2200)).any():
        return
    year, recent = year.clip(1600, 2200), (year >= 1900) & (year < 2100)
    if digits in (2, 4) and len(set((fiscal := parts.fiscal_years(year, part, FiscalSpelling())).times)) > 1:
        yield parts.within(fiscal, dated)
    if digits <= 2:
        yield from _year_first(year, part, digits, "", dated)
    elif digits == 3:
        days = calendar_days(year, np.ones_like(part), np.ones_like(part))[0] + (part - 1)
        fits = recent & (days.astype("datetime64[Y]").astype(int) == year - 1970)
        yield Reading("day of its year", "YYYYDDD", _stamps(days[fits]), fits, "regular")
    else:
        date, clock = np.divmod(part * 10 ** (8 - digits), 10_000)
        (days, fits), (hour, minute) = calendar_days(year, *np.divmod(date, 100)), np.divmod(clock, 100)
        fits &= (dated if digits == 4 else recent) & (hour < 24) & (minute < 60)
        stamps = _stamps((days + (60 * hour + minute).astype("timedelta64[m]"))[fits])
        yield Reading("date", "YYYYMMDDhhmm"[: 4 + digits], stamps, fits)


def _year_first(
    year: np.ndarray, part: np.ndarray, digits: int, mark: str, dated: np.ndarray
) -> list[Reading]:
    quarters, halves = parts.quarters(year, part, f"YYYY{mark}Q"), parts.halves(year, part, f"YYYY{mark}S")
    if digits == 1:
        return [parts.within(own, dated) for own in (quarters, halves)]
    readings = [
        parts.months(year, part, f"YYYY{mark}MM"),
        replace(quarters, form=f"YYYY{mark}QQ", trust="named"),
        parts.within(weeks(year, part, f"YYYY{mark}WW"), (year >= 1900) & (year < 2100)),
    ]
    return [parts.within(own, dated) for own in readings]


def _decimals(numbers: np.ndarray, padded: bool) -> Iterator[Reading]:
    """2020.01 and 2020.1; and 01.2020, which a reader of CSV turns into 1.202."""
    if np.abs(numbers).max() > 2201:
        return
    before = np.floor(numbers).astype(np.int64)

    def after(digits: int) -> tuple[np.ndarray, np.ndarray]:
        scaled = (numbers - before) * 10**digits
        return np.rint(scaled).astype(np.int64), np.abs(scaled - np.rint(scaled)) < 1e-6

    if np.median(before) >= 1600:
        for digits in (2, 1):
            part, exact = after(digits)
            yield from _year_first(before, part, digits, ".", exact & (before >= 1600))
        return
    year, exact = after(4)
    dated = exact & (year >= 1800) & (year <= 2100)
    months = parts.within(parts.months(year, before, "MM.YYYY"), dated)
    weekly = parts.within(weeks(year, before, "WW.YYYY"), dated)
    quarters = parts.within(parts.quarters(year, before, "Q.YYYY"), dated)
    if months.fits.all() and months.grid is not None and months.grid.step > 12 and not padded:
        return  # 1.18, 1.19, 1.2 are not centuries apart
    if dated.all() and not padded and len(set(year)) == 1 and year[0] % 100 == 0:
        if weekly.fits.all():
            raise ValueError(
                f"Times such as {numbers[0]:g} are ambiguous: they may be plain numbers, or parts of {year[0]} "
                f"(MM.YYYY). Write months like {year[0]}-01, or count plain numbers from 0."
            )
        return
    yield from (months, replace(quarters, trust="named" if padded else "regular"), weekly)


def _two_digit_years(plain: Reading, suggested: bool) -> pd.Index | None:
    """98, 99, 0, 1 as years, if they pass a century's end and something says that they are no mere count."""
    numbers = plain.times.to_numpy()
    if numbers.min() < 0 or numbers.max() > 99 or np.ptp(years := full_years(numbers)) >= np.ptp(numbers):
        return None

    def is_ordered(values: np.ndarray) -> bool:
        return len(set(np.sign(np.diff(pd.unique(values))))) == 1

    reading = Reading("year", "YY", pd.Index(years), plain.fits)
    in_sequence = is_ordered(years) and not is_ordered(numbers)
    is_regular = reading.regularity > NEARLY_ALL and reading.beats(plain) and plain.regularity <= SPARSE
    return reading.times if suggested or in_sequence or is_regular else None


def _packed_short(plain: Reading) -> Iterator[Reading]:
    """Integers that begin with half a year or end with a whole one. Too many counts would pass for these."""
    numbers = plain.times.to_numpy()
    if numbers.min() < 1 or not 100 < numbers.max() < 32_000_000 or len(numbers) < 3:
        return
    if np.ptp(numbers) < len(numbers):
        return
    head, tail = np.divmod(numbers, 100)
    if numbers.max() < 10_000:
        readings = [parts.months(full_years(head), tail, "YYMM"), weeks(full_years(head), tail, "YYWW")]
    else:
        front, year = np.divmod(numbers, 10_000)
        dated = (year >= 1900) & (year < 2100)
        readings = [parts.within(parts.months(year, front, "MMYYYY"), dated)]
        for form, (days, fits) in {
            "YYMMDD": calendar_days(full_years(front % 100), head % 100, tail),
            "DDMMYYYY": calendar_days(year, front % 100, front // 100),
            "MMDDYYYY": calendar_days(year, front // 100, front % 100),
        }.items():
            fits &= front < 100 if form == "YYMMDD" else dated
            if fits.all():
                readings.append(Reading("date", form, _stamps(days), fits))
    yield from (replace(own, trust="named") for own in readings if own.fits.all() and own.beats(plain))


def _stamps(dates: np.ndarray) -> pd.DatetimeIndex:
    """In the unit that this version of pandas gives to text."""
    return pd.DatetimeIndex(dates.astype(pd.to_datetime(["2000-01-01"]).dtype))
