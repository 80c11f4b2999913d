"""Longer periods and growth rates: what combines a series' values over time.

Each has ``times``, the labels of its whole result from the panel's beginning. The result from position ``start`` on
``needs`` the values from some position on, and ``apply`` takes those, with time as their first axis.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_count
from bayesmf.data.frequencies import are_years
from bayesmf.data.grid import Grid
from bayesmf.data.messages import show


class Growth(NamedTuple):
    times: pd.Index
    lag: int

    def needs(self, start: int) -> int:
        return max(start - self.lag, 0)

    def apply(self, values: np.ndarray, start: int) -> np.ndarray:
        unseen = np.full((max(self.lag - start, 0), *values.shape[1:]), np.nan)
        padded = np.concatenate([unseen, values])
        now, base = padded[self.lag :], padded[: -self.lag]
        # One NaN from 0 / 0 among the draws of a count would spoil its quantiles. An infinite draw does not.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(now == base, 0.0, now / base - 1)


class LongerPeriods(NamedTuple):
    """Only whole ones: a sum over part of a year would be taken for the year's."""

    times: pd.Index
    edges: np.ndarray  # where each begins among the short periods, and where the last ends
    average: bool = False

    @classmethod
    def of(cls, times: pd.Index, rule: str | int, first: int = 0) -> "LongerPeriods":
        """By the calendar; or of so many periods each, of which one begins at position ``first``."""
        if isinstance(rule, str):
            return cls(*_by_calendar(times, rule))
        length = check_count("resample's number of periods", rule, 1)
        edges = np.arange(first % length, len(times) + 1, length)
        return cls(times[edges[:-1]], edges)

    def first_after(self, position: int) -> int:
        """The first that holds a short period from this position on."""
        return int(np.searchsorted(self.edges[1:], position, "right"))

    def needs(self, start: int) -> int:
        return int(self.edges[start])

    def apply(self, values: np.ndarray, start: int) -> np.ndarray:
        edges = self.edges[start:] - self.edges[start]
        edges = edges[edges <= len(values)]
        sums = np.add.reduceat(values[: edges[-1]], edges[:-1])
        return (sums.T / np.diff(edges)).T if self.average else sums


def _by_calendar(times: pd.Index, rule: str) -> tuple[pd.Index, np.ndarray]:
    try:  # pandas spells the years of dates "YE" or "YS", and those of periods "Y"
        frequency = pd.Period("2000", re.sub(r"(?<=[YQM])(E|S$)", "", rule)).freq
    except ValueError:
        raise ValueError(
            f"resample takes a pandas frequency such as 'Y', 'Q', 'M', 'W' or 'Y-JUN', or a whole number of periods, "
            f"not {rule!r}."
        ) from None
    if not (are_years(times) or isinstance(times, pd.PeriodIndex | pd.DatetimeIndex)):
        raise ValueError(
            f"resample cannot place times such as {show(times[0])} on the calendar. In place of {rule!r}, give the "
            "number of periods that go together, such as 4."
        )
    # One more label at each end shows whether the first and the last are whole.
    around = Grid.of(times).labels(np.arange(-1, len(times) + 1))
    if isinstance(around, pd.DatetimeIndex):
        around = around.tz_localize(None).to_period(frequency.base)
    elif are_years(times):
        around = pd.PeriodIndex.from_ordinals(around - 1970, freq="Y")
    ordinals = around.asfreq(frequency.base).asi8 // frequency.n
    if (steps := np.diff(ordinals)).min() > 0 and np.median(steps) > 1:
        raise ValueError(
            f"resample joins periods, but {rule!r} is shorter than the step from {show(times[0])} to the next time. "
            "Give a longer one."
        )
    edges = np.flatnonzero(steps)
    labels = pd.PeriodIndex.from_ordinals(ordinals[edges[:-1] + 1] * frequency.n, freq=frequency.base)
    return labels.year.astype(times.dtype) if are_years(times) else labels, edges
