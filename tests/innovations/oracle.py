"""The model with factors in the innovations as dense Gaussians, built from its equations with no filter.

Vectors list series after series, each over all its periods. A draw has no leading axis.
"""

import jax
import numpy as np
import scipy

from bayesmf.models.components.factors import MEAN_PERSISTENCE
from bayesmf.models.components.own_dynamics import DRIFT

# A normal score passes this once in 1.7 million, so a test of 2,000 scores fails by chance once in 900 seeds.
LIMIT = 5.0


def autoregression(persistence, periods):
    """The stationary covariance, with innovations of unit variance."""
    return scipy.linalg.toeplitz(persistence ** np.arange(periods)) / (1 - persistence**2)


def own_covariance(structures, systems, design, setting):
    """Of the structural model, without its diffuse level. The slope is an autoregression that is summed."""
    own, periods = jax.tree.map(lambda leaf: leaf[setting], structures), len(design)
    sums, steps = np.tri(periods), np.minimum.outer(*[np.arange(periods)] * 2)
    total = own.noise**2 * np.eye(periods) + own.level**2 * steps
    total += own.slope**2 * sums @ autoregression(own.slope_persistence, periods) @ sums.T
    total += own.cycle**2 * autoregression(own.cycle_persistence, periods)
    total += own.slow_cycle**2 * autoregression(own.slow_cycle_persistence, periods)
    for state in range(DRIFT, design.shape[1]):
        walk = systems.initial[setting, state] + systems.disturbance[setting, state] * steps
        total += np.outer(design[:, state], design[:, state]) * walk
    return total


def root_of_changes(covariance):
    """The Cholesky factor for the later values less the first, which is all that a diffuse level leaves."""
    contrasts = np.eye(len(covariance))[1:] - np.eye(len(covariance))[0]
    return np.linalg.cholesky(contrasts @ covariance @ contrasts.T)


def slow_mean(draw, periods, known=None):
    """M's expectation (factor, time), and its covariance over time in multiples of Σ, given its first values."""
    kernel = draw.dynamics.mean_ratio * (1 - MEAN_PERSISTENCE**2) * autoregression(MEAN_PERSISTENCE, periods)
    known = draw.path[:, :0] if known is None else known
    count = known.shape[1]
    weights = np.linalg.solve(kernel[:count, :count], kernel[:count])
    return known @ weights, kernel - kernel[:, :count] @ weights


def innovation_moments(draw, ranks, periods, known_mean=None):
    """Of Z."""
    row, col = draw.correlations
    correlation = np.kron(row.matrix(), col.matrix())
    loadings, identity = np.kron(row.loadings(ranks[0]), col.loadings(ranks[1])), np.eye(periods)
    (mean, kernel), root = slow_mean(draw, periods, known_mean), draw.dynamics.precision_root
    lags = np.kron(draw.dynamics.transition, np.eye(periods, k=-1))
    response = np.kron(loadings, identity) @ np.linalg.inv(np.eye(len(lags)) - lags)
    common = response @ np.kron(np.linalg.inv(root @ root.T), identity + kernel) @ response.T
    return response @ mean.ravel(), np.kron(correlation - loadings @ loadings.T, identity) + common


def panel_map(record, draw, design, covariates):
    """From each series' first value and its innovations Z to its values. Later periods have unit precision."""
    periods, scales, blocks = len(design), draw.scales, []
    precisions = np.pad(draw.precisions, (0, periods - 1 - len(draw.precisions)), constant_values=1.0)
    sizes = np.exp(scales.log_noise_scale[:, None] + np.tensordot(scales.volatility_exponents, covariates, 1))
    for setting, own in zip(draw.setting, sizes[:, 1:] / np.sqrt(precisions), strict=True):
        root = root_of_changes(own_covariance(record.anchor.structures, record.plan.systems, design, setting))
        blocks.append(np.column_stack([np.ones(periods), np.pad(root * own, ((1, 0), (0, 0)))]))
    return scipy.linalg.block_diag(*blocks)


def panel_moments(record, draw, design, covariates, known_mean=None):
    plan, periods = record.plan, len(design)
    later = np.arange(len(plan.values) * periods) % periods > 0
    mean, covariance = np.zeros(len(later)), np.diag(np.repeat(plan.first_sd**2, periods))
    mean[later], covariance[np.ix_(later, later)] = innovation_moments(
        draw, plan.ranks, periods - 1, known_mean
    )
    matrix = panel_map(record, draw, design, covariates)
    return matrix @ mean, matrix @ covariance @ matrix.T


def readings(published, widths):
    """A line for each published value: the mean of the cells that it covers."""
    lines = np.zeros((published.sum(), *published.shape))
    for line, series, time in zip(lines, *np.nonzero(published), strict=True):
        line[series, time + 1 - widths[series] : time + 1] = 1 / widths[series]
    return lines.reshape(len(lines), -1)


def conditional(mean, covariance, lines, values):
    """Given that ``lines @ vector`` is ``values``."""
    gain = np.linalg.solve(lines @ covariance @ lines.T, lines @ covariance).T
    return mean + gain @ (values - lines @ mean), covariance - gain @ lines @ covariance


def worst_moment(samples, mean, covariance):
    """The largest normal score among the whitened samples' means and products, which are nearly normal."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    products = (white @ white.T / len(samples) - np.eye(len(white))) / np.sqrt(1 + np.eye(len(white)))
    return np.sqrt(len(samples)) * max(np.abs(white.mean(1)).max(), np.abs(products).max())


def repeated(draw, count):
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], count, 0), draw)
