"""How well given ranks of trends and factors fit, by the model's likelihood over frequencies (Whittle 1953).

In the cosine basis the coefficients of a random walk are independent, and those of an autoregression nearly so. The
model is then a factor analysis whose variances change with the frequency, and EM fits it in a fraction of a second.
Each entry of a block is a walk or an AR(1) of its own, and the noise is one AR(1) at each series' own scale.
"""

from typing import NamedTuple

import numpy as np
import scipy

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import direction_pairs, flip, leading, row_moment

# The first two coefficients hold each series' mean and nearly all of its straight line.
_DROPPED = 2
# A trend's loadings start from so many of the slowest waves, and a factor's from all but the slowest tenth.
_SLOWEST = 4
# A factor's memory halves within about a fourteenth of the panel, or it could not be told from a trend.
_LEAST_DECAY, _COEFFICIENTS = 10.0, 16
# EM stops when a step gains less than this in log likelihood.
_TOLERANCE, _MOST_STEPS = 0.1, 60
# No series' noise has less than this share of the variance that it starts from.
_LEAST_NOISE = 0.2


class Waves(NamedTuple):
    """A panel's cosine coefficients, over the root of the noise's spectrum."""

    values: np.ndarray  # (frequency, row, col)
    variances: np.ndarray  # (row, col): of the noise; infinite for a series that has no say
    walk: np.ndarray  # (frequency,): a random walk's spectrum
    autoregressions: np.ndarray  # (coefficient, frequency)


def waves_of(values: np.ndarray, noise: np.ndarray) -> Waves:
    """Of a panel without gaps, and a guess at its noise."""
    periods = len(values)
    cosines = np.cos(np.pi * np.arange(_DROPPED, periods) / periods)
    values, noise = (scipy.fft.dct(own, axis=0, norm="ortho")[_DROPPED:] for own in (values, noise))

    def spectra(coefficients: np.ndarray) -> np.ndarray:
        return 1 / (1 + coefficients[:, None] ** 2 - 2 * coefficients[:, None] * cosines)

    sizes = (noise**2).mean(0)
    own = _best_spectra(
        spectra(np.linspace(-0.5, 1, 31)), (noise[:, sizes > 0] ** 2 / sizes[sizes > 0]).mean(1)[:, None]
    )
    coefficients = 1 - np.geomspace(1.5, min(_LEAST_DECAY / periods, 0.5), _COEFFICIENTS)
    variances = np.where(sizes > 0, (noise**2 / own[..., None]).mean(0), np.inf)
    return Waves(
        values / np.sqrt(own[..., None]),
        variances,
        spectra(np.ones(1))[0] / own[:, 0],
        spectra(coefficients) / own.T,
    )


def score(waves: Waves, trends: Pair, factors: Pair) -> float:
    """The log likelihood less Schwarz's penalty, so that differences stand for log Bayes factors."""
    ranks, (count, *table) = np.array([trends, factors]), waves.values.shape
    # A walk's coefficient counts too. Otherwise, in a short panel, any slow factor would be called a trend.
    parameters = (ranks * (np.array(table) - 1)).sum() + 2 * ranks.prod(1).sum()
    orders = ((0, 1), (1, 0)) if ranks.all() else ((0, 1),)
    best = max(log_likelihood(waves, ranks, _start(waves, ranks, order)) for order in orders)
    return float(best - np.log(count) * parameters / 2)


def log_likelihood(waves: Waves, ranks: np.ndarray, sides: list[np.ndarray]) -> float:
    """At the mode that EM finds from these loadings, up to a constant. ``ranks`` has the trends' and the factors'."""
    count, rows, cols = waves.values.shape
    flat, usable = waves.values.reshape(count, -1), np.isfinite(waves.variances.ravel())
    squares, weights = (flat**2).sum(0), 1 / waves.variances.ravel()
    pairs, walks = direction_pairs(ranks), ranks[0].prod()
    design = _design(sides, pairs)
    second = np.linalg.lstsq(design * np.sqrt(weights)[:, None], (flat * np.sqrt(weights)).T)[0].T ** 2
    best = -np.inf
    for _ in range(_MOST_STEPS):
        walk = waves.walk[:, None]
        spectra = np.hstack(
            [
                walk * (second[:, :walks] / walk).mean(0),
                _best_spectra(waves.autoregressions, second[:, walks:]),
            ]
        )
        precision = design.T * weights @ design + np.eye(len(pairs)) / spectra[:, None]
        covariance, linear = np.linalg.inv(precision), flat * weights @ design
        mean = (covariance @ linear[..., None])[..., 0]
        value = count * np.log(weights[usable]).sum() - weights @ squares + np.vdot(linear, mean)
        value = (value - np.linalg.slogdet(precision)[1].sum() - np.log(spectra).sum()) / 2
        if value < best + _TOLERANCE:
            break
        best, second = value, mean**2 + np.diagonal(covariance, axis1=1, axis2=2)
        moments, cross = mean.T @ mean + covariance.sum(0), flat.T @ mean
        for axis in (0, 1):
            sides[axis] = _refitted(sides, axis, pairs, weights.reshape(rows, cols), moments, cross)
        design = _design(sides, pairs)
        left = (squares - (design * (2 * cross - design @ moments)).sum(1)) / count
        weights = 1 / np.maximum(left, _LEAST_NOISE * waves.variances.ravel())
    return best


def _best_spectra(shapes: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each column of second moments (frequency, entry), the likeliest multiple of one of the ``shapes``."""
    scales = np.maximum(1 / shapes @ second / len(second), np.finfo(float).tiny ** 0.25)
    best = (np.log(scales) + np.log(shapes).mean(1, keepdims=True)).argmin(0)
    return shapes[best].T * scales[best, np.arange(len(best))]


def _start(waves: Waves, ranks: np.ndarray, order: tuple[int, int]) -> list[np.ndarray]:
    """One block's directions, and the other's from what those leave. Trends show in slow waves, factors in the rest."""
    values, blocks = waves.values * np.isfinite(waves.variances), {}
    for block in order:
        own, (rows, cols) = values[len(values) // 10 :] if block else values[:_SLOWEST], ranks[block]
        col = leading(row_moment(flip(own)), max(cols, 1))
        row = leading(row_moment(own @ col), max(rows, 1))
        col = leading(row_moment(flip(row.T @ own)), max(cols, 1))
        row, col = blocks[block] = row[:, :rows], col[:, :cols]
        values = values - row @ (row.T @ values @ col) @ col.T
    return [np.hstack(side) for side in zip(blocks[0], blocks[1], strict=True)]


def _design(sides: list[np.ndarray], pairs: np.ndarray) -> np.ndarray:
    return (sides[0][:, None, pairs[:, 0]] * sides[1][None, :, pairs[:, 1]]).reshape(-1, len(pairs))


def _refitted(
    sides: list[np.ndarray],
    axis: int,
    pairs: np.ndarray,
    weights: np.ndarray,
    moments: np.ndarray,
    cross: np.ndarray,
) -> np.ndarray:
    """One side's loadings given the other's, by weighted least squares for each label."""
    select, partner = np.eye(sides[axis].shape[1])[pairs[:, axis]], sides[1 - axis][:, pairs[:, 1 - axis]]
    cross, weights = cross.reshape(*weights.shape, -1).swapaxes(0, axis), weights.swapaxes(0, axis)
    gram = select.T @ ((weights[:, None] * partner.T) @ partner * moments) @ select
    linear = (weights[..., None] * cross * partner).sum(1) @ select
    ridge = 1e-10 * np.diagonal(gram.sum(0)) + np.finfo(float).tiny
    return np.linalg.solve(gram + np.diag(ridge), linear[..., None])[..., 0]
