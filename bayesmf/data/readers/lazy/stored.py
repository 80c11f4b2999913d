"""Cells that stay in their file, and the Dask-backed panel that is made of them."""

import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import check_names, labelled
from bayesmf.data.checks import check_labels, check_size
from bayesmf.data.dates import as_times
from bayesmf.data.frequencies import by_frequency
from bayesmf.data.messages import show
from bayesmf.data.time import regular_time

AUTO_CELLS = 500_000
FEWEST_AUTO_LABELS = 10
READ_WHOLE = "pass chunks=None to read the file into memory"

Chunks = int | Literal["auto"]
# Runs of positions among the stored times, rows and columns.
Box = Sequence[slice]


@dataclass(frozen=True)
class Stored:
    """As `Cells`, but `read` gives the float64 values of a box. It is sent to the workers, so it holds no open file."""

    read: Callable[[Box], np.ndarray]
    dims: Sequence[Hashable]
    labels: Sequence[pd.Index]
    name: Hashable | None = None
    attrs: Mapping[Hashable, object] = field(default_factory=dict)


def chunked_panel(path: Path, stored: Stored, chunks: Chunks) -> xr.DataArray:
    """The panel on a regular time axis, with one task for each run of labels of its longer side."""
    import dask.array as da

    times, rows, cols = stored.labels
    check_names(stored.dims)
    if 0 in (sizes := tuple(map(len, stored.labels))):
        check_size(sizes)
    for dim, labels in zip(stored.dims, stored.labels, strict=True):
        check_labels(labels, dim)
    if len(kinds := by_frequency(times)) > 1:
        raise ValueError(
            f"The times mix frequencies, as {show(kinds[0][1][0])} and {show(kinds[1][1][0])} do, which cannot be "
            f"read in chunks. Label each value by the last period that it covers, or {READ_WHOLE}."
        )
    axis, positions = regular_time(as_times(times))
    places = np.full(len(axis), -1)
    places[positions] = np.arange(len(times))

    shape = len(axis), len(rows), len(cols)
    if chunks == "auto":
        chunks = max(AUTO_CELLS // (len(axis) * min(shape[1:])), FEWEST_AUTO_LABELS)
    values = da.from_array(
        _Values(path, stored.read, places, shape),
        (-1, int(chunks), -1) if len(rows) >= len(cols) else (-1, -1, int(chunks)),
        name=f"read-panel-{uuid.uuid4().hex}",  # a cluster may still hold chunks of an earlier file of this path
        meta=np.empty((0, 0, 0)),
    )
    panel = labelled(values, stored.dims, (axis, rows, cols))
    panel.name, panel.attrs = stored.name, dict(stored.attrs)
    return panel


class _Values:
    """The array that Dask slices. `places` has each period's position among the stored times, or -1."""

    ndim, dtype = 3, np.dtype(float)

    def __init__(
        self, path: Path, read: Callable[[Box], np.ndarray], places: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self.path, self.read, self.places, self.shape = path, read, places, shape

    def __getitem__(self, key: Any) -> np.ndarray:
        if not self.path.exists():
            raise FileNotFoundError(
                f"The panel's values are in {self.path}, which cannot be found. It must stay in place, and every "
                "worker must see it under that path."
            )
        key = (*np.index_exp[key], *[slice(None)] * self.ndim)
        wanted = [np.arange(size)[own] for size, own in zip(self.shape, key, strict=False)]
        periods, rows, cols = map(np.atleast_1d, wanted)
        values = np.full((len(periods), len(rows), len(cols)), np.nan)
        is_stored = self.places[periods] >= 0
        if all(map(len, at := (self.places[periods[is_stored]], rows, cols))):
            box = [slice(int(own.min()), int(own.max()) + 1) for own in at]
            values[is_stored] = self.read(box)[np.ix_(*(own - own.min() for own in at))]
        return values.reshape([len(own) for own in wanted if own.ndim])
