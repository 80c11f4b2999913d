"""Labelled cells, before their time axis is made regular, and how arrays become them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.checks import check_labels, check_size, to_numbers
from bayesmf.data.frequencies import as_mixed_times
from bayesmf.data.messages import show, show_cell, show_some
from bayesmf.data.types import NaValues, ValueNames

ROLES = ("time", "row", "col")


@dataclass(frozen=True)
class Cells:
    """Fresh float64 `values` over distinct (time, row, col) labels; the times may be in any order.

    `name` and `attrs` are a DataArray's. `source` is what messages call the cells, if they are one of several.
    """

    values: np.ndarray
    dims: Sequence[Hashable]
    labels: Sequence[pd.Index]
    name: Hashable | None = None
    attrs: Mapping[Hashable, object] = field(default_factory=dict)
    source: str = ""

    @property
    def observed(self) -> np.ndarray:
        """Which (row, col) have a value."""
        return ~np.isnan(self.values).all(axis=0)


def labelled(values: np.ndarray, dims: Sequence[Hashable], axes: Sequence[pd.Index]) -> xr.DataArray:
    return xr.DataArray(values, {dim: own.rename(dim) for dim, own in zip(dims, axes, strict=True)}, dims)


def plain_labels(labels: pd.Index) -> pd.Index:
    """Row or column labels in a type that xarray and NetCDF both hold."""
    if isinstance(labels, pd.MultiIndex):
        return pd.Index([" / ".join(map(str, parts)) for parts in labels], dtype=object)
    if isinstance(labels.dtype, np.dtype):
        return labels
    plain = np.asarray(labels)
    if plain.dtype.kind == "O":
        return pd.Index([str(x) if isinstance(x, pd.Interval) else x for x in plain], dtype=object)
    return pd.Index(plain)


def assign_roles(wanted: Sequence[Hashable], names: Sequence[Hashable], labels: list[pd.Index]) -> list[int]:
    """Which of three axes is time, row and col: the one `wanted`, else by name, by holding dates, or in order."""
    axes = [None if name is None else names.index(name) for name in wanted]
    for k, role in enumerate(ROLES):
        if axes[k] is None and role in names and names.index(role) not in axes:
            axes[k] = names.index(role)
    if axes[0] is None:
        axes[0] = next((axis for axis in range(3) if axis not in axes and holds_dates(labels[axis])), None)
    free = (axis for axis in range(3) if axis not in axes)
    return [next(free) if axis is None else axis for axis in axes]


def holds_dates(labels: pd.Index) -> bool:
    """Whether the labels are timestamps or periods."""
    kind = labels.inferred_type
    if kind in ("mixed", "mixed-integer"):  # as periods of several frequencies are
        return any(isinstance(label, pd.Period) for label in labels)
    return kind in ("datetime64", "datetime", "date", "period")


def check_names(names: Sequence[object]) -> None:
    """Refuse names for (time, row, col) that cannot be those of three dimensions."""
    for k, (role, name) in enumerate(zip(ROLES, names, strict=True)):
        if not isinstance(name, Hashable):
            raise TypeError(
                f"{role}= takes a name, not a {type(name).__name__}. To label an array, make it a DataArray."
            )
        if name is not None and name in names[:k]:
            raise ValueError(f"time, row and col need three different names, but {show(name)} is used twice.")


def cells_from_array(data: Any, names: Sequence[Hashable | None], na_values: NaValues) -> Cells:
    """From an unlabelled (time, row, col) array, masked or not."""
    if not hasattr(data, "shape"):
        if not isinstance(data, list | tuple):
            hint = (
                " To read a file, use read_panel." if isinstance(data, str) or hasattr(data, "open") else ""
            )
            raise TypeError(
                f"A panel is an array, a DataArray or a DataFrame, not {type(data).__name__}.{hint}"
            )
        data = np.ma.array(data)
    if len(data.shape) != 3:
        raise ValueError(
            f"A panel has three dimensions (time, row, col), but this array has shape {tuple(data.shape)}. "
            "Use y[:, :, None] for a single column, y[None] for a single period, or y.reshape(T, p1, p2)."
        )
    check_size(data.shape)
    dims = [role if name is None else name for role, name in zip(ROLES, names, strict=True)]
    labels = [pd.Index(np.arange(n)) for n in data.shape]
    if isinstance(data, np.ma.MaskedArray):
        # Whatever lies under the mask is not data, and must not trip the checks.
        data = np.where(np.ma.getmaskarray(data), np.nan if data.dtype.kind in "biuf" else None, data.data)  # type: ignore[arg-type]
    return Cells(
        to_numbers(np.asarray(data), na_values, lambda at: show_cell(dims, labels, at)), dims, labels
    )


def order_dims(array: xr.DataArray, names: Sequence[Hashable | None]) -> xr.DataArray:
    """`array` transposed to (time, row, col)."""
    if array.ndim != 3:
        raise ValueError(
            f"A panel has three dimensions (time, row, col), but this DataArray has {array.dims}. "
            "Add one with expand_dims, or remove one with sel."
        )
    if not all(isinstance(dim, str) for dim in array.dims):
        raise TypeError(f"The dimensions' names must be text, unlike {array.dims}. Change them with rename.")
    for role, name in zip(ROLES, names, strict=True):
        if name is not None and name not in array.dims:
            raise ValueError(f"{role}={show(name)} is not among the dimensions {show_some(array.dims)}.")
    axes = assign_roles(names, array.dims, [array.get_index(dim) for dim in array.dims])
    return array.transpose(*(array.dims[axis] for axis in axes))


def cells_from_dataarray(array: xr.DataArray, na_values: NaValues, like: pd.Index | None = None) -> Cells:
    """From a DataArray whose dimensions are in the order (time, row, col), with times meant for the axis `like`."""
    check_size(array.shape)
    times, rows, cols = (array.get_index(dim) for dim in array.dims)
    labels = [as_mixed_times(times, like=like), plain_labels(rows), plain_labels(cols)]
    for dim, axis in zip(array.dims, labels, strict=True):
        check_labels(axis, dim)
    values = to_numbers(array.to_numpy(), na_values, lambda at: show_cell(array.dims, labels, at))
    return Cells(values, array.dims, labels, array.name, array.attrs)


def select_variable(
    dataset: xr.Dataset,
    value: ValueNames,
    col: Hashable | None,
    load: Callable[[xr.DataArray], xr.DataArray] = lambda own: own,
) -> xr.DataArray:
    """The Dataset's three-dimensional variable, or its two-dimensional ones side by side, after `load`."""
    names = list(dataset.data_vars) if value is None else value if isinstance(value, list) else [value]
    if unknown := [name for name in names if name not in dataset.data_vars]:
        raise ValueError(
            f"value={show(unknown[0])} is not among the variables {show_some(dataset.data_vars)}."
        )
    cubes = [name for name in names if dataset[name].ndim == 3]
    if len(cubes) == 1 and (value is None or len(names) == 1):
        return load(dataset[cubes[0]])
    if names and all(dataset[name].ndim == 2 for name in names):
        loaded = dataset[names].assign({name: load(dataset[name]) for name in names})
        return loaded.to_dataarray(col or "variable").transpose(..., col or "variable")
    raise ValueError(
        "Name with value= one variable of three dimensions, or a list of variables of two. "
        f"The variables are: {show_some(dataset.data_vars) or 'none'}."
    )
