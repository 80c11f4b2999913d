"""What the caller of `read_panel` says about a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmf.data.dates import as_times
from bayesmf.data.frequencies import as_mixed_times, by_frequency, stated_periods
from bayesmf.data.grid import Grid
from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.splitting import Split
from bayesmf.data.spelling.forms import match_time
from bayesmf.data.types import Labels, NaValues, Renaming

_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?(Z|[+-]\d\d:\d\d)?)?")
FREQUENCIES = {"Y": "year", "2Q": "half-year", "Q": "quarter", "M": "month", "W": "week", "D": "date"}


def frequency_of(times: pd.Index) -> str:
    """What `frequency=` calls times of one kind."""
    if (periods := stated_periods(times)) is None:
        return "year" if times.dtype == object else "date"  # only fiscal years stay text
    return FREQUENCIES.get(periods.freqstr.split("-")[0], "date")


def _spacing(dates: pd.Index) -> str:
    """What `frequency=` calls the step between `dates`."""
    if not isinstance(dates, pd.DatetimeIndex) or dates.nunique() < 2:
        return "date"
    grid = Grid.of(dates.unique().sort_values())
    months = {1: "month", 3: "quarter", 6: "half-year", 12: "year"} if grid.clock.unit == "month" else {}
    return "week" if grid.clock.unit.endswith("week") else months.get(grid.step, "date")


def _iso_stamps(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Arrow reads a long file's dates far faster, if all are written alike. What it refuses gets our own message."""
    if not len(labels) or not (first := _ISO_STAMP.fullmatch(labels[0])):
        return None
    if (labels.str.len() != len(first[0])).any() or not labels.str.endswith(first[1] or "").all():
        return None
    try:
        like = pd.to_datetime(list(labels[:1]))
        kind = pa.timestamp(like.unit, first[1] and "UTC")
        stamps = pd.DatetimeIndex(pa.array(labels.array).cast(kind).to_pandas())
    except ValueError:
        return None
    return (stamps.tz_convert(like.tz) if first[1] else stamps).rename(labels.name)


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

    def times(self, labels: Sequence[str] | pd.Index, name: str) -> tuple[np.ndarray, pd.Index]:
        """Which of the time labels have the wanted frequency, and their times.

        The labels stay as they were written, and their `name` may settle what they mean.
        """
        labels = pd.Index(labels, name=name)
        if self.date_format is None and (stamps := _iso_stamps(labels)) is not None:
            codes, times = np.arange(len(stamps)), stamps
        else:
            codes, distinct = labels.factorize()
            times = self._parsed(pd.Index(list(distinct), dtype=object, name=name))
        groups = {frequency_of(own): (at, own) for at, own in by_frequency(times)} if self.frequency else {}
        if self.frequency is None or (self.is_shared and len(groups) == 1):
            return np.ones(len(codes), bool), times[codes]
        if "date" in groups and self.frequency not in groups:
            # A spreadsheet turns 2020-01 into a date.
            groups.setdefault(_spacing(groups["date"][1]), groups["date"])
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
        packed = [label for label in distinct if self.frequency and re.fullmatch(r"\d{4}\.?\d\d?", label)]
        if self.date_format is None and 0 < len(packed) < len(distinct):
            # Read together, 2020 would be a mistyped month among 202001 and 202002.
            periods = as_times(pd.Index(packed, name=distinct.name))
            spelled = dict(zip(packed, periods.astype(str), strict=True))
            distinct = distinct.map(lambda label: spelled.get(label, label))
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
