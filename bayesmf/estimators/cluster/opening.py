"""A panel as a Dask array, made from its labels and metadata alone."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bayesmf.data import as_panel
from bayesmf.data.cells import ROLES, order_dims, plain_labels, select_variable
from bayesmf.data.checks import check_labels, check_size, to_numbers
from bayesmf.data.dates import as_times
from bayesmf.data.time import regular_time
from bayesmf.data.types import PanelLike
from bayesmf.estimators.cluster.memory import Budget


def open_cells(y: PanelLike, budget: Budget) -> tuple[xr.DataArray, int]:
    """`y` over (time, row, col) in small chunks, and the most periods that one of its own chunks spans."""
    cells = labelled_cells(y, budget)
    values = cells.data
    budget.check_chunk(values.chunksize, values.dtype.itemsize)
    longest = budget.periods_per_piece((len(cells), *values.chunksize[1:]))
    return cells.copy(data=regroup(values, {0: _split(values.chunks[0], longest)})), values.chunksize[0]


def labelled_cells(y: PanelLike, budget: Budget) -> xr.DataArray:
    """`y` over (time, row, col). Its labels are checked; its values and the order of its times are as given."""
    array = _as_dataarray(y)
    dims = order_dims(array, (None, None, None)).dims
    shape = tuple(array.sizes[dim] for dim in dims)
    if 0 in shape:
        check_size(shape)
    to_numbers(np.empty(0, array.dtype), None, str)  # refuses a type that holds no real numbers
    times, rows, cols = (array.get_index(dim) for dim in dims)
    labels = dict(zip(dims, (as_times(times), plain_labels(rows), plain_labels(cols)), strict=True))
    for dim, axis in labels.items():
        check_labels(axis, dim)

    variable = array.variable
    if variable.chunks is None:
        variable = variable.chunk(_chunks_to_read(array, dims, budget))
    coords = {dim: axis.rename(dim) for dim, axis in labels.items()}
    return xr.DataArray(variable.transpose(*dims).data, dims=dims, coords=coords)


def lazy_panel(cells: xr.DataArray) -> xr.DataArray:
    """What `as_panel` makes of `cells`: float64, with a sorted and regular time axis."""
    time = cells.dims[0]
    axis, positions = regular_time(cells.get_index(time))
    panel = cells.copy(data=cells.data.map_blocks(_checked_numbers, dtype=float, meta=np.empty((0, 0, 0))))
    if not np.array_equal(positions, np.arange(len(axis))):
        panel = panel.assign_coords({time: positions}).reindex({time: np.arange(len(axis))})
    return panel.assign_coords({time: axis.rename(time)})


def numbers(chunk: np.ndarray, describe: Callable[[tuple[int, ...]], str] = str) -> np.ndarray:
    """A chunk in float64, with NaN for what is missing or masked."""
    if isinstance(chunk, np.ma.MaskedArray):
        chunk = np.where(np.ma.getmaskarray(chunk), np.nan, chunk.data)
    return to_numbers(np.asarray(chunk), None, describe)


def regroup(
    values: da.Array, chunks: tuple[int | tuple[int, ...], ...] | dict[int, tuple[int, ...]]
) -> da.Array:
    # Dask's other method works only on a cluster, and lazy results may outlive theirs.
    return values.rechunk(chunks, method="tasks")


def _checked_numbers(chunk: np.ndarray) -> np.ndarray:
    """`numbers` of a chunk that the survey has passed, without a copy where none is needed."""
    return chunk if type(chunk) is np.ndarray and chunk.dtype == np.float64 else numbers(chunk)


def copied(values: da.Array) -> da.Array:
    """A selection that owns its memory: a view would keep all of the chunk that it was cut from."""
    return values.map_blocks(np.array, meta=np.empty((0, 0, 0)))


def runs_of_periods(values: da.Array, budget: Budget) -> tuple[int, ...]:
    """The lengths of runs of whole periods that each make a piece, cutting few chunks."""
    longest, runs = budget.periods_per_piece(values.shape), [0]
    for length in _split(values.chunks[0], longest):
        if runs[-1] + length > longest:
            runs.append(0)
        runs[-1] += length
    return tuple(runs)


def _as_dataarray(y: Any) -> xr.DataArray:
    if isinstance(y, xr.Dataset):
        # Setting variables side by side would read them, unless they are Dask's.
        stacked = all(variable.ndim != 3 for variable in y.data_vars.values())
        return select_variable(y.chunk() if stacked else y, None, None)
    if isinstance(y, xr.DataArray):
        return y
    if not hasattr(y, "chunks"):
        return xr.DataArray(y, dims=ROLES) if type(y) is np.ndarray and y.ndim == 3 else as_panel(y)
    values = y if isinstance(y, da.Array) else da.from_array(y, chunks=y.chunks or "auto")
    if math.isnan(values.size):
        raise ValueError("The sizes of y's chunks are unknown. Call y.compute_chunk_sizes() first.")
    return xr.DataArray(values, dims=ROLES if values.ndim == 3 else None)


def _chunks_to_read(array: xr.DataArray, dims: Sequence[Hashable], budget: Budget) -> dict[Hashable, int]:
    """Whole chunks of the file, so that none is decoded twice, and as many together as make a piece."""
    stored = array.encoding.get("preferred_chunks", {})
    chunks = {dim: min(int(np.max(stored.get(dim, 1))), array.sizes[dim]) for dim in dims}
    for dim in reversed(dims):
        together = max(1, budget.piece // (8 * math.prod(chunks.values())))
        chunks[dim] = min(chunks[dim] * together, array.sizes[dim])
    return chunks


def _split(lengths: Sequence[int], longest: int) -> tuple[int, ...]:
    counts = ((length, math.ceil(length / longest)) for length in lengths)
    return tuple(length // count + (k < length % count) for length, count in counts for k in range(count))
