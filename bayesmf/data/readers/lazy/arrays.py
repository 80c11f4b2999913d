"""The variables of a Zarr store or a NetCDF file, read a box at a time."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import order_dims, plain_labels, select_variable
from bayesmf.data.checks import to_numbers
from bayesmf.data.frequencies import as_mixed_times
from bayesmf.data.messages import show_cell
from bayesmf.data.readers.columns import as_labels
from bayesmf.data.readers.labelled import dimension_names, selected
from bayesmf.data.readers.lazy.stored import READ_WHOLE, Box, Stored
from bayesmf.data.readers.netcdf import engine_of, open_netcdf, valid_values, with_labels
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.sources import first_bytes
from bayesmf.data.types import NaValues

# Zarr's summary of a store's metadata saves time only over a network, and may be absent or stale.
_ZARR: dict[str, Any] = {"engine": "zarr", "consolidated": False}


def stored_arrays(path: Path, request: Request) -> Stored:
    """The cells that `labelled_parts` would read."""
    import dask.array as da

    names, values, variables = dimension_names(request), request.names["value"], []

    def stand_in(variable: xr.DataArray) -> xr.DataArray:
        to_numbers(np.empty(0, variable.dtype), None, str)  # refuses a type that holds no real numbers
        variables.append(str(variable.name))
        return variable.copy(deep=False, data=da.empty(variable.shape, chunks=-1))

    options = _ZARR if path.is_dir() else {"engine": engine_of(first_bytes(path))}
    if options["engine"] is None:
        raise ValueError(
            "NetCDF's format CDF-5 cannot be read in chunks. Convert the file, as with nccopy -k nc4, or "
            f"{READ_WHOLE}."
        )
    with _open_zarr(path) if path.is_dir() else open_netcdf(path) as whole:
        # Positions that go through the selection tell the tasks what it kept.
        marks = {f"position in {dim}": (dim, np.arange(size)) for dim, size in whole.sizes.items()}
        data = selected(whole.assign_coords(marks), request.where, values)
        array = order_dims(select_variable(data, values or None, names[2], stand_in), names)
        kept = {
            dim: data[mark].to_numpy()
            for mark, (dim, positions) in marks.items()
            if not np.array_equal(data[mark], positions)
        }
        unused = [str(name) for name in whole.variables if name not in variables]
    times, *sides = map(array.get_index, array.dims)
    sides = [plain_labels(labels) for labels in sides]
    if request.rename:
        sides = [as_labels(labels.to_numpy(), request.rename) for labels in sides]
    labels = [as_mixed_times(times), *sides]
    options = options | {"drop_variables": unused}
    reader = _Reader(path, options, variables, kept, array.dims, labels, request.na_values)
    return Stored(reader, array.dims, labels, array.name, array.attrs)


@contextmanager
def _open_zarr(path: Path) -> Iterator[xr.Dataset]:
    remedy = (
        "Save a labelled array with xarray's to_zarr. A bare array needs no reader: use dask.array.from_zarr."
    )
    try:
        dataset = xr.open_dataset(path, decode_times=False, **_ZARR)
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise ValueError(
            f"The Zarr store is damaged, or its arrays do not name their dimensions ({error}). {remedy}"
        ) from error
    with dataset:
        if not dataset.data_vars:
            raise ValueError(
                "The Zarr store has no variables outside its groups. Give the folder of one group."
            )
        # A store's variables have no order, and are listed in another each time.
        yield with_labels(dataset[sorted(dataset.variables, key=str)])


@dataclass(frozen=True)
class _Reader:
    """Each call opens the file anew. An open one would stay locked, and a mapped one would count as memory in use."""

    path: Path
    options: dict[str, Any]
    variables: list[str]
    kept: dict[Hashable, np.ndarray]
    dims: Sequence[Hashable]
    labels: Sequence[pd.Index]
    na_values: NaValues

    def __call__(self, box: Box) -> np.ndarray:
        runs = dict(zip(self.dims, box, strict=True))
        with xr.open_dataset(self.path, decode_times=False, cache=False, **self.options) as whole:
            data = whole.isel(self.kept, missing_dims="ignore")
            # Variables of two dimensions stand side by side along a third.
            across = next((dim for dim in runs if dim not in data[self.variables[0]].dims), None)
            variables = self.variables if across is None else self.variables[runs.pop(across)]
            try:
                part = data[variables].reset_coords(drop=True).isel(runs).compute()
            except (OSError, RuntimeError, ValueError, EOFError) as error:
                raise ValueError(f"{self.path} is damaged or cut short ({error}). Get a new copy.") from error
        raw = select_variable(part, variables, across, valid_values).transpose(*self.dims).to_numpy()
        labels = [own[run] for own, run in zip(self.labels, box, strict=True)]
        return to_numbers(raw, self.na_values, lambda at: show_cell(self.dims, labels, at))
