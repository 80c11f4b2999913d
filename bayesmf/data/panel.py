"""`as_panel`: the one door through which data enter."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import (
    ROLES,
    Cells,
    cells_from_array,
    cells_from_dataarray,
    order_dims,
    select_variable,
)
from bayesmf.data.checks import warn_about_codes
from bayesmf.data.frames import cells_from_frame
from bayesmf.data.messages import show
from bayesmf.data.time import regular_time


def as_panel(
    data: Any,
    *,
    time: Hashable | None = None,
    row: Hashable | None = None,
    col: Hashable | None = None,
    value: Hashable | list[Any] | None = None,
    na_values: Any = None,
) -> xr.DataArray:
    """Make a panel: a float64 DataArray over (time, row, col), with NaN for missing cells.

    The result is a copy that keeps the dimensions' names and labels. Its time axis is sorted and regular:
    absent periods are inserted as missing.

    Parameters
    ----------
    data
        A (time, row, col) array or masked array, a DataArray or Dataset, or a DataFrame or Series that is
        long, wide, or has a MultiIndex on its index or columns.
    time, row, col
        Which dimension, column or index level plays each part. Those left out are taken in order, except
        that dates are the time. For a bare array, or the header of a wide frame, the name to give it.
    value
        The column or variable that holds the numbers, or a list of them in a wide frame.
    na_values
        One or several codes that stand for a missing value, such as ``-99.99`` or ``"n/a"``.
    """
    names = (time, row, col)
    _check_names(names)
    if isinstance(data, xr.Dataset):
        data, value = select_variable(data, value, col), None
    if isinstance(data, pd.DataFrame | pd.Series):
        panel = _regular_panel(cells_from_frame(data, names, value, na_values))
    elif value is not None:
        raise ValueError(
            "value= picks a column of a DataFrame or a variable of a Dataset. Leave it out here."
        )
    elif isinstance(data, xr.DataArray):
        data = order_dims(data, names)
        panel = _regular_panel(cells_from_dataarray(data, na_values)).rename(data.name)
        panel.attrs = copy.deepcopy(data.attrs)
    else:
        panel = _regular_panel(cells_from_array(data, names, na_values))
    warn_about_codes(panel)
    return panel


def _check_names(names: Sequence[Any]) -> None:
    for k, (role, name) in enumerate(zip(ROLES, names, strict=True)):
        if not isinstance(name, Hashable):
            raise TypeError(
                f"{role}= takes a name, not a {type(name).__name__}. To label an array, make it a DataArray."
            )
        if name is not None and name in names[:k]:
            raise ValueError(f"time, row and col need three different names, but {show(name)} is used twice.")


def _regular_panel(cells: Cells) -> xr.DataArray:
    _check_names(cells.dims)
    times, rows, cols = cells.labels
    values = cells.values
    axis, positions = regular_time(times, values.shape[1:])
    if not np.array_equal(positions, np.arange(len(axis))):
        values = np.full((len(axis), len(rows), len(cols)), np.nan)
        values[positions] = cells.values
    coords = {dim: labels.rename(dim) for dim, labels in zip(cells.dims, (axis, rows, cols), strict=True)}
    return xr.DataArray(values, dims=cells.dims, coords=coords)
