"""Stationary factors beside trends whose loadings are known (Chen, Giannerini, Goracci and Trapani, §3.2.1)."""

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import (
    Bases,
    BasesAndFactors,
    compress,
    expand,
    flip,
    leading,
    residual_of,
    row_moment,
)

# A direction that keeps less than this share of its squared length off the trends' loadings
# counts as lying among them: dividing by the share would turn noise into factors.
_LEAST_SHARE = 1e-2
# The paper's factors give way to least squares when they lose this share of what the stationary block
# can explain. It is a convention; under the paper's model they lose a share that vanishes as the panel grows.
_MOST_LOSS = 0.5


def anti_projected_moments(values: np.ndarray, trend: Bases) -> tuple[np.ndarray, np.ndarray]:
    """Each side's second moment after the other side's trend loadings are projected away: (12)."""

    def moment(data: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        if other.shape[0] == other.shape[1]:  # that would leave nothing, as with a single column
            return row_moment(residual_of(own, data))
        return row_moment(data - data @ other @ other.T)

    return moment(values, *trend), moment(flip(values), *trend[::-1])


def stationary_block(values: np.ndarray, trend: Bases, ranks: Pair) -> BasesAndFactors:
    """Stationary loadings and factors given the trends' loadings: (13) and (16)."""
    moments = anti_projected_moments(values, trend)
    row, col = leading(moments[0], ranks[0]), leading(moments[1], ranks[1])
    # If one side's loadings lie among the trends', projecting those away left only noise for the other.
    if np.linalg.norm(residual_of(trend[1], col), 2) ** 2 < _LEAST_SHARE:
        row = leading(row_moment(residual_of(trend[0], values)), ranks[0])
    elif np.linalg.norm(residual_of(trend[0], row), 2) ** 2 < _LEAST_SHARE:
        col = leading(row_moment(residual_of(trend[1], flip(values))), ranks[1])
    return BasesAndFactors((row, col), stationary_factors(values, trend, (row, col)))


def stationary_factors(values: np.ndarray, trend: Bases, bases: Bases) -> np.ndarray:
    """(16), unless the blocks share a direction on one side, where it divides by zero."""
    row, col = residual_of(trend[0], bases[0]), residual_of(trend[1], bases[1])
    if min(np.linalg.eigvalsh(side.T @ side)[0] for side in (row, col)) > _LEAST_SHARE:
        return anti_projected_factors(values, trend, bases)
    return _joint_factors(values, trend, bases)


def anti_projected_factors(values: np.ndarray, trend: Bases, bases: Bases) -> np.ndarray:
    """(16) as written: least squares on what lies off the trends' loadings on both sides."""
    row, col = residual_of(trend[0], bases[0]), residual_of(trend[1], bases[1])
    return compress(values, (np.linalg.pinv(row).T, np.linalg.pinv(col).T))


def guarded(
    values: np.ndarray, trend: Bases, stationary: BasesAndFactors, trend_factors: np.ndarray | None = None
) -> tuple[BasesAndFactors, BasesAndFactors]:
    """The trend block and the stationary one: with the factors given, or by least squares if those fit badly.

    (16) reads the factors off one corner of the data, and divides by the loadings' small share in it. Whatever
    else lies in that corner is amplified. Without `trend_factors`, the trends take all that they can of the rest.
    """
    bases = stationary.bases
    overlap = bases[0].T @ trend[0], bases[1].T @ trend[1]
    on_trend, on_stationary = compress(values, trend), compress(values, bases)

    def rest(factors: np.ndarray) -> np.ndarray:
        return on_trend - compress(factors, overlap)

    def explained(trends: np.ndarray, factors: np.ndarray) -> float:
        """The fall in the sum of squares, beyond that from the trends' loadings alone."""
        own = np.vdot(factors, 2 * on_stationary - factors - 2 * expand(on_trend, overlap))
        shared = compress(factors, overlap)
        return float(own + np.vdot(shared, shared) - np.sum((trends - rest(factors)) ** 2))

    given = rest(stationary.factors) if trend_factors is None else trend_factors, stationary.factors
    joint = _joint_factors(values, trend, bases)
    if explained(*given) < (1 - _MOST_LOSS) * explained(rest(joint), joint):
        given = rest(joint), joint
    return BasesAndFactors(trend, given[0]), BasesAndFactors(bases, given[1])


def _joint_factors(values: np.ndarray, trend: Bases, bases: Bases) -> np.ndarray:
    """Least squares on both blocks at once, which need differ on one side only. The trends get what is shared."""
    row, col = residual_of(trend[0], bases[0]), residual_of(trend[1], bases[1])
    target = compress(values, bases) - compress(values, (bases[0] - row, bases[1] - col))
    (row_share, row_axes), (col_share, col_axes) = (np.linalg.eigh(side.T @ side) for side in (row, col))
    share = 1 - np.outer(1 - row_share, 1 - col_share)
    solved = compress(target, (row_axes, col_axes)) / np.where(share > _LEAST_SHARE, share, np.inf)
    return expand(solved, (row_axes, col_axes))
