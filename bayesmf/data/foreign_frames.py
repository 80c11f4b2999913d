"""Frames of other libraries, such as Polars and PyArrow, as pandas ones."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_OWN = np.ndarray | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | int | float | None


def to_pandas(data: Any) -> Any:
    """`data` with such a frame or series, eager or lazy, alone or in a list, converted. All else is left as it is."""
    if isinstance(data, list | tuple):
        return [item if isinstance(item, list | tuple) else to_pandas(item) for item in data]
    if isinstance(data, _OWN):
        return data
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        frame = frame.to_frame()
    elif isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif frame is data and hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        frame = nw.from_arrow(data, backend="pyarrow")
    if not isinstance(frame, nw.DataFrame):
        return data
    for name in (name for name, dtype in frame.schema.items() if dtype in (nw.Int128, nw.UInt128)):
        # Arrow has no such integers. As text, those that 64 bits cannot hold keep all their digits.
        is_small = max(abs(frame[name].min() or 0), abs(frame[name].max() or 0)) < 2**63
        frame = frame.with_columns(frame[name].cast(nw.Int64 if is_small else nw.String))
    return frame.to_pandas()
