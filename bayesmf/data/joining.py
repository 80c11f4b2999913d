"""From cells to a panel: one part as it is, or several joined by their labels."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import Cells, check_names, labelled
from bayesmf.data.checks import describe_cell
from bayesmf.data.common_axis import Bounds, common_axis
from bayesmf.data.dates import as_times
from bayesmf.data.messages import show
from bayesmf.data.missing_codes import warn_about_codes
from bayesmf.data.suspicions import warn_about_fine_series
from bayesmf.data.time import regular_time

# Two programs may round the last digits of one number differently.
_SAME = 1e-12


class Placed(NamedTuple):
    """Cells, and where their times, rows and columns lie in a panel."""

    cells: Cells
    bounds: Bounds
    rows: np.ndarray
    cols: np.ndarray

    @property
    def at(self) -> tuple[np.ndarray, ...]:
        return self.bounds[1], self.rows, self.cols

    def says(self, cell: Sequence[int]) -> str:
        """What the cells say of the panel's `cell`, if anything."""
        at = [np.flatnonzero(axis == k) for axis, k in zip(self.at, cell, strict=True)]
        for value in self.cells.values[np.ix_(*at)].ravel():
            if not np.isnan(value):
                return f"{self.cells.source} has {value:.15g} for {show(self.cells.labels[0][at[0][0]])}"
        return ""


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
    return labelled(values, cells.dims, (axis, rows, cols))


def _joined_panel(parts: Sequence[Cells]) -> xr.DataArray:
    dims = parts[0].dims
    parts = [_facing(part, dims) for part in parts]
    (rows, at_rows), (cols, at_cols) = (_union([part.labels[k] for part in parts]) for k in (1, 2))
    axis, bounds = common_axis(parts, (len(rows), len(cols)))
    return filled(dims, (axis, rows, cols), list(map(Placed, parts, bounds, at_rows, at_cols)))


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


def filled(
    dims: Sequence[Hashable], axes: Sequence[pd.Index], parts: list[Placed], like: xr.DataArray | None = None
) -> xr.DataArray:
    """The panel that holds `parts`, which may overlap where they agree. `like` has the earlier values, if any."""
    panel = labelled(values := np.full([len(axis) for axis in axes], np.nan), dims, axes)
    for own in parts:
        old, new = values[np.ix_(*own.at)], own.cells.values
        for clash in np.argwhere(np.abs(old - new) > _SAME * np.abs(new)):
            cell = [axis[k] for axis, k in zip(own.at, clash, strict=True)]
            earlier = next(filter(None, (other.says(cell) for other in parts)))
            raise ValueError(
                f"The cell {describe_cell(panel, cell)} is given twice: {earlier}, and {own.says(cell)}. "
                "Remove one of the two or, if they are different series, give them different labels."
            )
        values[np.ix_(*own.at)] = np.where(np.isnan(old), new, old)
    for own in (own for own in parts if np.less(*own.bounds).any()):
        i, j = np.nonzero(own.cells.observed)
        warn_about_fine_series(
            panel if like is None else like, own.rows[i], own.cols[j], own.cells.labels[0][0]
        )
    return panel
