"""The two halves of alternating least squares on a panel with gaps.

`mask` is each cell's weight, zero in a gap, and `data` is already multiplied by it.
"""

import numpy as np

from bayesmf.estimators.moments import Bases, compress, flip, leading, row_moment

# These ridges are shares of the largest entry. They make a singular normal matrix solvable, and are too small
# to move the solution of a regular one by much.
_FACTOR_RIDGE = 1e-10
_LOADING_RIDGE = 1e-12


def outer_products(matrix: np.ndarray) -> np.ndarray:
    """Each row's outer product with itself, flattened."""
    return (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)


def factor_grams(mask: np.ndarray, bases: Bases) -> np.ndarray:
    """For each period, the normal matrix of the regression of observed cells on the flattened factors."""
    k1, k2 = (basis.shape[1] for basis in bases)
    grams = compress(mask, (outer_products(bases[0]), outer_products(bases[1])))
    return grams.reshape(-1, k1, k1, k2, k2).swapaxes(2, 3).reshape(-1, k1 * k2, k1 * k2)


def regress_periods(data: np.ndarray, mask: np.ndarray, bases: Bases) -> np.ndarray:
    """Each period's factors by least squares; a direction that the period does not show gets zero."""
    grams, target = factor_grams(mask, bases), compress(data, bases)
    grams += _FACTOR_RIDGE * np.abs(grams).max() * np.eye(grams.shape[1])
    return np.linalg.solve(grams, target.reshape(len(data), -1, 1)).reshape(target.shape)


def refit_side(
    data: np.ndarray,
    mask: np.ndarray,
    counts: np.ndarray | None,
    factors: np.ndarray,
    other: np.ndarray,
    variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress each row of the unfolded data on `F[t] C'`; return principal axes and matching factors.

    With `counts`, the series' numbers of observations, each series has an intercept.
    """
    periods, rank, _ = factors.shape
    rows = len(data)
    regressors = other @ flip(factors)
    stacked = regressors.reshape(-1, rank)
    grams = (mask @ outer_products(stacked)).reshape(rows, rank, rank)
    if counts is not None:
        # Profiling out the means, instead of alternating with them, is what makes late starts converge.
        by_col = np.ascontiguousarray(mask.reshape(rows, periods, -1).transpose(2, 0, 1))
        sums = by_col @ regressors.swapaxes(0, 1)
        grams -= np.einsum("jia,jib,ij->iab", sums, sums, 1 / counts)
    # An entry of a unit vector has variance 1 / rows: that prior holds a barely seen row in place.
    grams += (variance * rows + _LOADING_RIDGE * np.abs(grams).max()) * np.eye(rank)
    basis, triangle = np.linalg.qr(np.linalg.solve(grams, (data @ stacked)[..., None])[..., 0])
    factors = triangle @ factors
    axes = leading(row_moment(factors), rank)
    return basis @ axes, axes.T @ factors
