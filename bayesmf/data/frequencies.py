"""Time labels of several frequencies side by side, such as 2020-01 and 2020Q1."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesmf.data.dates import as_times
from bayesmf.data.fiscal import are_fiscal
from bayesmf.data.messages import show
from bayesmf.data.spelling.forms import match_time
from bayesmf.data.types import Times

# Periods of these frequencies print as the text that means the same.
_KINDS = {"Y-DEC": "number", "Q-DEC": "quarter", "M": "month", "D": "date"}


def as_mixed_times(labels: Times, *, dayfirst: bool | None = None, like: pd.Index | None = None) -> pd.Index:
    """As `as_times`, but several frequencies give an index of objects, with one spelling for each time.

    Half-years stay text, since the quarters that `as_times` makes of them no longer show their length.
    """
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    groups = _groups(index)
    if len(groups) == 1:
        return _parse(index, next(iter(groups)), dayfirst, like)
    times = np.empty(len(index), object)
    for kind, at in groups.items():
        own = _parse(pd.Index(list(index[at])), kind, dayfirst, like)
        other = next(others[0] for others in groups.values() if others is not at)
        if are_fiscal(own):
            raise ValueError(
                f"The times mix frequencies: {show(index[other])} stands beside the fiscal year {show(own[0])}, "
                "whose months are not known. Correct it, or label each fiscal year by its last month or quarter."
            )
        if own.dtype.kind in "ifm" and not are_years(own):
            odd = next((k for k, time in zip(at, own, strict=True) if not are_years(pd.Index([time]))), at[0])
            raise ValueError(
                f"The times mix frequencies: {show(index[other])} stands beside {show(index[odd])}, which is "
                "neither a year nor a date. Correct it."
            )
        times[at] = list(own)
    return pd.Index(times, dtype=object, name=index.name)


def by_frequency(times: pd.Index) -> list[tuple[np.ndarray, pd.Index]]:
    """For each frequency in a result of `as_mixed_times`, its positions and its labels."""
    groups = _groups(times)
    if len(groups) == 1:
        return [(np.arange(len(times)), times)]
    return [(at, _parse(pd.Index(list(times[at])), kind, None, None)) for kind, at in groups.items()]


def are_years(times: pd.Index) -> bool:
    return bool(times.dtype.kind == "i" and times.min() >= 1000 and times.max() <= 9999)


def stated_periods(times: pd.Index) -> pd.PeriodIndex | None:
    """The periods that labels of one frequency name. Timestamps, plain numbers and fiscal years name none."""
    if isinstance(times, pd.PeriodIndex):
        return times
    if are_years(times):
        return pd.PeriodIndex.from_ordinals(times - 1970, freq="Y")
    if times.dtype == object and not are_fiscal(times):
        return pd.PeriodIndex.from_ordinals(as_times(times).asi8, freq="2Q")
    return None


def _groups(index: pd.Index) -> dict[str, np.ndarray]:
    """The positions of each kind of label. Unreadable ones leave one group, for `as_times` to refuse."""
    whole = {"": np.arange(len(index))}
    if index.dtype.kind not in "OU" or isinstance(index, pd.PeriodIndex | pd.MultiIndex) or index.hasnans:
        return whole
    kinds = np.array([_kind(label) for label in index], dtype=object)
    if not len(kinds) or "" in kinds:
        return whole
    return {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds)}


def _kind(label: Hashable) -> str:
    if isinstance(label, pd.Period):
        return _KINDS.get(label.freqstr, label.freqstr)
    match = match_time(str(label))
    return match[0] if match else ""


def _parse(labels: pd.Index, kind: str, dayfirst: bool | None, like: pd.Index | None) -> pd.Index:
    times = as_times(labels, dayfirst=dayfirst, like=like)
    if kind == "half-year":
        return pd.Index(
            [f"{time.year}-S{(time.quarter + 1) // 2}" for time in times], object, name=times.name
        )
    return times
