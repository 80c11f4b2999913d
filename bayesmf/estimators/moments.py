"""Second moments of a (time, row, col) array and their eigenvectors.

Functions treat the row side; `flip` gives them the column side. Bases here are orthonormal.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmf.estimators.checks import Pair

Bases = tuple[np.ndarray, np.ndarray]

_CHUNK_CELLS = 2**16  # a transposed copy of this size stays in cache
# Rounding can leave a singular correlation matrix just short of positive definite, so its diagonal gets this.
_JITTER = 1e-13
# If that fails, it gets this and a multiple of the lowest eigenvalue's size, to lift that clear of zero.
_REPAIR_JITTER = 1e-10
_REPAIR_MULTIPLE = 2


class BasesAndFactors(NamedTuple):
    bases: Bases
    factors: np.ndarray


def flip(values: np.ndarray) -> np.ndarray:
    """Exchange rows and columns, without a copy."""
    return values.swapaxes(-1, -2)


def unfold(values: np.ndarray) -> np.ndarray:
    """The periods side by side, as one (row, time × col) matrix."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)


def row_moment(values: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
    """The mean over time of `Y[t] Z[t]'`, where Z is `other` or Y itself."""
    periods, rows, cols = values.shape
    free_to_unfold = flip(values).flags.c_contiguous
    # With fewer columns than rows in a product, adding it to the total would cost more than forming it.
    step = periods if free_to_unfold else max(1, _CHUNK_CELLS // (rows * cols), 2 * rows // cols)
    total = np.zeros((rows, rows if other is None else other.shape[1]))
    for start in range(0, periods, step):
        left = unfold(values[start : start + step])
        total += left @ (left if other is None else unfold(other[start : start + step])).T
    return total / periods


def spectrum(moment: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of a positive semi-definite matrix, and their vectors."""
    size = len(moment)
    subset = None if count is None or count >= size else (size - count, size - 1)
    values, vectors = linalg.eigh(moment, subset_by_index=subset, check_finite=False)
    return np.maximum(values[::-1], 0), oriented(vectors[:, ::-1])


def oriented(vectors: np.ndarray) -> np.ndarray:
    """Signs that are the same on every machine and in any order of rows, which LAPACK's are not."""
    return vectors * np.where((vectors * vectors * vectors).sum(axis=0) < 0, -1, 1)


def leading(moment: np.ndarray, count: int) -> np.ndarray:
    return spectrum(moment, count)[1]


def eigenvalue_ratios(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """The first `count` ratios of a falling sequence to its successors, safe from rounding error."""
    floored = np.maximum(eigenvalues[: count + 1], 1e-14 * eigenvalues[0] or 1)
    return floored[:-1] / floored[1:]


def ratio_rank(eigenvalues: np.ndarray, limit: int) -> int:
    """Where the eigenvalues fall most steeply, among the first `limit`."""
    ratios = eigenvalue_ratios(eigenvalues, limit)
    return int(np.argmax(ratios)) + 1 if len(ratios) else 1


def weight_mean(values: np.ndarray, alpha: float) -> np.ndarray:
    """Data whose plain second moment gives the sample mean the weight `1 + alpha`."""
    return values if alpha == 0 else values + mean_shift(values, alpha)


def mean_shift(values: np.ndarray, alpha: float) -> np.ndarray:
    """What `weight_mean` adds to each period."""
    return (np.sqrt(1 + alpha) - 1) * values.mean(axis=0)


def principal_bases(values: np.ndarray, ranks: Pair) -> Bases:
    """The leading eigenvectors of the row and the column second moment."""
    return leading(row_moment(values), ranks[0]), leading(row_moment(flip(values)), ranks[1])


def projected_bases(values: np.ndarray, bases: Bases) -> Bases:
    """Re-estimate each side from the data projected on the other side's basis."""
    row, col = bases
    return (
        leading(row_moment(values @ col), row.shape[1]),
        leading(row_moment(flip(row.T @ values)), col.shape[1]),
    )


def compress(values: np.ndarray, bases: Bases) -> np.ndarray:
    """`R' Y[t] C`."""
    return bases[0].T @ values @ bases[1]


def expand(factors: np.ndarray, bases: Bases) -> np.ndarray:
    """`R F[t] C'`."""
    return bases[0] @ factors @ bases[1].T


def direction_pairs(ranks: np.ndarray) -> np.ndarray:
    """For each factor of several blocks, which row direction and which column direction it belongs to.

    `ranks` has a (row, col) line for each block. The blocks' loadings stand side by side, in that order.
    """
    offsets = np.cumsum(ranks, axis=0) - ranks
    return np.concatenate(
        [np.indices(own).reshape(2, -1).T + at for own, at in zip(ranks, offsets, strict=True)]
    )


def residual_of(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`(I - R R') Y[t]`."""
    return values - basis @ (basis.T @ values)


def equilibrated_cholesky(gram: np.ndarray) -> np.ndarray:
    """A lower Cholesky factor that exists in any units, and for a singular matrix too."""
    scale = np.sqrt(np.maximum(np.diag(gram), 0))
    scale = np.where(scale > 0, scale, 1.0)
    correlation = gram / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1 + _JITTER)
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        lowest = linalg.eigvalsh(correlation, subset_by_index=(0, 0))[0]
        lift = _REPAIR_JITTER + _REPAIR_MULTIPLE * abs(lowest)
        root = np.linalg.cholesky(correlation + lift * np.eye(len(gram)))
    return scale[:, None] * root
