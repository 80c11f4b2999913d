"""Putting new observations on the axes of an existing panel."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import Cells, cells_from_array, cells_from_dataarray, order_dims, select_variable
from bayesmf.data.checks import warn_about_codes
from bayesmf.data.frames import cells_from_frame
from bayesmf.data.labels import find_labels
from bayesmf.data.messages import show, show_some
from bayesmf.data.time import align_time, check_span, extend_time


def align_panel(new: Any, like: xr.DataArray, *, name: str = "y_new") -> xr.DataArray:
    """Put `new` on the labels of the panel `like`, whose time axis is extended as far as `new` reaches.

    `new` may give any of the cells, in any order; all others are NaN, as `like`'s values are not used.
    Data without time labels are the periods after `like`'s end. Errors call the data `name`.
    """
    cells, labelled = _collect(new, like)
    times, rows, cols = (like.get_index(dim) for dim in like.dims)
    if labelled[0]:
        positions = align_time(cells.labels[0], times, name=name)
    else:
        positions = len(times) + np.arange(len(cells.values))
    at_rows = _positions(cells.labels[1], labelled[1], rows, like.dims[1], name)
    at_cols = _positions(cells.labels[2], labelled[2], cols, like.dims[2], name)

    later = [k for k in np.argsort(positions) if positions[k] >= len(times)]
    reached = np.concatenate([np.arange(len(times)), positions[later]])
    check_span(pd.Index([*times, *cells.labels[0][later]], dtype=object), reached, like.shape[1:])
    axis = times.append(extend_time(times, int(reached[-1]) + 1 - len(times))) if later else times
    values = np.full((len(axis), len(rows), len(cols)), np.nan)
    values[np.ix_(positions, at_rows, at_cols)] = cells.values
    panel = xr.DataArray(values, dims=like.dims, coords=dict(zip(like.dims, (axis, rows, cols), strict=True)))
    warn_about_codes(panel)
    return panel


def _collect(new: Any, like: xr.DataArray) -> tuple[Cells, list[bool]]:
    """The cells of `new`, and for each axis whether it came with labels."""
    if isinstance(new, xr.Dataset):
        new = select_variable(new, None, like.dims[2])
    if isinstance(new, xr.DataArray):
        # Selecting one period, row or column leaves its label behind as a scalar.
        new = new.expand_dims([dim for dim in like.dims if dim in new.coords and new[dim].ndim == 0])
        new = order_dims(new, [dim if dim in new.dims else None for dim in like.dims])
        return cells_from_dataarray(new, None), [dim in new.indexes for dim in new.dims]
    if isinstance(new, pd.DataFrame | pd.Series):
        known = [*new.index.names, *([*new.columns, *new.columns.names] if new.ndim == 2 else [])]
        return cells_from_frame(new, [dim if dim in known else None for dim in like.dims], None, None), [
            True
        ] * 3
    return cells_from_array(new, like.dims, None), [False] * 3


def _positions(labels: pd.Index, labelled: bool, like: pd.Index, dim: Hashable, name: str) -> np.ndarray:
    if not labelled:
        if len(labels) != len(like):
            raise ValueError(
                f"{name} has {len(labels)} unlabelled entries along {show(dim)}, where the panel has "
                f"{len(like)}. Give them all, with NaN for the missing, or label them."
            )
        return np.arange(len(like))
    positions = find_labels(
        like,
        labels,
        lambda absent: (
            f"{name} has labels of {show(dim)} that the panel lacks: {show_some(absent)}. "
            f"Correct or drop them; the panel has {show_some(like)}."
        ),
        or_as_text=True,  # a file gives as text the labels that a frame gave as numbers
    )
    if (repeated := pd.Index(positions).duplicated()).any():
        raise ValueError(f"{name} spells the label {show(labels[repeated][0])} of {show(dim)} in two ways.")
    return positions
