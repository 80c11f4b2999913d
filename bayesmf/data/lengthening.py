"""Adding empty periods to the end of a panel, for forecasts to fill."""

import numpy as np
import xarray as xr

from bayesmf.data.time import extend_time


def lengthen(y: xr.DataArray, horizon: int) -> xr.DataArray:
    """The panel with `horizon` empty periods after its end."""
    times = y.get_index(y.dims[0])
    values = np.concatenate([y.to_numpy(), np.full((horizon, *y.shape[1:]), np.nan)])
    axes = [times.append(extend_time(times, horizon)) if horizon else times, *map(y.get_index, y.dims[1:])]
    return xr.DataArray(values, dict(zip(y.dims, axes, strict=True)), y.dims)
