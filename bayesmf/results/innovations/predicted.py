"""What the earlier periods say of each period's factors, and so of each series' innovation Z."""

import numpy as np

from bayesmf.models.components.factors import MEAN_PERSISTENCE
from bayesmf.models.plan import Draws


def predicted_innovations(draws: Draws, ranks: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variances (draw, series, time)."""
    loadings, (factors, inflation) = draws.correlations.loadings(ranks), predicted_factors(draws)
    common = ((loadings @ draws.dynamics.innovation_root) ** 2).sum(2, keepdims=True)
    return loadings @ factors, 1 - (loadings**2).sum(2, keepdims=True) + common * inflation[:, None]


def predicted_factors(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """By a Kalman filter for the slow mean: each period's expected factors, and their variance as a multiple of Σ."""
    residuals, ratio = draws.dynamics.residuals(draws.path), draws.dynamics.mean_ratio
    expected, inflation = draws.path - residuals, np.empty(draws.precisions.shape)
    mean, variance = np.zeros(draws.last_mean.shape), ratio
    for time in range(residuals.shape[2]):
        expected[..., time], inflation[:, time] = expected[..., time] + mean, 1 + variance
        gain = variance / (1 + variance)
        mean = MEAN_PERSISTENCE * (mean + gain[:, None] * (residuals[..., time] - mean))
        variance = MEAN_PERSISTENCE**2 * gain + draws.dynamics.mean_step**2
    return expected, inflation
