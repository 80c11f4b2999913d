"""Labels and names that NetCDF can hold."""

import copy
import re
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.results.containers import first_days

Labelled = TypeVar("Labelled")


def writable(data: Labelled) -> Labelled:
    """Return ``data`` with labels that xarray and ArviZ can write to a NetCDF file.

    Periods become their first days, and other labels that are neither numbers nor plain timestamps become text. A
    character that NetCDF forbids in a name becomes ``_``. The result is of the same kind as ``data`` and shares its
    values; ``data`` itself stays as it is.

    Parameters
    ----------
    data
        A DataArray, such as a panel or ``forecast.mean()``; a Dataset; or ArviZ data, such as ``fit.idata``.

    Examples
    --------
    xarray cannot write an axis of pandas periods, but it can write their first days.

    >>> dated = y.assign_coords(year=pd.period_range("1950", periods=70, freq="Y"))
    >>> plain = bmf.writable(dated)
    >>> plain.get_index("year")[0]
    Timestamp('1950-01-01 00:00:00')
    >>> plain.to_netcdf("panel.nc")
    """
    given: Any = data
    if isinstance(given, xr.DataArray | xr.Dataset):
        result = _relabelled(given)
    elif isinstance(given, xr.DataTree):
        result = xr.DataTree.from_dict({node.path: _relabelled(node.to_dataset()) for node in given.subtree})
    elif type(given).__name__ == "InferenceData":  # ArviZ 1 has no such class
        result = copy.copy(given)
        for name, group in given.items():
            setattr(result, name, _relabelled(group))
    else:
        raise TypeError(
            f"writable takes a DataArray, a Dataset or ArviZ data, not {type(data).__name__}. From a Prediction take "
            "its mean(), quantile(q) or draws(); to keep a whole fit, use its save."
        )
    return result


def _relabelled(data: Any) -> Any:
    for name, coord in data.coords.items():
        labels = data.get_index(name) if name in data.indexes else pd.Index(list(coord.to_numpy().ravel()))
        plain = plain_labels(first_days(labels) if isinstance(labels, pd.PeriodIndex) else labels)
        data = data.assign_coords({name: (coord.dims, plain.reshape(coord.shape), coord.attrs)})
    names: dict[Hashable, str] = {}
    for name in (name for name in dict.fromkeys([*data.dims, *data.coords]) if legal_name(name) != name):
        new = legal_name(name)
        while new in (*data.dims, *data.coords, *names.values()):
            new += "_"
        names[name] = new
    return data.rename(names)


def legal_name(name: Hashable) -> str:
    return re.sub(r"^\W|^$|/|\s$", "_", _printable(name))


def plain_labels(index: pd.Index) -> np.ndarray:
    """Numbers and ordinary timestamps as they are, and all else as text."""
    if isinstance(index.dtype, np.dtype):
        # xarray reads dates as nanoseconds, which reach only this far.
        dated = index.dtype.kind == "M" and index.year.min() > 1677 and index.year.max() < 2262
        if dated or index.dtype.kind in "iuf":
            return index.to_numpy()
    return np.array([_printable(label) for label in index], dtype=object)


def _printable(label: object) -> str:
    return re.sub("[\x00-\x1f\x7f\ud800-\udfff]", " ", str(label))
