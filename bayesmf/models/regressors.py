"""The regressors that every series has its own coefficients on: intercept, drift, season and ``exog``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import align_time
from bayesmf.models.specification import Specification

# A season longer than twice this keeps only its slowest waves.
MOST_HARMONICS = 12


@dataclass(frozen=True, eq=False)
class Regressors:
    """A recipe for the regressors at any time. Periods count from the panel's start."""

    periods: int  # up to the last one with data; the drift is zero at their middle
    drift: bool
    drift_changes: int  # evenly spaced; the drift is the slope after the last
    season: int | None
    exog_names: tuple[str, ...]
    exog_centre: np.ndarray
    exog_scale: np.ndarray

    @property
    def kinds(self) -> np.ndarray:
        """What each column is."""
        seasonal = min(self.season - 1, 2 * MOST_HARMONICS) if self.season else 0
        counts = [1, int(self.drift), self.drift_changes, seasonal, len(self.exog_names)]
        return np.repeat(["intercept", "drift", "drift_change", "season", "exog"], counts)

    @property
    def knots(self) -> np.ndarray:
        """The periods at which the drift changes."""
        return self.periods * np.arange(1, self.drift_changes + 1) // (self.drift_changes + 1)

    def matrix(self, exog: np.ndarray) -> np.ndarray:
        """The regressors for as many periods as ``exog``, (time, exog), has."""
        time = np.arange(len(exog), dtype=float)[:, None]
        drift = (time - (self.periods - 1) / 2)[:, : int(self.drift)]
        knots = self.knots
        # Zero on average over the sample, like the drift, so that the intercept stays the series' mean.
        bends = np.maximum(knots - time, 0) - knots * (knots + 1) / (2 * self.periods)
        standardised = (exog - self.exog_centre) / self.exog_scale
        return np.hstack([np.ones_like(time), drift, bends, self.waves(time[:, 0]), standardised])

    def waves(self, time: np.ndarray) -> np.ndarray:
        """Cosines and sines in turn. All ``season - 1`` of them span the same space as dummies."""
        column = np.arange(np.count_nonzero(self.kinds == "season"))
        angle = 2 * np.pi * (time[:, None] % (self.season or 1)) * (column // 2 + 1) / (self.season or 1)
        return np.where(column % 2 == 0, np.cos(angle), np.sin(angle))


def learn_regressors(model: Specification, periods: int, exog: pd.DataFrame) -> Regressors:
    values = exog.to_numpy()[:periods]
    for name in exog.columns[np.ptp(values, axis=0) == 0]:
        raise ValueError(f"exog {name!r} is constant, and every series has an intercept already. Drop it.")
    changes = model.drift_changes if model.drift else 0
    names = tuple(exog.columns)
    return Regressors(periods, bool(model.drift), changes, model.season, names, values.mean(0), values.std(0))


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
