"""Parquet and NetCDF files, whose values and labels already have types."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES, Cells
from bayesmf.data.checks import check_labels
from bayesmf.data.messages import show
from bayesmf.data.panel import parts_of
from bayesmf.data.readers.columns import as_labels
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.sources import check_file_size
from bayesmf.data.readers.tables import Table


def open_parquet(content: bytes) -> Table | pd.DataFrame:
    """A Parquet file as a table like a text file's, or as the frame that pandas saved with a MultiIndex header."""
    from pyarrow import ArrowException, parquet  # slow to import, and most users never need it

    try:
        metadata = parquet.read_metadata(io.BytesIO(content))
        check_file_size(metadata.num_rows * metadata.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
    except (ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short ({error}). Get a new copy.") from error
    if isinstance(frame.columns, pd.MultiIndex):
        return frame
    has_keys = any(frame.index.names) or frame.index.dtype.kind != "i"
    frame = frame.reset_index(drop=not has_keys)
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Table([as_text(name) for name in frame], cells)


@contextmanager
def open_netcdf(content: bytes) -> Iterator[xr.Dataset]:
    """A NetCDF file's variables, which are read only when they are used."""
    try:
        dataset = xr.open_dataset(
            io.BytesIO(content), engine="scipy" if content[:3] == b"CDF" else "h5netcdf"
        )
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The NetCDF file is damaged or cut short ({error}). Get a new copy.") from error
    with dataset:
        texts = {dim: index for dim, index in dataset.indexes.items() if index.inferred_type == "bytes"}
        yield dataset.assign_coords({dim: [x.decode() for x in index] for dim, index in texts.items()})


def labelled_parts(
    data: xr.Dataset | pd.DataFrame, request: Request, where: Mapping[str, Any]
) -> list[Cells]:
    """The cells of data with dimensions; `where` selects along these, and so can remove a fourth."""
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
    names = [next(iter(request.names[role]), None) for role in ROLES]
    parts = parts_of(data, names, request.names["value"] or None, request.na_values)
    if not request.rename:
        return parts
    renamed = [as_labels(labels.to_numpy(), request.rename) for labels in parts[0].labels[1:]]
    for name, labels in zip(parts[0].dims[1:], renamed, strict=True):
        check_labels(labels, name)
    return [replace(part, labels=[part.labels[0], *renamed]) for part in parts]
