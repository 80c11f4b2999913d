"""Years that straddle two calendar years, such as 2004-05.

They stay text, in their owner's spelling. A label does not say in which month its year begins, so no period is right.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

_LABEL = re.compile(r"(FY ?)?(\d{4})([-/])(\d\d|\d{4})")


@dataclass(frozen=True)
class FiscalSpelling:
    """What stands before the first year, what between the two, and how many digits the second has."""

    prefix: str = ""
    mark: str = "-"
    digits: int = 2

    @classmethod
    def of(cls, times: pd.Index) -> "FiscalSpelling":
        match = _LABEL.fullmatch(times[0])
        assert match is not None
        return cls(match[1] or "", match[3], len(match[4]))

    def labels(self, years: np.ndarray) -> pd.Index:
        """The labels of the fiscal years that begin in `years`."""
        ends = (f"{year + 1:04d}"[-self.digits :] for year in years)
        texts = [f"{self.prefix}{year:04d}{self.mark}{end}" for year, end in zip(years, ends, strict=True)]
        return pd.Index(texts, dtype=object)


def are_fiscal(times: pd.Index) -> bool:
    """Whether times that have been read are fiscal years."""
    return len(times) > 0 and isinstance(times[0], str) and _LABEL.fullmatch(times[0]) is not None


def first_years(times: pd.Index) -> np.ndarray:
    return np.array([int(label.lstrip("FY ")[:4]) for label in times], np.int64)
