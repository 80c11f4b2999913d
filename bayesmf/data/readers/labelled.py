"""Reading data that name their own dimensions: a NetCDF file's variables, or a frame with a MultiIndex header."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES, Cells, select_variable
from bayesmf.data.checks import check_labels, check_size
from bayesmf.data.messages import show, show_some
from bayesmf.data.panel import parts_of
from bayesmf.data.readers.columns import as_labels, listed
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.netcdf import valid_values
from bayesmf.data.readers.request import Request
from bayesmf.data.types import Labels


def labelled_parts(data: xr.Dataset | pd.DataFrame, request: Request) -> list[Cells]:
    """The cells of data with dimensions; `where` selects along these, and so can remove a fourth."""
    names, values = dimension_names(request), request.names["value"]
    if request.where and isinstance(data, pd.DataFrame):
        raise ValueError("where= does not apply to a MultiIndex header. Leave it out.")
    if isinstance(data, xr.Dataset):
        data = selected(data, request.where, values)
        data, values = select_variable(data, values or None, names[2], _loaded), []
    parts = parts_of(data, names, values or None, request.na_values)
    if not request.rename:
        return parts
    renamed = [as_labels(labels.to_numpy(), request.rename) for labels in parts[0].labels[1:]]
    for name, labels in zip(parts[0].dims[1:], renamed, strict=True):
        check_labels(labels, name)
    return [replace(part, labels=[part.labels[0], *renamed]) for part in parts]


def dimension_names(request: Request) -> list[str | None]:
    """The dimensions that are asked for as time, row and col."""
    if request.split is not None or any(len(request.names[role]) > 1 for role in ROLES):
        raise ValueError("This file has its own dimensions. Give one name for each, and leave out split=.")
    return [next(iter(request.names[role]), None) for role in ROLES]


def _loaded(variable: xr.DataArray) -> xr.DataArray:
    check_size(variable.shape)
    return valid_values(variable)


def selected(data: xr.Dataset, where: Mapping[str, Labels], values: list[str]) -> xr.Dataset:
    """What `where` keeps, without the dimensions of one label that a panel has no room for."""

    def most_dims() -> tuple[Hashable, ...]:
        return max((own.dims for name, own in data.items() if name in (values or data)), key=len, default=())

    dim: Hashable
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
