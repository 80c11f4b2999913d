"""Regressors that differ by row, by column or by series.

They travel in the same frame as those that all series share, after them. Each has a column for each label, with a name
such as ``price[store='B', item='milk']``, so the frame says what it holds, and an error about it names the cell.
"""

from collections.abc import Hashable, Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES, holds_dates
from bayesmf.data.foreign_frames import to_pandas
from bayesmf.data.labels import find_labels
from bayesmf.data.messages import show, show_some


def suffixes(y: xr.DataArray) -> dict[tuple[bool, bool], np.ndarray]:
    """By whether a regressor differs by row and by column: the ends of its columns' names, as a table of series."""

    def keys(dim: Hashable) -> np.ndarray:
        labels = (repr(str(label)) if isinstance(label, str) else label for label in y.get_index(dim))
        return np.array([f"{dim}={label}" for label in labels], object)

    rows, cols = keys(y.dims[1])[:, None], keys(y.dims[2])[None]
    tables = {(True, False): rows, (False, True): cols, (True, True): rows + ", " + cols}
    return {sides: "[" + table + "]" for sides, table in tables.items()}


def series_columns(columns: Iterable[str], y: xr.DataArray) -> dict[str, np.ndarray]:
    """For each regressor among these columns that differs by series, its columns' names as a table (row, col)."""
    columns, found = dict.fromkeys(columns), {}
    if not any(column.endswith("]") for column in columns):
        return {}
    tables = suffixes(y).values()
    for column, table in product(columns, tables):
        if column.endswith(table[0, 0]):
            name = column.removesuffix(table[0, 0])
            found[name] = np.broadcast_to(name + table, y.shape[1:])
            for absent in (own for own in found[name].flat if own not in columns):
                raise ValueError(
                    f"exog lacks {absent!r}. Give {name!r} for every label, in an xarray Dataset."
                )
    return found


def shared(exog: pd.DataFrame, y: xr.DataArray) -> pd.DataFrame:
    """The regressors that all series share."""
    own = [name for table in series_columns(exog.columns, y).values() for name in table.flat]
    return exog.loc[:, ~exog.columns.isin(own)]


def with_new_columns(exog: pd.DataFrame, old: xr.DataArray, y: xr.DataArray) -> pd.DataFrame:
    """The regressors of the ``old`` panel, with empty columns for the rows and columns that ``y`` adds."""
    longer = {own[0, 0]: new for own, new in zip(suffixes(old).values(), suffixes(y).values(), strict=True)}
    firsts = {name: table[0, 0] for name, table in series_columns(exog.columns, old).items()}
    added = [name + own for name, first in firsts.items() for own in longer[first.removeprefix(name)].flat]
    return exog.reindex(columns=list(dict.fromkeys([*exog.columns, *added])))


def before_the_start(columns: pd.Index, y: xr.DataArray) -> np.ndarray:
    """(time, column): where all the series that a column of their own serves have yet to begin."""
    starts, seen = np.zeros(len(columns), int), ~np.isnan(y.to_numpy())
    for table in series_columns(columns, y).values():
        places = columns.get_indexer(table.ravel())
        starts[places] = len(y)
        np.minimum.at(starts, places, np.where(seen.any(0), seen.argmax(0), len(y) - 1).ravel())
    return np.arange(len(y))[:, None] < starts


def widened(exog: Any, y: xr.DataArray, names: tuple[str, ...] | None = None) -> Any:
    """A Dataset, an array with the panel's rows and columns, or another library's frame, as a pandas frame.

    Anything else stays as it is. ``names`` are the regressors that a fit has.
    """
    if isinstance(frame := to_pandas(exog), pd.DataFrame) and frame is not exog:
        return _indexed(frame, y.dims[0], names or ())
    if (variables := _variables(exog, y)) is None:
        return exog
    frames = [_as_columns(str(name), own, y) for name, own in variables.items()]
    return pd.concat(frames, axis=1, sort=True) if frames else None


def variables_for(exog: Any, y: xr.DataArray, side: int, span: slice) -> dict[str, xr.DataArray]:
    """The regressors of some rows or columns, without reading them. It is empty if they are a plain table."""
    dim, found = y.dims[1 + side], {}
    for name, values in (_variables(exog, y) or {}).items():
        values = _with_dims_of(str(name), values, y)
        if dim in values.dims:
            values = values.isel({dim: _positions(str(name), values, y, dim)[span]})
            values = values.assign_coords({dim: y.get_index(dim)[span]})
        found[str(name)] = values
    return found


def _variables(exog: Any, y: xr.DataArray) -> Mapping[Any, xr.DataArray] | None:
    if isinstance(exog, Mapping):
        if not all(isinstance(own, xr.DataArray) for own in exog.values()):
            raise ValueError(
                "A dict of exog must hold xarray DataArrays. For columns of numbers, use a DataFrame."
            )
        return exog
    if isinstance(exog, xr.DataArray):
        return {"x0" if exog.name is None else exog.name: exog} if exog.ndim == 3 else None
    return {"x0": xr.DataArray(exog, dims=y.dims)} if getattr(exog, "shape", ())[1:] == y.shape[1:] else None


def _indexed(frame: pd.DataFrame, time: Hashable, names: tuple[str, ...]) -> pd.DataFrame | np.ndarray:
    """Such a frame has no index, so its times are in a column: that of the panel's name for them, or that of dates."""
    if names == tuple(f"x{k}" for k in range(frame.shape[1])) and set(names) != set(frame):
        return frame.to_numpy()  # the fit has no names to match
    others = [name for name in frame if name not in names and frame.shape[1] > 1]
    dated = [name for name in others if name == time] or [
        name for name in others if holds_dates(pd.Index(frame[name]))
    ]
    frame = frame.set_index(dated[0]) if dated else frame
    is_unnamed = list(frame) in ([""], [f"column_{k}" for k in range(frame.shape[1])])
    return frame.set_axis(range(frame.shape[1]), axis=1) if is_unnamed else frame


def _with_dims_of(name: str, values: xr.DataArray, y: xr.DataArray) -> xr.DataArray:
    roles = {role: dim for role, dim in zip(ROLES, y.dims, strict=True) if role not in y.dims}
    values = values.rename({role: dim for role, dim in roles.items() if role in values.dims})
    if y.dims[0] not in values.dims or not set(values.dims) <= set(y.dims):
        raise ValueError(
            f"exog {name!r} has the dimensions ({show_some(values.dims)}). It needs {show(y.dims[0])}, and may have "
            f"{show(y.dims[1])} and {show(y.dims[2])} too. Rename them, or make each regressor a variable of a Dataset."
        )
    return values


def _as_columns(name: str, values: xr.DataArray, y: xr.DataArray) -> pd.DataFrame:
    values = _with_dims_of(name, values, y)
    sides, times = tuple(dim in values.dims for dim in y.dims[1:]), values.get_index(y.dims[0])
    values = values.transpose(*y.dims, missing_dims="ignore")
    values = values.isel({dim: _positions(name, values, y, dim) for dim in values.dims[1:]})
    columns = name + suffixes(y)[sides[0], sides[1]].ravel() if any(sides) else [name]
    return pd.DataFrame(values.to_numpy().reshape(len(times), len(columns)), times, columns)


def _positions(name: str, values: xr.DataArray, y: xr.DataArray, dim: Hashable) -> np.ndarray:
    own, wanted = values.get_index(dim), y.get_index(dim)
    if dim not in values.indexes and len(own) == len(wanted):
        return np.arange(len(own))
    if dim not in values.indexes or own.has_duplicates:
        raise ValueError(f"exog {name!r} needs each label of {show(dim)} once: {show_some(wanted)}.")
    return find_labels(
        own,
        wanted,
        lambda absent: f"exog {name!r} has no values for {dim}={show_some(absent)}. Give it for every label.",
        or_as_text=True,
    )
