"""What the caller of `read_panel` says about a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmf.data.dates import as_times
from bayesmf.data.frequencies import as_mixed_times, by_frequency, stated_periods
from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.splitting import Split
from bayesmf.data.spelling.forms import match_time
from bayesmf.data.types import Labels, NaValues, Renaming

_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?")
FREQUENCIES = {"Y": "year", "2Q": "half-year", "Q": "quarter", "M": "month", "W": "week", "D": "date"}


def frequency_of(times: pd.Index) -> str:
    """What `frequency=` calls times of one kind."""
    if (periods := stated_periods(times)) is None:
        return "year" if times.dtype == object else "date"  # only fiscal years stay text
    return FREQUENCIES.get(periods.freqstr.split("-")[0], "date")


@dataclass(frozen=True)
class Request:
    """The arguments of `read_panel` that say what a table means."""

    names: Mapping[str, list[str]]  # the columns given for "time", "row", "col" and "value"
    split: Split | None
    rename: Renaming
    na_values: NaValues
    decimal: str | None
    dayfirst: bool | None
    date_format: str | None
    where: Mapping[str, Labels]
    header: list[str]
    empty_keys: str | None
    frequency: str | None
    is_shared: bool = False  # whether other files are read with the same arguments

    def dim(self, role: str) -> str:
        """The dimension's name, in the caller's spelling so that the header's case does not matter."""
        return "_".join(map(str, self.names[role])) or role

    def times(self, labels: Sequence[str] | np.ndarray, name: str) -> tuple[np.ndarray, pd.Index]:
        """Which of the time labels have the wanted frequency, and their times.

        The labels stay as they were written, and their `name` may settle what they mean.
        """
        codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
        times = self._parsed(pd.Index(distinct, name=name))
        groups = {frequency_of(own): (at, own) for at, own in by_frequency(times)} if self.frequency else {}
        if self.frequency is None or (self.is_shared and len(groups) == 1):
            return np.ones(len(codes), bool), times[codes]
        if self.frequency not in groups:
            raise ValueError(
                f"frequency={self.frequency!r} is not among those that the times name: {show_some(groups)}. "
                "Choose one of these, or leave it out."
            )
        at, own = groups[self.frequency]
        keep = np.isin(codes, at)
        return keep, own[np.searchsorted(at, codes[keep])]

    def _parsed(self, distinct: pd.Index) -> pd.Index:
        if self.date_format == "excel":
            serials = pd.to_numeric(distinct, errors="coerce")
            if (invalid := ~((serials > 60) & (serials < 100_000))).any():
                raise ValueError(f"The time {show(distinct[invalid][0])} does not fit date_format='excel'.")
            return pd.to_datetime(serials, unit="D", origin="1899-12-30").round("s")
        if self.date_format is None and all(map(_ISO_STAMP.fullmatch, distinct)):
            # Long files have times of day, which pandas reads far faster. What it refuses gets our own message.
            stamps = pd.to_datetime(distinct, format="ISO8601", errors="coerce")
            if not stamps.hasnans:
                return stamps
        if self.date_format is None:
            times = as_mixed_times(distinct, dayfirst=self.dayfirst)
        else:
            times = as_times(distinct, date_format=self.date_format)
        if times.dtype.kind in "if" and times.min() > 10_000 and times.max() < 60_000:
            warn(
                f"Times such as {times[0]} are read as plain numbers. If they are a spreadsheet's dates, "
                "pass date_format='excel'."
            )
        return times

    def is_time(self, text: str) -> bool:
        """Whether a header cell is a period."""
        if self.date_format in (None, "excel"):
            return match_time(text) is not None
        return pd.notna(pd.to_datetime(text, format=self.date_format, errors="coerce"))
