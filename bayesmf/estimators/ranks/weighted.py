"""A factor model fitted by weighted least squares, beside each series' own deterministic terms."""

from typing import NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import (
    Bases,
    compress,
    equilibrated_cholesky,
    expand,
    flip,
    row_moment,
    spectrum,
    unfold,
)
from bayesmf.estimators.regression import factor_grams, outer_products, refit_side, regress_periods

# A series needs this many observations beyond its deterministic terms, by convention, to show a variance.
_SPARE_OBSERVATIONS = 4
# This only bounds the time spent on a fit that does not settle.
_MAX_SWEEPS = 30
# Gaps can hide a deterministic term. Below this share of the largest, an eigenvalue of theirs counts as zero.
_DESIGN_CUTOFF = 1e-10
# Gaps can hide a factor too, and this is the same share for the factors' normal matrix.
GRAM_CUTOFF = 1e-12
# If the deterministic terms leave under this share of a series' sum of squares, the rest is rounding error.
_ROUNDING_SHARE = 1e-24
# A series keeps this share of its degrees of freedom, by convention, or full leverage would divide by zero.
_LEAST_FREEDOM = 0.1
# Without a floor, one series could take all the weight and become a factor by itself. The floor on its share
# of noise is this fraction of the median share, by convention.
_FLOOR_OF_MEDIAN = 0.1
# In a panel without noise that median is zero, and the weights must still be finite.
_LEAST_NOISE_SHARE = 1e-10
# A period with under this share of the median count of cells shows the factors poorly. It is a convention.
_LEAST_SHARE_OF_CELLS = 0.5


class WeightedFit(NamedTuple):
    """The bases are orthonormal in units of the noise, and come strongest first."""

    bases: Bases
    factors: np.ndarray
    strengths: Bases  # the variance along each row direction, and along each column direction
    residuals: np.ndarray
    variances: np.ndarray  # of each series' noise

    @property
    def ranks(self) -> Pair:
        return self.factors.shape[1], self.factors.shape[2]


class AdjustedPanel:
    """A panel less each series' regression on `design`. Gaps and series that cannot vary have no weight.

    A fit stops when the series' log noise variances move by less than `tolerance`, on average.
    """

    def __init__(self, values: np.ndarray, design: np.ndarray, tolerance: float) -> None:
        self.tolerance = tolerance
        seen = ~np.isnan(values)
        self.design, self.mask = design, seen.astype(float)
        terms = design.shape[1]
        # Series with the same gaps share their normal matrix.
        grams = self.mask.reshape(len(design), -1).T @ outer_products(design)
        distinct, owner = np.unique(grams, axis=0, return_inverse=True)
        inverses = np.linalg.pinv(distinct.reshape(-1, terms, terms), _DESIGN_CUTOFF, hermitian=True)
        self.inverses = inverses[owner.ravel()]
        raw = np.where(seen, values, 0)
        self.data = self.adjust(self.adjust(raw.copy()))  # twice, for levels far above the changes
        self.spare = seen.sum(axis=0) - terms
        squares = _squares(self.data)
        self.usable = (self.spare >= _SPARE_OBSERVATIONS) & (squares > _ROUNDING_SHARE * _squares(raw))
        self.mask *= self.usable
        self.data *= self.usable
        self.spare = np.maximum(self.spare, 1)
        self.variances = np.where(self.usable, squares / self.spare, 1.0)

    def adjust(self, values: np.ndarray) -> np.ndarray:
        """Take the deterministic terms out of `values`, in place. Gaps are zero before and after."""
        moments = values.reshape(len(values), -1).T @ self.design
        coefficients = (self.inverses @ moments[..., None])[..., 0]
        values -= (self.design @ coefficients.T).reshape(values.shape)
        values *= self.mask
        return values

    def well_observed(self) -> np.ndarray:
        """For each period, whether it has enough cells to show the factors."""
        counts = self.mask.sum(axis=(1, 2))
        return counts >= _LEAST_SHARE_OF_CELLS * np.median(counts[counts > 0])

    def without_factors(self) -> WeightedFit:
        periods, rows, cols = self.data.shape
        bases = np.empty((rows, 0)), np.empty((cols, 0))
        return WeightedFit(
            bases, np.empty((periods, 0, 0)), (np.empty(0), np.empty(0)), self.data, self.variances
        )

    def fit(self, bases: Bases, variances: np.ndarray, *, fixed: bool = False) -> WeightedFit:
        """Alternate from these bases and noise variances; if `fixed`, estimate only the factors."""
        target, latest = self.data, variances
        for _ in range(_MAX_SWEEPS):
            variances = variances if fixed else latest
            weights = self.mask / variances
            weighted = target * weights
            factors = regress_periods(weighted, weights, bases)
            if not fixed:
                row, factors = refit_side(unfold(weighted), unfold(weights), None, factors, bases[1], 0)
                col, factors = refit_side(
                    unfold(flip(weighted)), unfold(flip(weights)), None, flip(factors), row, 0
                )
                bases, factors = (row, col), flip(factors)
            target = expand(factors, bases)
            residuals = self.data - target
            residuals *= self.mask
            # Series with different gaps lose different parts of a factor to their deterministic terms.
            target += self.adjust(residuals)
            previous, latest = latest, self._noise_variances(residuals, variances, bases)
            if np.abs(np.log(latest / previous))[self.usable].mean() < self.tolerance:
                break
        return WeightedFit(*_principal_axes(bases, factors, self.mask, variances), residuals, latest)

    def _noise_variances(self, residuals: np.ndarray, variances: np.ndarray, bases: Bases) -> np.ndarray:
        row, col = bases
        weights = self.usable / variances
        inverse = np.linalg.pinv(factor_grams(weights[None], bases)[0], GRAM_CUTOFF, hermitian=True)
        inverse = inverse.reshape(2 * (row.shape[1], col.shape[1]))
        by_row = np.einsum("iac,abcd->ibd", row[:, :, None] * row[:, None, :], inverse)
        leverage = weights * np.tensordot(by_row, col[:, :, None] * col[:, None, :], ((1, 2), (1, 2)))
        shares = _squares(residuals) / (
            self.spare * np.maximum(1 - leverage, _LEAST_FREEDOM) * self.variances
        )
        floor = max(_FLOOR_OF_MEDIAN * np.median(shares[self.usable]), _LEAST_NOISE_SHARE)
        return np.maximum(shares, floor) * self.variances


def _squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tij->ij", values, values)


def _principal_axes(
    bases: Bases, factors: np.ndarray, mask: np.ndarray, variances: np.ndarray
) -> tuple[Bases, np.ndarray, Bases]:
    weights = mask.any(axis=0) / variances
    sides = weights.sum(axis=1), weights.sum(axis=0) / weights.sum()
    roots = [equilibrated_cholesky(basis.T * side @ basis) for basis, side in zip(bases, sides, strict=True)]
    row, col = (np.linalg.solve(root, basis.T).T for root, basis in zip(roots, bases, strict=True))
    factors = roots[0].T @ factors @ roots[1]
    # Only observed cells count: a direction that lives in the gaps can be of any size.
    shown = compress(mask * expand(factors, (row, col)), (sides[0][:, None] * row, sides[1][:, None] * col))
    (row_sizes, row_axes), (col_sizes, col_axes) = (
        spectrum(row_moment(shown)),
        spectrum(row_moment(flip(shown))),
    )
    return (row @ row_axes, col @ col_axes), compress(factors, (row_axes, col_axes)), (row_sizes, col_sizes)
