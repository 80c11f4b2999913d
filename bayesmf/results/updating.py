"""Bringing new cells into a fit: updates and conditional forecasts."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import align_panel, describe_cell
from bayesmf.data.exog import exog_at
from bayesmf.data.lengthening import lengthen
from bayesmf.inference.gibbs.refilter import refilter
from bayesmf.results import cells
from bayesmf.results.prediction import Prediction
from bayesmf.results.record import Record
from bayesmf.results.simulator import extend


def merge(record: Record, y_new: Any, exog: Any) -> tuple[xr.DataArray, pd.DataFrame]:
    """The panel with new periods added and revised cells replaced, and its regressors."""
    new = align_panel(y_new, record.y)
    y = lengthen(record.y, len(new) - len(record.y))
    y = y.copy(data=np.where(np.isnan(new.to_numpy()), y.to_numpy(), new.to_numpy()))
    return y, _exog_to(record, y, exog)


def forecast_given(record: Record, horizon: int, given: Any, exog: Any, progress: bool) -> Prediction:
    scenario = align_panel(given, record.y, name="given")
    stated = np.argwhere(~np.isnan(scenario.to_numpy()))
    for cell in stated[(stated[:, 0] < len(record.y)) | (stated[:, 0] >= len(record.y) + horizon)]:
        raise ValueError(
            f"given has a value at {describe_cell(scenario, cell)}, outside the {horizon} periods forecast. "
            "Raise horizon for a later cell; pass a past one to update."
        )
    y = lengthen(record.y, horizon)
    y.data[tuple(stated.T)] = scenario.to_numpy()[tuple(stated.T)]
    moved = refiltered(record, y, _exog_to(record, y, exog), progress)
    prediction = cells.missing_cells(moved, moved.draws, record.settings.seed, "forecast", len(record.y))
    prediction.history = record.y
    return prediction


def refiltered(record: Record, y: xr.DataArray, exog: pd.DataFrame, progress: bool) -> Record:
    scaling, added = record.anchor.scaling, len(y) - len(record.y)
    changed = ~np.isnan(y.to_numpy()) & (y.to_numpy() != lengthen(record.y, added).to_numpy())
    unfitted = scaling.unobserved | (~np.isnan(scaling.constants) & (y.to_numpy() != scaling.constants))
    for cell in np.argwhere(changed & unfitted):
        raise ValueError(
            f"There is a new value at {describe_cell(y, cell)}, but that series was constant or never "
            "observed, so the fit knows nothing of how it moves. Use update(..., refit=True)."
        )
    # Successive updates must not reuse the random numbers that made the states they start from.
    rng = np.random.default_rng(
        [record.settings.seed, len(y), zlib.crc32(np.nan_to_num(y.to_numpy()).tobytes())]
    )
    moved = replace(record, y=y, exog=exog)
    draws = extend(record.draws, added, rng)
    if changed.any():
        # A new value bears on the states back to its series' last observation.
        earlier = ~np.isnan(y.to_numpy()) & (changed.cumsum(0) == 0)
        times = np.arange(len(y))[:, None, None]
        last = np.where(earlier.any(0), (times * earlier).max(0), changed.argmax(0))
        draws = refilter(draws, moved.padded_problem, int(last[changed.any(0)].min()), rng, progress)
    return moved.with_draws(draws)


def _exog_to(record: Record, y: xr.DataArray, exog: Any) -> pd.DataFrame:
    times, names = y.get_index(y.dims[0]), tuple(record.exog.columns)
    later = exog_at(exog, times, len(record.y), names)
    return pd.DataFrame(np.vstack([record.exog.to_numpy(), later.to_numpy()]), times, list(names))
