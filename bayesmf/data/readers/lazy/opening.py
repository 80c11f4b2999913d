"""Which sources can be read in chunks, and with which arguments."""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import xarray as xr

from bayesmf.data.arguments import is_count
from bayesmf.data.readers.lazy.arrays import stored_arrays
from bayesmf.data.readers.lazy.stored import READ_WHOLE, Chunks, chunked_panel
from bayesmf.data.readers.lazy.tables import stored_table
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.sources import first_bytes, format_of, local_path

_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"
_FOR_TABLES = "decimal", "dayfirst", "date_format", "empty_keys"


def lazy_format(path: Path) -> str | None:
    """Whether `path` is "zarr", "netcdf" or "parquet". Any other folder is taken for Parquet."""
    if path.is_dir():
        return "zarr" if any((path / name).exists() for name in _ZARR_MARKS) else "parquet"
    kind = format_of(first_bytes(path)) if path.is_file() else None  # looking into a pipe would use it up
    return kind if kind in ("netcdf", "parquet") else None


def open_lazily(
    source: object, chunks: Chunks, request: Request, others: Mapping[str, object]
) -> xr.DataArray:
    """The Dask-backed panel in `source`. `others` are the arguments of `read_panel` that only a whole file takes."""
    if not is_count(chunks, 1) and not (isinstance(chunks, str) and chunks == "auto"):
        raise ValueError(f"chunks must be a whole number of at least 1, 'auto' or None, not {chunks!r}.")
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"chunks= needs one path, not a {type(source).__name__}. Give a file's path or a folder of Parquet "
            f"files, or {READ_WHOLE}."
        )
    path = local_path(source).absolute()  # the workers have working folders of their own
    path.stat()
    if (kind := lazy_format(path)) is None:
        raise ValueError(
            f"chunks= needs Zarr, or NetCDF or Parquet that is not in an archive, and {path.name} is none of them. "
            f"Save it as one of these, or {READ_WHOLE}."
        )
    for name, value in others.items():
        if value is not None:
            raise ValueError(
                f"{name}= does not work on a file that is read in chunks. Leave it out, or {READ_WHOLE}."
            )
    if request.empty_keys == "fill":
        raise ValueError(f"empty_keys='fill' needs all lines in order. Fill the keys in, or {READ_WHOLE}.")
    for name in _FOR_TABLES if kind != "parquet" else ():
        if getattr(request, name) is not None:
            raise ValueError(f"{name}= does not apply to Zarr or NetCDF. Leave it out.")
    for module in ("dask.array", "zarr") if kind == "zarr" else ("dask.array",):
        try:
            import_module(module)
        except ImportError as error:
            raise ImportError(
                f'Reading {path.name} in chunks needs {module}. Install bayesmf with its "distributed" extra.'
            ) from error
    stored = stored_table(path, request) if kind == "parquet" else stored_arrays(path, request)
    return chunked_panel(path, stored, chunks)
