"""Telling a list of sources from a list that spells an array."""

from collections.abc import Collection, Hashable

import pandas as pd
import xarray as xr

from bayesmf.data.cells import ROLES


def is_list_of_sources(data: object, keys: Collection[Hashable]) -> bool:
    """Whether `data` lists labelled data, given the names of their `keys`.

    Equal tables of numbers without keys are the (row, col) matrices of successive periods.
    """
    if not isinstance(data, list | tuple):
        return False
    labelled = [
        item for item in data if isinstance(item, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset)
    ]
    if all(_is_matrix(item, [*keys, *ROLES]) and item.shape == labelled[0].shape for item in labelled):
        return False
    for k, item in enumerate(data, 1):
        if not any(item is source for source in labelled):
            raise TypeError(
                f"Several sources are joined by their labels, but source {k} is of type {type(item).__name__}. "
                "Make it a DataFrame or a DataArray; to read files, use read_panel."
            )
    return True


def _is_matrix(item: object, keys: list[Hashable]) -> bool:
    if not isinstance(item, pd.DataFrame):
        return isinstance(item, xr.DataArray) and item.ndim == 2
    if item.index.nlevels + item.columns.nlevels > 2 or any(key in keys for key in item.columns):
        return False
    try:
        item.to_numpy(float, na_value=float("nan"))
    except (TypeError, ValueError):
        return False
    return True
