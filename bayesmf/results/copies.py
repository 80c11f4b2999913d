"""Keeping what a fit or a prediction holds apart from what its user holds.

Copies serve better than read-only arrays: a program may go on editing what it was handed, and names, labels and dicts
are covered too.
"""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

Class = TypeVar("Class", bound=type)


def detached(value: Any) -> Any:
    """An equal value that shares nothing with this one."""
    if not isinstance(value, pd.DataFrame):
        return copy.deepcopy(value)
    # pandas' own copy shares the labels. It also changes the order in memory, and so the last bit of a sum.
    are_floats = (value.dtypes == np.float64).all()
    own = pd.DataFrame(value.to_numpy(float).copy("K"), copy=False) if are_floats else value.copy()
    own.index, own.columns = value.index.copy(deep=True), value.columns.copy(deep=True)
    return own


def copying(*names: str) -> Callable[[Class], Class]:
    """Make these attributes of a class keep a copy of what they are given, and give a copy of what they keep."""

    def attribute(name: str) -> property:
        def keep(owner: object, value: Any) -> None:
            vars(owner)[name] = detached(value)

        return property(lambda owner: detached(vars(owner)[name]), keep)

    def decorate(kind: Class) -> Class:
        for name in names:
            setattr(kind, name, attribute(name))
        return kind

    return decorate
