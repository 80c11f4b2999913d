"""Reading the user's regressors."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from bayesmf.data.cycles import cycles_of
from bayesmf.data.messages import show_some, warn
from bayesmf.data.series_exog import before_the_start, shared, widened
from bayesmf.data.time import align_time
from bayesmf.data.types import Frame

# Values that have been through a text file or 32 bits differ by up to this share.
ROUNDING = 1e-6

# Regressors, as (time,) or (time, regressor); or each with time and any of the panel's other dimensions.
ExogLike: TypeAlias = npt.ArrayLike | pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset | Frame


def has_data(y: xr.DataArray) -> np.ndarray:
    """For each period, whether any series is observed in it."""
    return ~np.isnan(y.to_numpy()).all((1, 2))


def exog_at(exog: ExogLike | None, y: xr.DataArray, names: tuple[str, ...] | None = None) -> pd.DataFrame:
    """The user's regressors in the periods of ``y``, with the shared ones first. ``names`` are those that a fit has.

    pandas and xarray objects are matched by time and name. Arrays, and frames with pandas' default index
    and the right length, are read by position.
    """
    times, spared = y.get_index(y.dims[0]), _inner_gaps(has_data(y))
    if (exog := widened(exog, y, names)) is None:
        return _none_at(times, names)
    frame = _at_times(_as_frame(exog, names), times, 0, _is_labelled(exog), spared)
    return _as_numbers(frame[list(dict.fromkeys([*shared(frame, y).columns, *frame.columns]))], y, spared)


def revised_exog(exog: ExogLike | None, y: xr.DataArray, known: pd.DataFrame) -> pd.DataFrame:
    """The regressors in all periods of ``y``. In the first they stay as ``known`` where ``exog`` has no value."""
    names, start, times, seen = tuple(known.columns), len(known), y.get_index(y.dims[0]), has_data(y)
    if (exog := widened(exog, y, names)) is None:
        return pd.DataFrame(np.vstack([known, _none_at(times[start:], names)]), times, list(names))
    frame, spared = _as_frame(exog, names), _inner_gaps(seen)
    counted = frame.index.equals(pd.RangeIndex(len(frame)))
    # Unlabelled values are those of the new periods, unless they are as many as all.
    by_position = counted and (len(frame) == len(times) - start or not _is_labelled(exog) or times[0] != 0)
    is_all = len(frame) == len(times) or (len(frame) == (~spared).sum() and len(frame) > len(times) - start)
    first = start if by_position and not is_all and (start < len(times) or not len(frame)) else 0
    if not by_position and spared.any() and any(cycle.name == "week" for cycle in cycles_of(times)):
        spared = spared | _coming_holidays(frame.index, times, seen)
    frame = _at_times(frame, times, first, _is_labelled(exog), spared).reindex(times).astype(object)
    frame.iloc[:start] = np.where(frame.iloc[:start].isna(), known, frame.iloc[:start])
    frame = _as_numbers(frame, y, spared, start)
    frame.iloc[:start] = np.where(
        np.isclose(frame.iloc[:start], known, ROUNDING, 0), known, frame.iloc[:start]
    )
    return frame


def future_exog(exog: ExogLike | None, y: xr.DataArray, known: pd.DataFrame) -> pd.DataFrame:
    """The regressors after those that are ``known``, with a warning if ``exog`` would revise these."""
    whole = revised_exog(exog, y, known)
    for period, column in np.argwhere(whole.to_numpy()[: len(known)] != known.to_numpy())[:1]:
        warn(
            f"exog {known.columns[column]!r} is {whole.iloc[period, column]:g} at {whole.index[period]}, where the "
            f"fit has {known.iloc[period, column]:g}. A prediction reads only later periods; pass a revision to update."
        )
    return whole.iloc[len(known) :]


def _none_at(times: pd.Index, names: tuple[str, ...] | None) -> pd.DataFrame:
    if names and len(times):
        raise ValueError(
            f"The model was fitted with exog [{show_some(names)}]. Pass exog= with their values for the "
            f"{len(times)} periods from {times[0]} to {times[-1]}."
        )
    return pd.DataFrame(index=times, columns=list(names or ()), dtype=float)


def _inner_gaps(seen: np.ndarray) -> np.ndarray:
    """The empty periods between those with data, such as holidays. They need no regressor."""
    return ~seen & np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1]


def _coming_holidays(labels: pd.Index, times: pd.Index, seen: np.ndarray) -> np.ndarray:
    """The future periods that the regressors' own calendar skips."""
    given, periods = align_time(labels, times, name="exog", earlier=True), np.arange(len(times))
    return (periods > np.flatnonzero(seen)[-1]) & (periods < given.max(initial=0)) & ~np.isin(periods, given)


def _is_labelled(exog: object) -> bool:
    return hasattr(exog, "indexes") or hasattr(exog, "iloc")


def _as_frame(exog: Any, names: tuple[str, ...] | None) -> pd.DataFrame:
    if names == ():
        raise ValueError("exog was given, but the model was fitted without it. Leave it out, or fit again.")
    if np.ndim(exog) not in (1, 2):
        raise ValueError(
            f"exog must have the shape (time,) or (time, regressors), not {np.shape(exog)}. "
            "Regressors that differ by series go in an xarray Dataset, with the panel's names of dimensions."
        )
    frame = pd.DataFrame(exog.to_pandas() if isinstance(exog, xr.DataArray) else exog)
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    frame = frame.rename(columns=(lambda k: f"x{k}") if unnamed else str)
    if frame.columns.has_duplicates:
        raise ValueError(f"exog has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    if names is not None and unnamed and frame.shape[1] == len(names):
        frame.columns = list(names)
    if names is not None and set(frame.columns) != set(names):
        raise ValueError(
            f"exog has the columns [{show_some(frame.columns)}], but the fit has [{show_some(names)}]."
        )
    return frame[list(names or frame.columns)]


def _as_numbers(frame: pd.DataFrame, y: xr.DataArray, spared: np.ndarray, start: int = 0) -> pd.DataFrame:
    """From ``start`` on the user must give a value, but in periods that are ``spared``. Those keep the last one.

    A series' own regressor may also begin with that series, as an item has no price before it is sold.
    """
    cells, times = pd.to_numeric(pd.Series(frame.to_numpy().ravel()), errors="coerce"), frame.index
    numbers = pd.DataFrame(cells.to_numpy(float, na_value=np.nan).reshape(frame.shape), times, frame.columns)
    numbers = numbers.mask(frame.isna().to_numpy() & spared[:, None], numbers.ffill())
    numbers = numbers.mask(frame.isna().to_numpy() & before_the_start(frame.columns, y), numbers.bfill())
    for period, column in np.argwhere(~np.isfinite(numbers.to_numpy())):
        raise ValueError(
            f"exog {frame.columns[column]!r} is {frame.iloc[period, column]} at {times[period]}. "
            f"Give it a finite number in every period with data from {times[min(start, period)]} to {times[-1]}."
        )
    return numbers


def _at_times(
    frame: pd.DataFrame, times: pd.Index, start: int, labelled: bool, spared: np.ndarray
) -> pd.DataFrame:
    wanted = times[start:]
    counted = frame.index.equals(pd.RangeIndex(len(frame)))
    if counted and len(frame) == len(wanted):
        return frame.set_axis(wanted)
    if counted and len(frame) == (~spared[start:]).sum() and (not labelled or times[0] != 0):
        return frame.set_axis(wanted[~spared[start:]]).reindex(wanted)
    if not labelled or (counted and times[0] != 0):
        raise ValueError(
            f"exog has {len(frame)} periods, but {len(wanted)} are needed: {wanted[0]} to {wanted[-1]}."
        )
    positions = align_time(frame.index, times, name="exog", earlier=True)
    return frame.set_axis(positions).reindex(range(start, len(times))).set_axis(wanted)
