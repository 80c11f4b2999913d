"""NetCDF files, in any of their formats and calendars."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.messages import show, warn
from bayesmf.data.readers.cdf5 import read_cdf5


@contextmanager
def open_netcdf(content: bytes) -> Iterator[xr.Dataset]:
    """A NetCDF file's variables, which are read only when they are used."""
    is_classic = content.startswith(b"CDF")
    try:
        if content.startswith(b"CDF\x05"):
            dataset = xr.decode_cf(read_cdf5(content), decode_times=False)
        else:
            engine = "scipy" if is_classic else "h5netcdf"
            dataset = xr.open_dataset(io.BytesIO(content), engine=engine, decode_times=False)
    except (OSError, ValueError, TypeError, LookupError, OverflowError) as error:
        if is_classic or isinstance(error, OSError):
            raise ValueError(f"The NetCDF file is damaged or cut short ({error}). Get a new copy.") from error
        raise ValueError(
            "The file is HDF5, but not NetCDF. Save its data as NetCDF, Parquet or CSV."
        ) from error
    with dataset:
        if not dataset.data_vars:
            raise ValueError(
                "The file has no variables outside its groups, so it may be a saved fit or pandas' HDF5. "
                "Save the data by themselves, as NetCDF, Parquet or CSV."
            )
        yield dataset.assign_coords({dim: _labels(dataset[dim]) for dim in dataset.indexes})


def _labels(axis: xr.DataArray) -> pd.Index | np.ndarray | list[str]:
    if axis.to_index().inferred_type == "bytes":
        return [label.decode() for label in axis.to_numpy()]
    units, calendar = str(axis.attrs.get("units", "")), str(axis.attrs.get("calendar", "standard"))
    if " since " not in units:
        is_duration = str(axis.attrs.get("dtype", "")).startswith("timedelta")
        return _decoded(axis) if is_duration else axis.to_numpy()
    try:
        unit, origin = units.lower().split(" since ")
        if unit.rstrip("s") not in ("month", "year"):
            return _times(_decoded(axis))
        # These are no fixed lengths of time, so xarray refuses them.
        year, month = map(int, [*origin.split()[0].split("-"), "1"][:2])
        steps = np.floor(axis.to_numpy() + 1e-6).astype(np.int64)
        if unit.startswith("month"):
            return _months(12 * year + month - 1 + steps)
        if len(set(steps)) < len(steps):
            raise ValueError("several fall in one year")
        return year + steps
    except (ValueError, OverflowError):
        warn(
            f"The times of {show(axis.name)}, in {show(units)} on the calendar {show(calendar)}, are not all "
            "real dates, so they stay the file's numbers. Monthly values would be read as months."
        )
        return axis.to_numpy()


def _decoded(axis: xr.DataArray) -> pd.Index:
    """Timestamps where pandas can hold the times, and otherwise cftime's dates."""
    return xr.decode_cf(xr.Dataset(coords={axis.name: axis.variable})).indexes[axis.name]


def _times(dates: pd.Index) -> pd.Index:
    """Real times for the `dates` of any calendar. All calendars have the same months, but not the same days."""
    months = np.asarray(12 * dates.year + dates.month - 1, np.int64)
    is_monthly = len(set(months)) == len(months) > 1
    if isinstance(dates, pd.DatetimeIndex):
        # A monthly mean is dated by the middle of its month, which moves with the month's length.
        is_centred = is_monthly and dates.day.isin(range(14, 18)).all() and dates.day.nunique() > 1
        return _months(months) if is_centred else dates
    if is_monthly:
        return pd.Index(months // 12) if len(set(months % 12)) == 1 else _months(months)
    times = pd.DatetimeIndex(np.array([date.isoformat() for date in dates], "datetime64[us]"))
    # Without February 29 or a 31st, steps of several days would fall out of step.
    if np.diff(np.sort(dates.asi8)).min(initial=2**62) > 86_400e6 and len(set(np.diff(times))) > 1:
        raise ValueError("the steps are uneven in real days")
    return times


def _months(months: np.ndarray) -> pd.Index:
    """Periods for months counted from the year 0."""
    return pd.PeriodIndex.from_ordinals(months - 12 * 1970, freq="M")
