"""NetCDF files, in any of their formats and calendars."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.messages import show, warn
from bayesmf.data.readers.cdf5 import read_cdf5
from bayesmf.data.readers.sources import first_bytes

_PACKING = "scale_factor", "add_offset", "_Unsigned"


def engine_of(start: bytes) -> str | None:
    """xarray's engine for a file that begins so. It has none for CDF-5."""
    return None if start.startswith(b"CDF\x05") else "scipy" if start.startswith(b"CDF") else "h5netcdf"


@contextmanager
def open_netcdf(source: bytes | Path) -> Iterator[xr.Dataset]:
    """A NetCDF file's variables, which are read only when they are used."""
    engine = engine_of(source if isinstance(source, bytes) else first_bytes(source))
    try:
        if engine is None and isinstance(source, bytes):
            dataset = xr.decode_cf(read_cdf5(source), decode_times=False)
        else:
            file = io.BytesIO(source) if isinstance(source, bytes) else source
            dataset = xr.open_dataset(file, engine=engine, decode_times=False)
    except (OSError, ValueError, TypeError, LookupError, OverflowError) as error:
        if engine != "h5netcdf" or isinstance(error, OSError):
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
        yield with_labels(dataset)


def with_labels(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset that was opened without decoding its times, with real times and text as its labels."""
    bounds = {
        dim: name for dim in dataset.indexes if (name := str(dataset[dim].attrs.get("bounds"))) in dataset
    }
    labels = {dim: _bounded(dataset[dim].variable, dataset.get(bounds.get(dim))) for dim in dataset.indexes}
    return dataset.drop_vars(bounds.values()).assign_coords(labels)


def valid_values(variable: xr.DataArray) -> xr.DataArray:
    """`variable` without what the format counts as missing and xarray does not: unwritten and invalid cells."""
    from h5netcdf.legacyapi import default_fillvals

    stored, attrs = np.dtype(variable.encoding.get("dtype", variable.dtype)), variable.attrs
    packing = {key: own for key, own in variable.encoding.items() if key in _PACKING}

    def decoded(number: object) -> np.number:
        return _decoded(xr.Variable("n", np.array([number]).astype(stored), packing)).to_numpy()[0]

    if stored.kind not in "iuf":
        return variable
    fill = stored.itemsize > 1 and default_fillvals.get(stored.str[1:])  # single bytes have no value to spare
    if fill and (stored.kind == "f" or "_FillValue" not in variable.encoding):
        variable = variable.where(variable != decoded(fill))
    low, high = (*np.ravel(attrs.get("valid_range", ())), attrs.get("valid_min"), attrs.get("valid_max"))[:2]
    for limit, is_low in ((low, True), (high, False)):
        if isinstance(limit, int | float | np.number):
            # A limit is in the stored units, unless it is a float beside stored integers.
            if stored.kind == "f" or not isinstance(limit, float | np.floating):
                limit, is_low = decoded(limit), is_low == (packing.get("scale_factor", 1) > 0)
            if count := int((invalid := variable < limit if is_low else variable > limit).sum()):
                warn(
                    f"{count:,} value(s) of {show(variable.name)} lie beyond {limit:g}, where its valid range ends, "
                    "and are read as missing. To keep them, remove that attribute."
                )
                variable = variable.where(~invalid)
    return variable.assign_attrs(attrs)


def _bounded(axis: xr.Variable, bounds: xr.DataArray | None) -> pd.Index | np.ndarray | list[str]:
    """The labels of `axis`. A time that is stamped at the end of its `bounds` would name the next period."""
    if bounds is None or bounds.shape != (len(axis), 2) or " since " not in str(axis.attrs.get("units")):
        return _labels(axis)
    starts, ends = np.sort(bounds.to_numpy()).T
    overlap = np.sort(ends)[:-1] - np.sort(starts)[1:] > 0.1 * (ends - starts).min()  # as running means do
    if overlap.any() or not (axis.to_numpy() >= ends).all():
        return _labels(axis)
    middles = _labels(axis.copy(data=starts + (ends - starts) / 2))  # these become months, if they are such
    return _labels(axis.copy(data=starts)) if isinstance(middles, pd.DatetimeIndex) else middles


def _labels(axis: xr.Variable) -> pd.Index | np.ndarray | list[str]:
    if axis.to_index().inferred_type == "bytes":
        return [label.decode() for label in axis.to_numpy()]
    units, calendar = str(axis.attrs.get("units", "")), str(axis.attrs.get("calendar", "standard"))
    if " since " not in units:
        is_duration = str(axis.attrs.get("dtype", "")).startswith("timedelta")
        return _decoded(axis).to_index() if is_duration else axis.to_numpy()
    try:
        unit, origin = units.lower().split(" since ")
        if unit.rstrip("s") not in ("month", "year"):
            return _times(_decoded(axis).to_index())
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
            f"The times of {show(axis.dims[0])}, in {show(units)} on the calendar {show(calendar)}, are not all "
            "real dates, so they stay the file's numbers. Monthly values would be read as months."
        )
        return axis.to_numpy()


def _decoded(stored: xr.Variable) -> xr.Variable:
    """Unpacked numbers or times. These are timestamps where pandas can hold them, and otherwise cftime's dates."""
    return xr.decode_cf(xr.Dataset({"stored": stored.to_base_variable()})).variables["stored"]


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
