"""Which of the common directions wander like random walks, and which have no memory at all.

The measure is the variance of a direction's level over that of its changes. It is 1/2 for white
noise and 1 / (2 - 2φ) for an AR(1); for a random walk less its fitted line it averages T / 15.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import spectrum
from bayesmf.estimators.ranks.weighted import GRAM_CUTOFF, AdjustedPanel, WeightedFit
from bayesmf.estimators.regression import factor_grams

# The changes of white noise have twice its variance.
WHITE_NOISE_RATIO = 0.5
# Any power between 0 and 1 makes both errors vanish in long panels. This one is a convention.
_TREND_POWER = 0.75
# No theory fixes the scale. At 200 periods it puts the threshold at an AR(1) coefficient of 0.85, and
# benchmarks/ranks.py measures by simulation how often the rule is then right.
_TREND_SCALE = 0.055
# This share of the noise stays in the changes, so that no ratio divides by a chance zero. It is a convention.
_KEPT_NOISE = 0.25
# The variance of a series' changes is at least this share of its noise's, so that its weight stays finite.
_LEAST_STEP_VARIANCE = 1e-3
# A trace of the other columns stays, or a row that the chosen ones empty would have a ratio of 0 / 0.
# Its size is a convention.
_OTHER_COLUMNS_WEIGHT = 0.02
# An eigenvalue below this share of the largest is rounding error, and must not be divided by.
_EIGENVALUE_FLOOR = 1e-13


class FactorMoments(NamedTuple):
    """Covariances of the factors' levels and changes, net of noise, each (row, col, row, col)."""

    levels: np.ndarray
    changes: np.ndarray
    periods: int

    def flip(self) -> "FactorMoments":
        return FactorMoments(
            self.levels.transpose(1, 0, 3, 2), self.changes.transpose(1, 0, 3, 2), self.periods
        )


def trend_threshold(periods: int) -> float:
    """Grows without bound, but more slowly than a random walk's ratio, so both errors vanish."""
    return WHITE_NOISE_RATIO + _TREND_SCALE * periods**_TREND_POWER


def factor_moments(panel: AdjustedPanel, fit: WeightedFit) -> FactorMoments:
    """Moments over the periods that have enough cells to show the factors."""
    times = np.flatnonzero(panel.well_observed())
    adjacent = np.diff(times) <= np.median(np.diff(times))
    later, earlier = times[1:][adjacent], times[:-1][adjacent]
    path = fit.factors.reshape(len(fit.factors), -1)
    level, change = path[times] - path[times].mean(axis=0), path[later] - path[earlier]

    both = panel.mask[later] * panel.mask[earlier]
    steps = (fit.residuals[later] - fit.residuals[earlier]) * both
    pairs = both.sum(axis=0)
    step_variances = np.where(
        pairs > 0, np.sum(steps**2, axis=0) / np.maximum(pairs, 1), fit.variances / WHITE_NOISE_RATIO
    )
    floored = step_variances.clip(_LEAST_STEP_VARIANCE * fit.variances)
    weights = panel.mask[times].mean(axis=0) / floored
    inverse = np.linalg.pinv(factor_grams(weights[None], fit.bases)[0], GRAM_CUTOFF, hermitian=True)

    def noise(variances: np.ndarray) -> np.ndarray:
        middle = weights * variances / floored
        return inverse @ factor_grams(middle[None], fit.bases)[0] @ inverse

    change_noise = noise(step_variances)
    levels = level.T @ level / len(level) - noise(fit.variances)
    eigenvalues, axes = spectrum(change.T @ change / len(change) - change_noise)
    changes = axes * eigenvalues @ axes.T + _KEPT_NOISE * change_noise
    return FactorMoments(levels.reshape(2 * fit.ranks), changes.reshape(2 * fit.ranks), len(times))


def row_ratios(moments: FactorMoments, cols: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The ratios of the row combinations, falling, and those combinations; `cols` limits the columns seen."""
    metric = np.eye(moments.levels.shape[1])
    if cols is not None:
        metric = _OTHER_COLUMNS_WEIGHT * metric + cols @ np.linalg.pinv(cols)
    levels, changes = (np.einsum("abcd,bd->ac", moment, metric) for moment in moments[:2])
    sizes, axes = spectrum(changes)
    whitener = axes / np.sqrt(np.maximum(sizes, _EIGENVALUE_FLOOR * sizes[0] or 1))
    ratios, combinations = spectrum(whitener.T @ levels @ whitener)
    return ratios, whitener @ combinations


def count_above(moments: FactorMoments, threshold: float) -> tuple[Pair, tuple[np.ndarray, np.ndarray]]:
    """The ranks of the block whose ratios exceed `threshold`, and each side's ratios."""
    sides = moments, moments.flip()
    found = [row_ratios(side) for side in sides]
    # Where blocks share a side's loadings, that side mixes them. Seen through the other side's
    # persistent combinations alone it does not, so start from the side that separates them better.
    first = int(found[1][0][0] > found[0][0][0])
    for side in (1 - first, first):
        ratios, combinations = found[1 - side]
        if ratios[0] > threshold:
            found[side] = row_ratios(sides[side], combinations[:, ratios > threshold])
    row, col = (int(np.sum(ratios > threshold)) for ratios, _ in found)
    return (row, col) if min(row, col) else (0, 0), (found[0][0], found[1][0])
