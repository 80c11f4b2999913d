"""The correlation of the series' one-step errors in a period. In NumPy, for a batch of draws.

It is ``R = A (Ωr ⊗ Ωc) A + I - A²``. The diagonal A holds the share of each error's sd that is this period's
innovation: 1 where the series' past is complete, and 0 in a gap. The longer side's ``Ω = BB' + diag(d²)`` makes R
block diagonal, with a block M for each of that side's labels, plus a part of low rank for Woodbury's identity.
"""

import numpy as np
from scipy.linalg.blas import dtrsm

from bayesmf.statespace.correlation import Correlations

# Shares that differ by less are equal but for rounding.
SAME_SHARE = 1e-10


class ErrorCorrelation:
    """The sides' roots are B (draw, label, direction), and their unique variances d²."""

    def __init__(self, sides: Correlations, table: tuple[int, ...]) -> None:
        draws, long = len(sides.row.root), int(table[1] > table[0])
        (self.shared, self.own), (shared, own) = (
            (sides[axis].root, np.sqrt(sides[axis].unique)) for axis in (long, 1 - long)
        )
        # The series at each label of the longer side and of the shorter.
        self.cells = np.moveaxis(np.arange(table[0] * table[1]).reshape(table), long, 0)
        self.short_side = (shared, own)
        short = shared @ shared.mT + own[..., None] ** 2 * np.eye(own.shape[1])
        self.short_precision, self.short_log_determinant = np.linalg.inv(short), np.linalg.slogdet(short)[1]
        self.shares = np.full((draws, *self.cells.shape), np.inf)
        self.inverses = np.empty((*self.shares.shape, own.shape[1]))
        self.log_determinants = np.empty(self.own.shape)

    def products(self, columns: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``X' R⁻¹ X`` and ``log |R|``, from X' (draw, column, series), which is zero in gaps."""
        self._factorise(shares[:, self.cells])
        (draws, labels, _), count = self.shares.shape, columns.shape[1]
        blocks = np.take(columns.mT, self.cells, axis=1)
        solved = self.inverses @ blocks
        products = blocks.reshape(draws, -1, count).mT @ solved.reshape(draws, -1, count)
        if self.shared.size:
            projections = self.shared.mT @ (self.shares[..., None] * solved).reshape(draws, labels, -1)
            for own, root, projection in zip(products, self.root, projections, strict=True):
                # projection' root'⁻¹. SciPy's `solve_triangular` spends longer on its checks than on this.
                whitened = dtrsm(1.0, root.T, projection.reshape(-1, count).T, side=1)
                own -= whitened @ whitened.T
        return products, self.log_determinant

    def _factorise(self, shares: np.ndarray) -> None:
        """Only what the shares have changed, which on a complete panel is nothing after the first period."""
        changed = np.flatnonzero((np.abs(shares - self.shares) > SAME_SHARE).any((0, 2)))
        if not len(changed):
            return
        (draws, labels, directions), size = self.shared.shape, shares.shape[2]
        self.shares[:, changed] = shares[:, changed]
        self.inverses[:, changed], self.log_determinants[:, changed] = self._invert_blocks(changed)

        # I ⊗ Ω⁻¹ + Σ bb' ⊗ A M⁻¹ A, with the shorter side's Ω and a sum over the rows b of B.
        pairs = (self.shared[..., None] * self.shared[..., None, :]).reshape(draws, labels, -1)
        weighted = self.shares[..., None] * self.shares[..., None, :] * self.inverses
        inner = (pairs.mT @ weighted.reshape(draws, labels, -1)).reshape(draws, directions**2, size, size)
        inner[:, :: directions + 1] += self.short_precision[:, None]
        inner = inner.reshape(draws, directions, directions, size, size).swapaxes(2, 3)
        self.root = np.linalg.cholesky(inner.reshape(draws, directions * size, directions * size))
        low_rank = _log_determinant(self.root) + directions * self.short_log_determinant
        self.log_determinant = self.log_determinants.sum(1) + low_rank

    def _invert_blocks(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``M⁻¹`` and ``log |M|``. The shorter side's Ω makes each M diagonal, plus a part of low rank."""
        (shared, own), shares = self.short_side, self.shares[:, labels]
        scaled, diagonal = shares * self.own[:, labels, None], np.arange(shares.shape[2])
        variances = 1 - shares**2 + (scaled * own[:, None]) ** 2
        loadings = scaled[..., None] * shared[:, None]
        solved = loadings / variances[..., None]
        inner = np.eye(shared.shape[2]) + loadings.mT @ solved
        inverses = -solved @ np.linalg.inv(inner) @ solved.mT
        inverses[..., diagonal, diagonal] += 1 / variances
        return inverses, np.log(variances).sum(2) + _log_determinant(np.linalg.cholesky(inner))


def _log_determinant(root: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
