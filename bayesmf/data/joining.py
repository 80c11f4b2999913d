"""From cells to a panel: one part as it is, or several joined by their labels."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import Cells, check_names
from bayesmf.data.checks import describe_cell
from bayesmf.data.common_axis import Placed, common_axis
from bayesmf.data.dates import as_times
from bayesmf.data.messages import show
from bayesmf.data.missing_codes import warn_about_codes
from bayesmf.data.parts import observed_series
from bayesmf.data.suspicions import warn_about_fine_series
from bayesmf.data.time import regular_time

# Two programs may round the last digits of one number differently.
_SAME = 1e-12


def join(parts: Sequence[Cells]) -> xr.DataArray:
    """The panel of `parts`, each of one frequency. The first gives it its names."""
    first = parts[0]
    check_names(first.dims)
    panel = _regular_panel(first) if len(parts) == 1 else _joined_panel(parts)
    if all(part.source == first.source for part in parts):
        panel.name, panel.attrs = first.name, copy.deepcopy(first.attrs)
    warn_about_codes(panel)
    return panel


def _regular_panel(cells: Cells) -> xr.DataArray:
    times, rows, cols = cells.labels
    values = cells.values
    axis, positions = regular_time(as_times(times), values.shape[1:])
    if not np.array_equal(positions, np.arange(len(axis))):
        values = np.full((len(axis), len(rows), len(cols)), np.nan)
        values[positions] = cells.values
    return _labelled(values, cells.dims, (axis, rows, cols))


def _labelled(values: np.ndarray, dims: Sequence[Hashable], axes: Sequence[pd.Index]) -> xr.DataArray:
    coords = {dim: labels.rename(dim) for dim, labels in zip(dims, axes, strict=True)}
    return xr.DataArray(values, dims=dims, coords=coords)


def _joined_panel(parts: Sequence[Cells]) -> xr.DataArray:
    dims = parts[0].dims
    parts = [_facing(part, dims) for part in parts]
    rows, at_rows = _union([part.labels[1] for part in parts])
    cols, at_cols = _union([part.labels[2] for part in parts])
    axis, placed = common_axis(parts, (len(rows), len(cols)))
    panel = _labelled(np.full((len(axis), len(rows), len(cols)), np.nan), dims, (axis, rows, cols))
    fill(panel, placed, at_rows, at_cols)
    check_coarser(panel, placed, at_rows, at_cols)
    return panel


def _facing(part: Cells, dims: Sequence[Hashable]) -> Cells:
    """`part` with rows and columns exchanged, if their names say that it has them the other way round."""
    if part.dims[1] != dims[2] and part.dims[2] != dims[1]:
        return part
    times, rows, cols = part.labels
    return replace(part, values=part.values.swapaxes(1, 2), dims=dims, labels=[times, cols, rows])


def _union(indexes: list[pd.Index]) -> tuple[pd.Index, list[np.ndarray]]:
    """The distinct labels in order of first appearance, and each index's positions among them."""
    if len({index.inferred_type == "string" for index in indexes}) > 1:
        # One file's codes may all be numbers, while another has the same ones among words.
        texts = [pd.Index(list(map(str, index)), dtype=object) for index in indexes]
        indexes = texts if all(index.is_unique for index in texts) else indexes
    union = indexes[0].append(indexes[1:]).unique()
    return union, [union.get_indexer(index) for index in indexes]


def fill(
    panel: xr.DataArray, placed: Sequence[Placed], rows: Sequence[np.ndarray], cols: Sequence[np.ndarray]
) -> None:
    """Write each part into the empty `panel`, at its `rows` and `cols`. Parts may overlap where they agree."""
    values = panel.data
    axes = [(own.last, i, j) for own, i, j in zip(placed, rows, cols, strict=True)]
    for own, at in zip(placed, axes, strict=True):
        old, new = values[np.ix_(*at)], own.cells.values
        for clash in np.argwhere(np.abs(old - new) > _SAME * np.abs(new)):
            cell = [axis[k] for axis, k in zip(at, clash, strict=True)]
            given = (_given(other.cells, where, cell) for other, where in zip(placed, axes, strict=True))
            raise ValueError(
                f"The cell {describe_cell(panel, cell)} is given twice: {next(filter(None, given))}, and "
                f"{_given(own.cells, at, cell)}. Remove one of the two or, if they are different series, "
                "give them different labels."
            )
        values[np.ix_(*at)] = np.where(np.isnan(old), new, old)


def _given(cells: Cells, axes: Sequence[np.ndarray], cell: Sequence[int]) -> str:
    """What `cells` say of the panel's `cell`, if anything."""
    at = [np.flatnonzero(axis == k) for axis, k in zip(axes, cell, strict=True)]
    for value in cells.values[np.ix_(*at)].ravel():
        if not np.isnan(value):
            return f"{cells.source} has {value:.15g} for {show(cells.labels[0][at[0][0]])}"
    return ""


def check_coarser(
    panel: xr.DataArray, placed: Sequence[Placed], rows: Sequence[np.ndarray], cols: Sequence[np.ndarray]
) -> None:
    """Warn of coarser values for a series that `panel` has at its own frequency."""
    for own, at_rows, at_cols in zip(placed, rows, cols, strict=True):
        if own.is_coarser:
            i, j = np.nonzero(observed_series(own.cells))
            warn_about_fine_series(panel, np.column_stack([at_rows[i], at_cols[j]]), own.cells.labels[0][0])
