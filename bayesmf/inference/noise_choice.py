"""Choosing the noise's lags and volatility from the residuals of a rough fit.

A richer law is chosen where the evidence is both beyond chance and large enough to matter to a forecast.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.models.parameters import NOISE_FLOOR

LONG_LAGS = 5
LONGEST_SEASON = 12
# The least that is worth its cost: a fall in the one-step variance, and a standard deviation
# of the log volatility.
USEFUL_GAIN = 0.03
USEFUL_VOLATILITY = 0.075
STANDARD_ERRORS = 3.0


class Finding(NamedTuple):
    present: bool
    size: float


def burg(errors: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' partial autocorrelations by Burg's method, which is sound near a unit root, and the
    innovations. Pairs that touch a NaN are left out."""
    forward = backward = errors
    pacf = np.zeros((lags, errors.shape[1]))
    for lag in range(lags):
        pacf[lag], forward, backward = _raise_order(forward, backward)
    return pacf, forward


def mean_square(values: np.ndarray) -> np.ndarray:
    """Of each column's known cells, with one more cell of the usual size."""
    seen = ~np.isnan(values)
    usual = (np.median(values[seen] ** 2) if seen.any() else 1.0) + NOISE_FLOOR**2
    return (np.nansum(values**2, 0) + usual) / (seen.sum(0) + 1)


def long_lags(season: int | None, periods: int) -> int:
    """One more than a season reaches last year's change. Short panels get fewer."""
    wanted = max(LONG_LAGS, season + 1) if season and season <= LONGEST_SEASON else LONG_LAGS
    return max(1, min(wanted, periods // 5))


def longer_memory(errors: np.ndarray, lags: int) -> Finding:
    """The share of the one-step variance that lags 2 to ``lags`` remove."""
    _, forward, backward = _raise_order(errors, errors)
    gain, variance = 0.0, 0.0
    for _ in range(1, lags):
        pacf, forward, backward = _raise_order(forward, backward)
        count = (~np.isnan(forward)).sum(0)
        if (usable := count >= 10).any():
            # By chance a squared partial autocorrelation is 1 / count, with a variance of 2 / count².
            cells = count[usable].sum()
            gain += (count * pacf**2 - 1)[usable].sum() / cells
            variance += 2 * usable.sum() / cells**2
    return Finding(gain > USEFUL_GAIN + STANDARD_ERRORS * variance**0.5, 1 - np.exp(-gain))


def changing_volatility(innovations: np.ndarray) -> Finding:
    """The standard deviation of the lasting part of the log of each period's typical innovation."""
    sizes = np.abs(innovations) / np.sqrt(mean_square(innovations))
    count = (~np.isnan(sizes)).sum(1)
    logs = np.log(np.nansum(sizes, 1)[count > 0] / count[count > 0] + 1e-3)
    if len(logs) < 10:
        return Finding(False, 0.0)
    logs -= logs.mean()
    lags = range(1, min(LONGEST_SEASON, len(logs) // 5) + 1)
    lasting = max(float(np.mean([np.mean(logs[lag:] * logs[:-lag]) for lag in lags])), 0.0)
    chance = STANDARD_ERRORS * np.mean(logs**2) / np.sqrt(len(logs) * len(lags))
    return Finding(lasting > max(USEFUL_VOLATILITY**2, chance), np.sqrt(lasting))


def _raise_order(forward: np.ndarray, backward: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    forward, backward = forward[1:], backward[:-1]
    power = np.nansum(forward**2 + backward**2, 0)
    pacf = 2 * np.nansum(forward * backward, 0) / np.where(power > 0, power, 1.0)
    return pacf, forward - pacf * backward, backward - pacf * forward
