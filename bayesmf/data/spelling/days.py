"""Dates, in which the day, the month or a short year may come first."""

import numpy as np
import pandas as pd

from bayesmf.data.grid import Grid
from bayesmf.data.messages import show
from bayesmf.data.spelling.choice import NEARLY_ALL, Reading, only_regular
from bayesmf.data.spelling.forms import Fields, column, full_years

# For each order, which of a date's three numbers are its year, month and day.
_ORDERS = {
    "day first": ("year", "second", "first"),
    "month first": ("year", "first", "second"),
    "year first": ("first", "second", "year"),
}


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dates, and which of them exist."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    return days, (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)


def read_dates(
    texts: list[str], fields: list[Fields], dayfirst: bool | None, like: pd.Index | None
) -> pd.Index:
    """`like` is an axis on which the dates should lie."""
    codes, clocks = _clocks(texts, fields)
    wall = pd.DatetimeIndex([clock.tz_localize(None) for clock in clocks])
    since_midnight = (wall - wall.normalize()).to_numpy()[codes]
    readings = [_reading(order, fields, since_midnight) for order in _orders(fields, dayfirst)]
    local = _settled(readings, texts, fields, like).times
    offsets = [clock.utcoffset() for clock in clocks]
    if len(set(offsets)) == 1:
        return local.tz_localize(clocks[0].tz)
    if None in offsets and any(offsets):
        bare = texts[(codes == offsets.index(None)).argmax()]
        raise ValueError(f"The time {show(bare)} has no offset from UTC, but others have. Give it one.")
    # Daylight saving changes the offset. Dates stay local; finer times need a steady clock.
    if wall.nunique() == 1:
        return local
    shifts = pd.to_timedelta([offset or pd.Timedelta(0) for offset in offsets]).as_unit(local.unit)
    return (local - shifts[codes]).tz_localize("UTC")


def _clocks(texts: list[str], fields: list[Fields]) -> tuple[np.ndarray, list[pd.Timestamp]]:
    """The distinct times of day, and which of them each label has."""
    spelled = [f"{field['clock'] or '00:00'} {field['zone'] or ''}" for field in fields]
    codes, distinct = pd.factorize(np.array(spelled, object))
    clocks = []
    for k, clock in enumerate(distinct):
        try:
            clocks.append(pd.Timestamp(f"2000-01-01 {clock}"))
        except ValueError:
            text = texts[(codes == k).argmax()]
            raise ValueError(f"{show(text)} is not a valid date: no day has that time. Correct it.") from None
    return codes, clocks


def _orders(fields: list[Fields], dayfirst: bool | None) -> list[str]:
    unnamed = [field for field in fields if "first" in field]
    if dayfirst is not None or not unnamed:
        return ["month first" if dayfirst is False else "day first"]
    may_lead = all(len(field["first"]) == len(field["year"]) == 2 for field in unnamed)
    return list(_ORDERS)[: 3 if may_lead else 2]


def _reading(order: str, fields: list[Fields], since_midnight: np.ndarray) -> Reading:
    year, month, day = _ORDERS[order]
    years = np.array([int(field[year if "first" in field else "year"]) for field in fields])
    days, fits = calendar_days(full_years(years), column(fields, "month", month), column(fields, "day", day))
    # Before version 3, pandas counts in nanoseconds, which reach only from 1677 to 2262.
    stamps = (days + since_midnight)[fits]
    if (stamps.astype("datetime64[D]") != days[fits]).any():
        stamps = (days + since_midnight.astype("timedelta64[us]"))[fits]
    return Reading("date", order, pd.DatetimeIndex(stamps), fits, "regular" if year == "first" else "always")


def _settled(
    readings: list[Reading], texts: list[str], fields: list[Fields], like: pd.Index | None
) -> Reading:
    whole = [own for own in readings if own.fits.all()]
    closest = max(readings[:2], key=lambda own: own.fits.sum())
    if all(field.get("mark", ".") == "." for field in fields):
        # Nobody writes month.day.year, so it takes a clearly better axis to think otherwise.
        closest = readings[0]
        whole = [own for own in whole if own is closest or own.regularity > NEARLY_ALL]
        if closest in whole and not any(own.beats(closest) for own in whole[1:]):
            return closest
    if len(whole) > 1 and isinstance(like, pd.DatetimeIndex) and len(like) > 1:
        grid = Grid.of(like.tz_localize(None).unique())
        whole = [own for own in whole if grid.holds(own.times).all()] or whole
    if whole and (best := only_regular(whole)):
        return best
    if not closest.fits.all():
        at = int(closest.fits.argmin())
        hint = (
            f" with the {closest.form}. Correct it, or check dayfirst="
            if "first" in fields[at]
            else ". Correct it"
        )
        raise ValueError(f"{show(texts[at])} is not a valid date{hint}.")
    at = int((whole[0].times != whole[-1].times).argmax())
    parts = "day, the month or the year" if whole[-1].form == "year first" else "day or the month"
    raise ValueError(
        f"The date {show(texts[at])} is ambiguous: the {parts} may come first. Pass dayfirst=True or "
        "dayfirst=False (or date_format=) to read_panel, or convert the dates with pandas.to_datetime."
    )
