"""The groups that ArviZ opens, with names and labels that NetCDF can hold. Loading a fit never reads them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmf.results.containers import to_inference_data
from bayesmf.results.record import Record
from bayesmf.results.storage.writable import legal_name, plain_labels

# Compression sees only 32 kB back, so it finds the repeats in EM's draws only if each is cut this short.
CHUNK_WIDTH = 128


def portable_tree(record: Record) -> xr.DataTree:
    # The dimensions get stand-in names, since a DataTree refuses some that a panel can have.
    stand_ins: dict[Hashable, Hashable] = {f"panel_axis_{k}": dim for k, dim in enumerate(record.y.dims)}
    idata = to_inference_data(
        replace(record, y=record.y.rename({dim: name for name, dim in stand_ins.items()}))
    )
    groups = {
        name: group.to_dataset() if isinstance(group, xr.DataTree) else group for name, group in idata.items()
    }
    used = {name for group in groups.values() for name in (*group.dims, *group.data_vars)}
    names = {name: str(name) for name in used - stand_ins.keys()}
    # Names that are legal already have the first claim.
    for stand_in, dim in sorted(stand_ins.items(), key=lambda item: legal_name(item[1]) != item[1]):
        name = legal_name(dim)
        while name in names.values():
            name += "_"
        names[stand_in] = name
    return xr.DataTree.from_dict({name: _portable(group, names) for name, group in groups.items()})


def _portable(group: xr.Dataset, names: dict[Hashable, str]) -> xr.Dataset:
    variables = {
        names[name]: xr.Variable([names[dim] for dim in array.dims], array.data, encoding=_encoding(array))
        for name, array in group.data_vars.items()
    }
    return xr.Dataset(variables, {names[dim]: plain_labels(group.get_index(dim)) for dim in group.dims})


def _encoding(array: xr.DataArray) -> dict[str, object]:
    """Draws that differ are noise to a compressor, so only those that repeat are worth its time."""
    values = array.to_numpy()
    if array.dims[:2] != ("chain", "draw") or array.ndim == 2 or (values[0, 0] != values[-1, -1]).any():
        return {}
    widths: list[int] = []
    for size in reversed(array.shape[2:]):
        widths.insert(0, min(size, CHUNK_WIDTH // int(np.prod(widths))))
    return {"zlib": True, "complevel": 4, "shuffle": False, "chunksizes": (*array.shape[:2], *widths)}
