"""Checks of plain arguments. Each error names the argument and what is allowed."""

import sys
from collections.abc import Collection
from numbers import Integral
from typing import TypeGuard


def is_count(value: object, least: int) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def check_count(name: str, value: object, low: int, high: int | None = None, why: str = "") -> int:
    """Return `value` as an int in [low, high]; `why` says where the upper limit comes from."""
    if high is not None and high < low:
        raise ValueError(f"{name} must be at least {low}, but y is too small to allow that{why}.")
    if not is_count(value, low) or (high is not None and value > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high}{why}"
        raise ValueError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def is_lazy(y: object) -> bool:
    """Whether it is a Dask array, or an xarray object that holds one."""
    dask = sys.modules.get("dask")
    return bool(dask and dask.is_dask_collection(y) and hasattr(y, "chunks"))


def check_client(client: object) -> None:
    # Dask is optional, and whoever holds a client has imported it.
    distributed = sys.modules.get("distributed")
    if client is not None and not (distributed and isinstance(client, distributed.Client)):
        raise TypeError(
            f"client must be a dask.distributed.Client or None, not {type(client).__name__}. Install "
            'the "distributed" extra, and pass Client(cluster) or Client(address).'
        )
