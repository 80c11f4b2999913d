"""Point forecasts of estimated factors, which may be stationary or have unit roots."""

import warnings

import numpy as np

from bayesmf.estimators.autoregression import mar
from bayesmf.estimators.scalar import autoregressive_path

DYNAMICS = ("mar", "ar")
# For a random walk, `persistence` over T tends to the Cramér–von Mises law (Sargan and Bhargava 1983).
# These are its 1% and 5% points.
UNIT_ROOT_QUANTILES = {0.01: 0.0248, 0.05: 0.0366}
# A short series cannot reject a unit root, so the ratio must also be that of an AR(1) coefficient of 0.8.
_LEAST_PERSISTENCE = 2.5
# Beside the factors' level, a movement this small is rounding error, which has no dynamics to fit.
_ROUNDING = 1e-12


def persistence(paths: np.ndarray) -> np.ndarray:
    """Each series' variance over its mean squared change: 1 / (2 - 2φ) for an AR(1), and 0 for a constant."""
    steps = np.mean(np.diff(paths, axis=0) ** 2, axis=0)
    return paths.var(axis=0) / np.where(steps > 0, steps, np.inf)


def forecast_factors(factors: np.ndarray, horizon: int, lags: int, dynamics: str) -> np.ndarray:
    """Forecast stationary factors from their levels, and those with a unit root from their changes (JLG §4)."""
    mean = factors.mean(axis=0)
    centred = factors - mean
    centred *= np.abs(centred) > _ROUNDING * np.abs(mean).max()
    wanders = persistence(centred) > max(UNIT_ROOT_QUANTILES[0.05] * len(factors), _LEAST_PERSISTENCE)
    # The levels of some factors and the changes of others would not follow one matrix autoregression.
    forecast = _mar_forecast if dynamics == "mar" and wanders.all() == wanders.any() else autoregressive_path
    future = np.zeros((horizon, *mean.shape))
    if not wanders.all():
        future = forecast(centred, horizon, lags)
    if wanders.any():
        walked = centred[-1] + forecast(np.diff(centred, axis=0), horizon, lags).cumsum(axis=0)
        future = np.where(wanders, walked, future)
    return mean + future


def _mar_forecast(values: np.ndarray, horizon: int, lags: int) -> np.ndarray:
    # Its own warning names arguments that a forecast does not have.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = mar(values, lags, centre=True)
    if not fit.converged:
        message = (
            'The factors\' matrix autoregression did not settle. Pass dynamics="ar" to forecast each alone.'
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return fit.forecast(horizon).values
