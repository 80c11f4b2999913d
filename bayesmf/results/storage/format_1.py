"""Today's types, from the records that format 1 laid out differently. Each function's arguments are those fields."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmf.core.parameters import NOISE_PACF, NOISE_SCALE, SLOPES, Blocks, Parameters
from bayesmf.core.regressors import Regressors
from bayesmf.results.record import Record
from bayesmf.terms.drift.term import Drift
from bayesmf.terms.exog import Exog
from bayesmf.terms.intercept import Intercept
from bayesmf.terms.season.term import Season
from bayesmf.terms.student import StudentTails
from bayesmf.terms.volatility import Volatility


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
    model: Any,
    y: Any,
    exog: Any,
    anchor: Any,
    rank_selection: Any,
    notes: Any,
    _settings: Any,
    _posterior: Any,
) -> Record:
    # These options did not exist, and their default is not None.
    model = replace(model, noise_correlation=None, noise_spikes=None)
    return Record(model, y, exog, anchor, rank_selection, notes, _settings, _posterior)


BUILDERS: dict[str, Callable[..., Any]] = {
    "Parameters": _parameters,
    "Record": _record,
    "Regressors": _regressors,
    "Tails": StudentTails,
    "Volatility": Volatility,
}
