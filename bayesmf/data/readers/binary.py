"""Parquet and NetCDF files, whose values and labels already have types."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES
from bayesmf.data.messages import show
from bayesmf.data.panel import as_panel
from bayesmf.data.readers.columns import as_labels, select_lines
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.layouts import to_panel
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.sources import check_file_size
from bayesmf.data.readers.tables import Table


def read_parquet(content: bytes, request: Request, where: Mapping[str, Any]) -> xr.DataArray:
    """A Parquet file in any of the layouts of a text file, or as pandas saved it with a MultiIndex header."""
    from pyarrow import ArrowException, parquet  # slow to import, and most users never need it

    try:
        metadata = parquet.read_metadata(io.BytesIO(content))
        check_file_size(metadata.num_rows * metadata.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
    except (ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short ({error}). Get a new copy.") from error
    if isinstance(frame.columns, pd.MultiIndex):
        return _labelled_panel(frame, request, where)
    has_keys = any(frame.index.names) or frame.index.dtype.kind != "i"
    frame = frame.reset_index(drop=not has_keys)
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return to_panel(select_lines(Table([as_text(name) for name in frame], cells), where), request)


def read_netcdf(content: bytes, request: Request, where: Mapping[str, Any]) -> xr.DataArray:
    """A NetCDF variable; `where` selects along dimensions, and so can remove a fourth."""
    try:
        dataset = xr.open_dataset(
            io.BytesIO(content), engine="scipy" if content[:3] == b"CDF" else "h5netcdf"
        )
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The NetCDF file is damaged or cut short ({error}). Get a new copy.") from error
    with dataset:
        texts = {dim: index for dim, index in dataset.indexes.items() if index.inferred_type == "bytes"}
        decoded = dataset.assign_coords({dim: [x.decode() for x in index] for dim, index in texts.items()})
        return _labelled_panel(decoded, request, where)


def _labelled_panel(
    data: xr.Dataset | pd.DataFrame, request: Request, where: Mapping[str, Any]
) -> xr.DataArray:
    if request.split is not None or any(len(request.names[role]) > 1 for role in ROLES):
        raise ValueError("This file has its own dimensions. Give one name for each, and leave out split=.")
    if where and isinstance(data, pd.DataFrame):
        raise ValueError(
            "where= does not apply to a MultiIndex header. Read the panel, then use its sel method."
        )
    for dim, wanted in where.items():
        try:
            data = data.sel({dim: wanted})
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"where= asks for {show(wanted)} in {show(dim)}, which the file lacks."
            ) from error
    names = {role: next(iter(request.names[role]), None) for role in ROLES}
    panel = as_panel(data, **names, value=request.names["value"] or None, na_values=request.na_values)
    if not request.rename:
        return panel
    renamed = {dim: as_labels(panel[dim].to_numpy(), request.rename) for dim in panel.dims[1:]}
    return as_panel(panel.assign_coords(renamed))
