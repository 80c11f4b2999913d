"""Today's types, from the records that earlier formats laid out differently. The arguments are their fields.

Format 2 needs no function: its records only lack fields that have defaults.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.estimators.ranks.result import RankSelection
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.anchor import Anchor
from bayesmf.models.component import Regressors
from bayesmf.models.components.common_volatility import Volatility
from bayesmf.models.components.drift import Drift
from bayesmf.models.components.exog import Exog
from bayesmf.models.components.intercept import Intercept
from bayesmf.models.components.season import Season
from bayesmf.models.components.student import StudentTails
from bayesmf.models.parameters import NOISE_PACF, NOISE_SCALE, SLOPES, Blocks, Parameters
from bayesmf.models.specification import Specification
from bayesmf.results.record import Record
from bayesmf.results.storage.tree import Builders


def _parameters(
    blocks: Blocks,
    coefficients: np.ndarray,
    log_noise_scale: np.ndarray,
    atanh_pacf: np.ndarray,
    log_spreads: np.ndarray,
    tails: StudentTails | None,
    volatility: Volatility | None,
) -> Parameters:
    # One array held the spreads of the slopes, the noise's scale and its lags, in that order.
    slopes = coefficients.shape[1] - 1
    parts = np.split(log_spreads, [slopes, slopes + 1], axis=1)
    spreads = dict(zip((SLOPES, NOISE_SCALE, NOISE_PACF), parts, strict=True))
    scales = tuple(scale for scale in (tails, volatility) if scale is not None)
    return Parameters(blocks, coefficients, log_noise_scale, atanh_pacf, spreads, scales)


def _regressors(
    periods: int,
    drift: bool,
    drift_changes: int,
    season: int | None,
    exog_names: tuple[str, ...],
    exog_centre: np.ndarray,
    exog_scale: np.ndarray,
) -> Regressors:
    parts = (
        Intercept(),
        Drift(periods, drift_changes) if drift else None,
        Season(season) if season else None,
        Exog(exog_names, exog_centre, exog_scale) if exog_names else None,
    )
    return Regressors(periods, tuple(part for part in parts if part is not None))


def _record(
    model: Specification,
    y: xr.DataArray,
    exog: pd.DataFrame,
    anchor: Anchor,
    rank_selection: RankSelection | None,
    notes: tuple[str, ...],
    _settings: Settings,
    _posterior: Posterior,
) -> Record:
    # These options did not exist, and their default is not None.
    model = replace(model, noise_correlation=None, noise_spikes=None)
    return Record(model, y, exog, anchor, rank_selection, notes, _settings, _posterior)


MIGRATIONS: dict[int, Builders] = {
    1: {
        "Parameters": _parameters,
        "Record": _record,
        "Regressors": _regressors,
        "Tails": StudentTails,
        "Volatility": Volatility,
    }
}
