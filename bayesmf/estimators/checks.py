"""Checks of arguments. Each error names the argument and the range allowed."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

Pair = tuple[int, int]


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    """Return `value` as an int in [low, high]; `why` says where the upper limit comes from."""
    if high is not None and high < low:
        raise ValueError(f"{name} must be at least {low}, but y is too small to allow that{why}.")
    if not _is_integer(value) or value < low or (high is not None and value > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high}{why}"
        raise ValueError(f"{name} must be an integer {allowed}; got {value!r}.")
    return int(value)


def check_pair(name: str, value: Any, limits: tuple[int, ...], low: int = 1) -> Pair:
    """Return `value` as a (rows, columns) pair of ints, each from `low` to its limit."""
    items = list(value) if np.iterable(value) else []
    if len(items) != 2 or not all(
        _is_integer(item) and low <= item <= limit for item, limit in zip(items, limits, strict=True)
    ):
        raise ValueError(
            f"{name} must be a pair of integers, the first from {low} to {limits[0]} "
            f"and the second from {low} to {limits[1]}; got {value!r}."
        )
    return int(items[0]), int(items[1])


def check_ranks(name: str, value: Any, shape: tuple[int, ...]) -> Pair:
    """Ranks are bounded by their own side, and by the number of vectors observed along it."""
    periods, rows, cols = shape
    return check_pair(name, value, (min(rows, periods * cols), min(cols, periods * rows)))


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number strictly between {low} and {high}; got {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, Real) or not -1 <= float(alpha) < np.inf:
        raise ValueError(f"alpha must be a finite number of at least -1; got {alpha!r}.")


def check_lags(lags: Any, periods: int) -> int:
    return check_count("lags", lags, 1, periods - 2, f" (y has {periods} periods)")
