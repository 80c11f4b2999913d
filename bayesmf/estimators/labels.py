"""Labels for forecasts."""

import numpy as np
import xarray as xr

from bayesmf.data import extend_time


def label_future(values: np.ndarray, past: xr.DataArray) -> xr.DataArray:
    """`values` under the labels of `past`, on the periods that follow it."""
    time, *others = past.dims
    coords = {dim: past[dim] for dim in others if dim in past.coords}
    future = extend_time(past.indexes[time], len(values)).rename(time)
    return xr.DataArray(values, dims=past.dims, coords={time: future, **coords})
