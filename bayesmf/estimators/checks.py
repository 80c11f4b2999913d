"""Checks of arguments. Each error names the argument and the range allowed."""

from numbers import Real

import numpy as np

from bayesmf.data.arguments import check_count, is_count

Pair = tuple[int, int]


def check_pair(name: str, value: object, limits: tuple[int, ...], low: int = 1) -> Pair:
    """Return `value` as a (rows, columns) pair of ints, each from `low` to its limit."""
    items = list(value) if np.iterable(value) else []
    if len(items) != 2 or not all(
        is_count(item, low) and item <= limit for item, limit in zip(items, limits, strict=True)
    ):
        raise ValueError(
            f"{name} must be a pair of integers, the first from {low} to {limits[0]} "
            f"and the second from {low} to {limits[1]}; got {value!r}."
        )
    return int(items[0]), int(items[1])


def check_ranks(name: str, value: object, shape: tuple[int, ...]) -> Pair:
    """Ranks are bounded by their own side, and by the number of vectors observed along it."""
    periods, rows, cols = shape
    return check_pair(name, value, (min(rows, periods * cols), min(cols, periods * rows)))


def check_between(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number strictly between {low} and {high}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_alpha(alpha: object) -> None:
    if not isinstance(alpha, Real) or not -1 <= float(alpha) < np.inf:
        raise ValueError(f"alpha must be a finite number of at least -1; got {alpha!r}.")


def check_lags(lags: object, periods: int) -> int:
    return check_count("lags", lags, 1, periods - 2, f" (y has {periods} periods)")
