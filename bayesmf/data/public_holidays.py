"""Public holidays on a panel's time axis, from the `holidays` library."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesmf.data.clocks import are_stata_weeks
from bayesmf.data.cycles import continued, is_dated
from bayesmf.data.time import extend_time

DAY = pd.Timedelta(days=1)


def checked_country(name: str, value: object) -> str | None:
    if value is not None:
        try:
            _calendar(value, [])  # type: ignore[arg-type]
        except (NotImplementedError, AttributeError, TypeError):
            raise ValueError(
                f'{name} must be the code of a country, such as "US", or of a region, such as "DE-BY", that the '
                f"holidays library knows; or a dict of them by row. It is {value!r}."
            ) from None
    return value  # type: ignore[return-value]


def holiday_table(country: str, times: pd.Index, count: int) -> pd.DataFrame:
    """For ``count`` periods that begin with ``times``, how many of their days each named holiday has."""
    if not is_dated(times):
        raise ValueError(
            "holidays need dates, and the panel's time axis has none. Give it dates, or leave them out."
        )
    first, last = _days(continued(times, max(count, len(times))))
    calendar = _calendar(country, list(range(first[0].year, last[-1].year + 1)))
    table: dict[Hashable, np.ndarray] = {}
    for date in sorted(calendar):
        within = ((first <= pd.Timestamp(date)) & (last >= pd.Timestamp(date)))[:count]
        # A day off in lieu counts as the holiday itself.
        for name in {re.sub(r" \(.*", "", own) for own in calendar.get_list(date)}:
            table[name] = table.get(name, 0.0) + within
    return pd.DataFrame(table, range(count), dtype=float)


def _calendar(code: str, years: list[int]):  # type: ignore[no-untyped-def]
    import holidays  # it is slow to import, and few fits need it

    country, _, region = code.partition("-")
    return holidays.country_holidays(country, region or None, years, language="en_US")


def _days(times: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first and the last day of each period. A week begins at its date if that is a Monday, and else ends at it."""
    if isinstance(times, pd.PeriodIndex):
        return times.start_time.normalize(), times.end_time.normalize()
    days = times.tz_localize(None).normalize()
    if are_stata_weeks(days):
        return days, days.append(extend_time(days, 1))[1:] - DAY
    step = pd.Series(days).diff().median()
    if step < 7 * DAY:
        return days, days + max(step - DAY, 0 * DAY)
    if step < 28 * DAY or step == pd.Series(days).diff().max() == 28 * DAY:
        return (days, days + step - DAY) if days[0].day_of_week == 0 else (days - step + DAY, days)
    months, length = days.to_period("M"), round(step / DAY / 30.4)
    months -= (length - 1) * days.is_month_end.all()
    return months.start_time, (months + length - 1).end_time.normalize()
