"""How many row and column directions a panel's common movements span, whatever their dynamics.

The answer is the smallest pair of ranks that leaves no co-movement in the residuals, beyond what
independent series would show by chance.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import Bases, flip, leading, row_moment, spectrum
from bayesmf.estimators.ranks.weighted import AdjustedPanel, WeightedFit

# The chance level is a bound only in the limit of large panels, so it gets a margin. Its size is a convention.
_MARGIN = 1.2
# In a large panel, co-movement below this share of the noise is local and not a factor. It is a convention.
_LEAST_SHARE = 0.01
# The gap is clear if the weakest direction that is needed is this many times the limit. It is a convention.
_CLEAR_GAP = 2
# Without such a gap any cut is arbitrary. This one keeps directions with this share of the common variance.
_MAJOR_SHARE = 0.08
# With fewer series for each factor, a fit would leave too little residual to test. The number is a convention.
_SERIES_PER_FACTOR = 2
# The strongest rank-one term need not lie along the first column direction, so its search starts from this many.
_START_DIRECTIONS = 2
# That search alternates between the sides. A term that stands out of the noise is found in a few rounds.
_ALTERNATIONS = 3
# Serial correlation is counted up to this lag, by convention, as later estimates add mostly chance.
_MOST_LAGS = 5
# A short panel has one lag for so many periods, after the rule of thumb for sample autocorrelations.
_PERIODS_PER_LAG = 4
# The changes of an AR(1) with coefficient φ have autocorrelation (φ - 1) / 2. This is φ = 0.5, which lies
# halfway between white noise and a random walk.
_SHORT_MEMORY_CORRELATION = -0.25


class Remainder(NamedTuple):
    """The strongest term `u v'` in the standardised residuals; noise has variance 1 along a given one."""

    ranks: Pair
    variance: float
    limit: float
    loading_vectors: Bases

    @property
    def is_noise(self) -> bool:
        return self.variance <= self.limit


def search(panel: AdjustedPanel, start: WeightedFit, limits: Pair) -> tuple[WeightedFit, list[Remainder]]:
    """Grow from `start`, then prune. Returns the fit and each step's test."""
    fit, left = start, remainder(panel, start)
    path = [left]
    while not left.is_noise and (ranks := _larger(fit.ranks, limits, panel.usable.sum())):
        row, col = (
            np.linalg.qr(np.column_stack([basis, direction]))[0][:, :rank]
            for basis, direction, rank in zip(fit.bases, left.loading_vectors, ranks, strict=True)
        )
        fit = panel.fit((row, col), fit.variances)
        path.append(left := remainder(panel, fit))
    # Both sides grew together, so one of them may have more than it needs.
    for side in (0, 1) if left.is_noise else ():
        while fit.ranks[side] > max(start.ranks[side], 1):
            row, col = fit.bases
            smaller = panel.fit((row, col[:, :-1]) if side else (row[:, :-1], col), fit.variances)
            path.append(remainder(panel, smaller))
            if not path[-1].is_noise:
                break
            fit = smaller
    return fit, path


def has_clear_gap(excesses: list[float]) -> bool:
    """Whether a search ended in noise, and each direction on the way stood well out of it.

    ``excesses`` holds each step's variance over its limit.
    """
    needed = [excess for excess in excesses if excess > 1]
    return len(needed) < len(excesses) and min(needed, default=np.inf) >= _CLEAR_GAP


def major_ranks(fit: WeightedFit) -> Pair:
    """The ranks without minor directions. In real panels these fade away slowly, and would fill any limit."""
    row, col = (int(np.sum(side >= min(_MAJOR_SHARE * side.sum(), side.max()))) for side in fit.strengths)
    return row, col


def _larger(ranks: Pair, limits: Pair, series: int) -> Pair | None:
    """One more on each side that has room, while there are enough series for the factors."""
    row, col = min(ranks[0] + 1, limits[0]), min(ranks[1] + 1, limits[1])
    options = (row, col), (row, ranks[1]), (ranks[0], col)
    return next(
        (new for new in options if new != ranks and 0 < _SERIES_PER_FACTOR * new[0] * new[1] <= series), None
    )


def remainder(panel: AdjustedPanel, fit: WeightedFit) -> Remainder:
    periods, rows, cols = fit.residuals.shape
    # Each series on its own scale: that bends the loading vectors a little, but no single series can pass for a factor.
    scales = np.sqrt(fit.variances * panel.spare / periods)
    standard = fit.residuals / scales
    col = leading(row_moment(flip(standard)), min(_START_DIRECTIONS, cols))
    for _ in range(_ALTERNATIONS):
        row = leading(row_moment(standard @ col), 1)
        variance, col = spectrum(row_moment(flip(row.T @ standard)), 1)
    spread = (np.sqrt(rows - 1) + np.sqrt(cols - 1)) / np.sqrt(
        _effective_periods(standard, panel.design.shape[1])
    )
    limit = max(_MARGIN * (1 + spread) ** 2, _LEAST_SHARE * panel.usable.sum())
    term = row @ col.T * scales * panel.usable
    left, _, right = np.linalg.svd(term, full_matrices=False)
    return Remainder(fit.ranks, float(variance[0]), float(limit), (left[:, :1], right[:1].T))


def _effective_periods(standard: np.ndarray, terms: int) -> float:
    """The effective number of independent periods, after gaps, swings in variance and serial correlation."""
    flat = standard.reshape(len(standard), -1)
    energy = np.einsum("tn,tn->t", flat, flat)
    if not energy.any():
        return 1.0
    lags = range(1, min(_MOST_LAGS, len(flat) // _PERIODS_PER_LAG) + 1)
    correlations = np.array([np.vdot(flat[lag:], flat[:-lag]) for lag in lags]) / energy.sum()
    periods = energy.sum() ** 2 / (energy @ energy) * (1 - terms / len(flat))
    return float(periods / (1 + 2 * correlations @ correlations))


def has_short_memory(changes: WeightedFit) -> bool:
    """Whether the noise of every row and column is far from a random walk, judging by its changes."""
    standard = changes.residuals / np.sqrt(changes.variances)
    later, earlier = standard[1:], standard[:-1]
    products = np.einsum("tij,tij->ij", later, earlier)
    squares = np.einsum("tij,tij,tij->ij", later, later, earlier != 0)
    return all(
        (products.sum(axis=axis) <= _SHORT_MEMORY_CORRELATION * squares.sum(axis=axis)).all()
        for axis in (0, 1)
    )
