"""The noise's first values, from residuals (time, series) that are NaN in gaps; and points scattered about them."""

import numpy as np

from bayesmf.core.multipliers import NOISE_FLOOR
from bayesmf.core.parameters import Parameters

# Further out, the inverse hyperbolic tangent is so large that a chain would be slow to come back.
LARGEST_FIRST_PACF = 0.999
# How far chains start apart, in the log scale and in all the atanh partial autocorrelations together. They are
# about four and two posterior standard deviations for a series of 100 periods, and more for a longer one.
LOG_SCALE_SCATTER, PACF_SCATTER = 0.3, 0.2


def first_values(
    errors: np.ndarray, lags: int, table: tuple[int, ...], least_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log scales and the atanh partial autocorrelations."""
    pacf, innovations = burg(errors, lags)
    # One series says little about its later lags, so they start from the column's.
    pacf = pacf.reshape(-1, *table)
    pacf[1:] = pacf[1:].mean(1, keepdims=True)
    log_scale = np.log(np.maximum(mean_square(innovations), least_variance)).reshape(table) / 2
    return log_scale, np.arctanh(np.clip(pacf, -LARGEST_FIRST_PACF, LARGEST_FIRST_PACF))


def scattered(parameters: Parameters, rng: np.random.Generator, strength: float) -> Parameters:
    log_scale, atanh_pacf = parameters.log_noise_scale, parameters.atanh_pacf
    each_lag = PACF_SCATTER / np.sqrt(max(1, len(atanh_pacf)))
    return parameters._replace(
        log_noise_scale=log_scale + strength * LOG_SCALE_SCATTER * rng.standard_normal(log_scale.shape),
        atanh_pacf=atanh_pacf + strength * each_lag * rng.standard_normal(atanh_pacf.shape),
    )


def burg(errors: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' partial autocorrelations by Burg's (1975) method, which is sound near a unit root, and the
    innovations. Pairs that touch a NaN are left out."""
    forward = backward = errors
    pacf = np.zeros((lags, errors.shape[1]))
    for lag in range(lags):
        pacf[lag], forward, backward = raise_order(forward, backward)
    return pacf, forward


def raise_order(forward: np.ndarray, backward: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One step of Burg's recursion: the next partial autocorrelation, and the forward and backward errors."""
    forward, backward = forward[1:], backward[:-1]
    power = np.nansum(forward**2 + backward**2, 0)
    pacf = 2 * np.nansum(forward * backward, 0) / np.where(power > 0, power, 1.0)
    return pacf, forward - pacf * backward, backward - pacf * forward


def mean_square(values: np.ndarray) -> np.ndarray:
    """Of each column's known cells, with one more cell of the usual size."""
    seen = ~np.isnan(values)
    usual = (np.median(values[seen] ** 2) if seen.any() else 1.0) + NOISE_FLOOR**2
    return (np.nansum(values**2, 0) + usual) / (seen.sum(0) + 1)
