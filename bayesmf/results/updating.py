"""Bringing new cells into a fit: updates and conditional forecasts."""

import zlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import align_panel, describe_cell
from bayesmf.inference.states import refilter
from bayesmf.models.regressors import exog_at
from bayesmf.results import cells
from bayesmf.results.prediction import Prediction
from bayesmf.results.simulator import extend

if TYPE_CHECKING:
    from bayesmf.results.fit import Fit


def update(fit: "Fit", y_new: Any, exog: Any, refit: bool, progress: bool) -> "Fit":
    new = align_panel(y_new, fit.y)
    y = cells.lengthen(fit.y, len(new) - len(fit.y))
    y = y.copy(data=np.where(np.isnan(new.to_numpy()), y.to_numpy(), new.to_numpy()))
    exog = _exog_to(fit, y, exog)
    if refit:
        settings = fit._settings._asdict()
        return fit.model.fit(y, exog=exog if exog.size else None, init=fit, progress=progress, **settings)
    return _refiltered(fit, y, exog, progress)


def forecast_given(fit: "Fit", horizon: int, given: Any, exog: Any, progress: bool) -> Prediction:
    scenario = align_panel(given, fit.y, name="given")
    stated = np.argwhere(~np.isnan(scenario.to_numpy()))
    for cell in stated[(stated[:, 0] < len(fit.y)) | (stated[:, 0] >= len(fit.y) + horizon)]:
        raise ValueError(
            f"given has a value at {describe_cell(scenario, cell)}, outside the {horizon} periods forecast. "
            "Raise horizon for a later cell; pass a past one to update."
        )
    y = cells.lengthen(fit.y, horizon)
    y.data[tuple(stated.T)] = scenario.to_numpy()[tuple(stated.T)]
    prediction = cells.missing_cells(
        _refiltered(fit, y, _exog_to(fit, y, exog), progress), "forecast", len(fit.y)
    )
    prediction.history = fit.y
    return prediction


def _exog_to(fit: "Fit", y: xr.DataArray, exog: Any) -> pd.DataFrame:
    times, names = y.get_index(y.dims[0]), fit.anchor.regressors.exog_names
    later = exog_at(exog, times, len(fit.y), names)
    return pd.DataFrame(np.vstack([fit.exog.to_numpy(), later.to_numpy()]), times, list(names))


def _refiltered(fit: "Fit", y: xr.DataArray, exog: pd.DataFrame, progress: bool) -> "Fit":
    scaling, added = fit.anchor.scaling, len(y) - len(fit.y)
    changed = ~np.isnan(y.to_numpy()) & (y.to_numpy() != cells.lengthen(fit.y, added).to_numpy())
    unfitted = scaling.unobserved | (~np.isnan(scaling.constants) & (y.to_numpy() != scaling.constants))
    for cell in np.argwhere(changed & unfitted):
        raise ValueError(
            f"There is a new value at {describe_cell(y, cell)}, but that series was constant or never "
            "observed, so the fit knows nothing of how it moves. Use update(..., refit=True)."
        )
    # Successive updates must not reuse the random numbers that made the states they start from.
    rng = np.random.default_rng(
        [fit._settings.seed, len(y), zlib.crc32(np.nan_to_num(y.to_numpy()).tobytes())]
    )
    moved = replace(fit, y=y, exog=exog)
    draws = extend(fit._posterior.draws, added, rng)
    if changed.any():
        # A new value bears on the states back to its series' last observation.
        earlier = ~np.isnan(y.to_numpy()) & (changed.cumsum(0) == 0)
        times = np.arange(len(y))[:, None, None]
        last = np.where(earlier.any(0), (times * earlier).max(0), changed.argmax(0))
        draws = refilter(draws, moved._problem, int(last[changed.any(0)].min()), rng, progress)
    return replace(moved, _posterior=fit._posterior._replace(draws=draws))
