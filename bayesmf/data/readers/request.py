"""What the caller of `read_panel` says about a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.data.dates import as_times, match_time
from bayesmf.data.frequencies import as_mixed_times
from bayesmf.data.messages import show, warn
from bayesmf.data.readers.splitting import Split


@dataclass(frozen=True)
class Request:
    """The arguments of `read_panel` that say what a table means."""

    names: Mapping[str, list[str]]  # the columns given for "time", "row", "col" and "value"
    split: Split | None
    rename: Mapping[Any, Any]
    na_values: Any
    decimal: str | None
    dayfirst: bool | None
    date_format: str | None

    def dim(self, role: str) -> str:
        """The dimension's name, in the caller's spelling so that the header's case does not matter."""
        return "_".join(map(str, self.names[role])) or role

    def times(self, labels: Sequence[str] | np.ndarray) -> pd.Index:
        """Parse time labels, each distinct one once."""
        codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
        if self.date_format == "excel":
            serials = pd.to_numeric(distinct, errors="coerce")
            if (invalid := ~((serials > 60) & (serials < 100_000))).any():
                raise ValueError(f"The time {show(distinct[invalid][0])} does not fit date_format='excel'.")
            return pd.to_datetime(serials, unit="D", origin="1899-12-30").round("s")[codes]
        if self.date_format is None:
            times = as_mixed_times(pd.Index(distinct), dayfirst=self.dayfirst)
        else:
            times = as_times(pd.Index(distinct), date_format=self.date_format)
        if times.dtype.kind in "if" and times.min() > 10_000 and times.max() < 60_000:
            warn(
                f"Times such as {times[0]} are read as plain numbers. If they are a spreadsheet's dates, "
                "pass date_format='excel'."
            )
        return times[codes]

    def is_time(self, text: str) -> bool:
        """Whether a header cell is a period."""
        if self.date_format in (None, "excel"):
            return match_time(text) is not None
        return pd.notna(pd.to_datetime(text, format=self.date_format, errors="coerce"))
