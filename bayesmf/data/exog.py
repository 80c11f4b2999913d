"""Reading the user's regressors."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.time import align_time


def exog_at(exog: Any, times: pd.Index, start: int = 0, names: tuple[str, ...] | None = None) -> pd.DataFrame:
    """The user's regressors at ``times[start:]``. ``names`` are those that a fit already has.

    pandas and xarray objects are matched by time and name. Arrays, and frames with pandas' default index
    and the right length, are read by position.
    """
    wanted = times[start:]
    if exog is None:
        if names and len(wanted):
            raise ValueError(
                f"The model was fitted with exog {list(names)}. Pass exog= with their values for the "
                f"{len(wanted)} periods from {wanted[0]} to {wanted[-1]}."
            )
        return pd.DataFrame(index=wanted, columns=list(names or ()), dtype=float)
    if names == ():
        raise ValueError("exog was given, but the model was fitted without it. Leave it out, or fit again.")
    if np.ndim(exog) not in (1, 2):
        raise ValueError(
            f"exog must have the shape (time,) or (time, regressors), not {np.shape(exog)}. "
            "All series share the regressors, each with its own coefficients."
        )
    frame = pd.DataFrame(exog.to_pandas() if isinstance(exog, xr.DataArray) else exog)
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    frame = frame.rename(columns=(lambda k: f"x{k}") if unnamed else str)
    if frame.columns.has_duplicates:
        raise ValueError(f"exog has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    if names is not None and unnamed and frame.shape[1] == len(names):
        frame.columns = list(names)
    if names is not None and set(frame.columns) != set(names):
        raise ValueError(f"exog has the columns {list(frame.columns)}, but the fit has {list(names)}.")
    frame = _at_times(frame, times, start, labelled=hasattr(exog, "indexes") or hasattr(exog, "iloc"))
    numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    for period, column in np.argwhere(~np.isfinite(numbers.to_numpy())):
        raise ValueError(
            f"exog {frame.columns[column]!r} is {frame.iloc[period, column]} at {wanted[period]}. "
            f"Give it a finite number in every period from {wanted[0]} to {wanted[-1]}."
        )
    return numbers[list(names or frame.columns)]


def _at_times(frame: pd.DataFrame, times: pd.Index, start: int, labelled: bool) -> pd.DataFrame:
    wanted = times[start:]
    counted = frame.index.equals(pd.RangeIndex(len(frame)))
    if counted and len(frame) == len(wanted):
        return frame.set_axis(wanted)
    if not labelled or (counted and times[0] != 0):
        raise ValueError(
            f"exog has {len(frame)} periods, but {len(wanted)} are needed: {wanted[0]} to {wanted[-1]}."
        )
    positions = align_time(frame.index, times, name="exog", earlier=True)
    return frame.set_axis(positions).reindex(range(start, len(times))).set_axis(wanted)
