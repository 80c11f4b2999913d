"""Parquet, Stata and NetCDF files, whose values and labels already have types."""

import io
import struct
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES, Cells
from bayesmf.data.checks import check_labels
from bayesmf.data.messages import show, show_some
from bayesmf.data.panel import parts_of
from bayesmf.data.readers.columns import as_labels, listed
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
    except NotImplementedError as error:
        raise ValueError(
            f"pyarrow cannot read this kind of Parquet file ({error}). Save it as CSV."
        ) from error
    except (ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged or cut short ({error}). Get a new copy.") from error
    if isinstance(frame.columns, pd.MultiIndex):
        return frame
    has_keys = any(frame.index.names) or frame.index.dtype.kind != "i"
    return _as_table(frame.reset_index(drop=not has_keys))


def open_stata(content: bytes) -> Table:
    """A Stata file as a table. A column's value labels replace its codes if every code has a label of its own."""
    try:
        with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
            frame, value_labels = reader.read(), reader.value_labels()
            # pandas has no public list of the columns' formats and sets of labels.
            details = zip(frame, reader._fmtlist, reader._lbllist, strict=True)
    except (ValueError, struct.error, LookupError, OSError, StopIteration) as error:
        raise ValueError(
            f"The Stata file cannot be read ({error}). If Stata opens it, export it as CSV. If not, it is cut "
            "short: get a new copy."
        ) from error
    for name, style, label_set in details:
        column, labels = frame[name], value_labels.get(label_set, {})
        if column.dtype.kind == "M" and style[:3] in ("%tm", "%tq", "%ty"):
            # pandas dates a period by its first day, which would not show that it is a quarter.
            frame[name] = column.dt.to_period(style[2].upper())
        elif labels and column.map(labels).nunique() == column.nunique():
            frame[name] = column.map(labels)
    return _as_table(frame)


def _as_table(frame: pd.DataFrame) -> Table:
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Table([as_text(name) for name in frame], cells)


def labelled_parts(data: xr.Dataset | pd.DataFrame, request: Request) -> list[Cells]:
    """The cells of data with dimensions; `where` selects along these, and so can remove a fourth."""
    if request.split is not None or any(len(request.names[role]) > 1 for role in ROLES):
        raise ValueError("This file has its own dimensions. Give one name for each, and leave out split=.")
    if request.where and isinstance(data, pd.DataFrame):
        raise ValueError("where= does not apply to a MultiIndex header. Leave it out.")
    if isinstance(data, xr.Dataset):
        data = _selected(data, request.where, request.names["value"])
    names = [next(iter(request.names[role]), None) for role in ROLES]
    parts = parts_of(data, names, request.names["value"] or None, request.na_values)
    if not request.rename:
        return parts
    renamed = [as_labels(labels.to_numpy(), request.rename) for labels in parts[0].labels[1:]]
    for name, labels in zip(parts[0].dims[1:], renamed, strict=True):
        check_labels(labels, name)
    return [replace(part, labels=[part.labels[0], *renamed]) for part in parts]


def _selected(data: xr.Dataset, where: Mapping[str, Any], values: list[str]) -> xr.Dataset:
    def most_dims() -> tuple[Any, ...]:
        return max((own.dims for name, own in data.items() if name in (values or data)), key=len, default=())

    for dim, wanted in where.items():
        try:
            data = data.sel({dim: wanted})
        except (KeyError, ValueError, TypeError) as error:
            # The command line gives every label as text.
            labels = list(map(as_text, data.get_index(dim))) if dim in data.dims else []
            if not set(texts := list(map(as_text, listed(wanted)))) <= set(labels):
                raise ValueError(
                    f"where= asks for {show(wanted)} in {show(dim)}, which the file lacks."
                ) from error
            data = data.isel({dim: np.isin(labels, texts)})
    for dim in [*where, *most_dims()]:
        if len(dims := most_dims()) > 3 and dim in dims and data.sizes[dim] == 1:
            data = data.squeeze(dim)
    if len(dims := most_dims()) > 3 and (values or sum(own.ndim == 3 for own in data.values()) != 1):
        dim = min((dim for dim in dims if dim != "time"), key=lambda dim: data.sizes[dim])
        raise ValueError(
            f"A panel has three dimensions, but the file has {show_some(dims)}. Keep one label of a "
            f"dimension, as with where={{{show(dim)}: {show(data.get_index(dim)[0])}}}."
        )
    return data
