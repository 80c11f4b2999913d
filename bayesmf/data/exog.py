"""Reading the user's regressors."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.messages import warn
from bayesmf.data.time import align_time

# Values that have been through a text file or 32 bits differ by up to this share.
ROUNDING = 1e-6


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
    return _as_numbers(_at_times(_as_frame(exog, names), times, start, _is_labelled(exog)))


def revised_exog(exog: Any, times: pd.Index, known: pd.DataFrame) -> pd.DataFrame:
    """The regressors at all ``times``. In the first periods they stay as ``known`` where ``exog`` has no value."""
    names, start = tuple(known.columns), len(known)
    if exog is None:
        return pd.DataFrame(np.vstack([known, exog_at(None, times, start, names)]), times, list(names))
    frame = _as_frame(exog, names)
    counted = frame.index.equals(pd.RangeIndex(len(frame)))
    # Unlabelled values are those of the new periods, unless they are as many as all.
    by_position = counted and (len(frame) == len(times) - start or not _is_labelled(exog) or times[0] != 0)
    first = (
        start if by_position and len(frame) != len(times) and (start < len(times) or not len(frame)) else 0
    )
    frame = _at_times(frame, times, first, _is_labelled(exog)).reindex(times).astype(object)
    frame.iloc[:start] = np.where(frame.iloc[:start].isna(), known, frame.iloc[:start])
    frame = _as_numbers(frame, start)
    frame.iloc[:start] = np.where(
        np.isclose(frame.iloc[:start], known, ROUNDING, 0), known, frame.iloc[:start]
    )
    return frame


def future_exog(exog: Any, times: pd.Index, known: pd.DataFrame) -> pd.DataFrame:
    """The regressors after those that are ``known``, with a warning if ``exog`` would revise these."""
    whole = revised_exog(exog, times, known)
    for period, column in np.argwhere(whole.to_numpy()[: len(known)] != known.to_numpy())[:1]:
        warn(
            f"exog {known.columns[column]!r} is {whole.iloc[period, column]:g} at {times[period]}, where the fit has "
            f"{known.iloc[period, column]:g}. A prediction reads only later periods; pass a revision to update."
        )
    return whole.iloc[len(known) :]


def _is_labelled(exog: Any) -> bool:
    return hasattr(exog, "indexes") or hasattr(exog, "iloc")


def _as_frame(exog: Any, names: tuple[str, ...] | None) -> pd.DataFrame:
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
    return frame[list(names or frame.columns)]


def _as_numbers(frame: pd.DataFrame, start: int = 0) -> pd.DataFrame:
    """``start`` is the first period in which the user must give a value."""
    numbers, times = frame.apply(pd.to_numeric, errors="coerce").astype(float), frame.index
    for period, column in np.argwhere(~np.isfinite(numbers.to_numpy())):
        raise ValueError(
            f"exog {frame.columns[column]!r} is {frame.iloc[period, column]} at {times[period]}. "
            f"Give it a finite number in every period from {times[min(start, period)]} to {times[-1]}."
        )
    return numbers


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
