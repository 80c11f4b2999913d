"""How many row and column directions a panel's common movements span, whatever their dynamics.

The answer is the smallest pair of ranks that leaves no co-movement in the residuals, beyond what
independent series would show by chance.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import Bases, flip, leading, row_moment, spectrum
from bayesmf.estimators.ranks.weighted import AdjustedPanel, WeightedFit

_MARGIN = 1.2  # over the chance level, which is a bound in the limit of large panels
_LEAST_SHARE = 0.01  # of the noise: in a large panel, weaker co-movement is local and not a factor
_CLEAR_GAP = 2  # times the limit, for the weakest direction that is needed
_MAJOR_SHARE = 0.08  # of the common variance, where there is no such gap


class Remainder(NamedTuple):
    """The strongest pattern `u v'` in the standardised residuals; noise has variance 1 along a given one."""

    ranks: Pair
    variance: float
    limit: float
    pattern: Bases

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
            for basis, direction, rank in zip(fit.bases, left.pattern, ranks, strict=True)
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


def has_clear_gap(path: list[Remainder]) -> bool:
    """Whether the search ended in noise, and each direction on the way stood well out of it."""
    needed = [step.variance / step.limit for step in path if not step.is_noise]
    return len(needed) < len(path) and min(needed, default=np.inf) >= _CLEAR_GAP


def major_ranks(fit: WeightedFit) -> Pair:
    """The ranks without minor directions. In real panels these fade away slowly, and would fill any limit."""
    row, col = (int(np.sum(side >= min(_MAJOR_SHARE * side.sum(), side.max()))) for side in fit.strengths)
    return row, col


def _larger(ranks: Pair, limits: Pair, series: int) -> Pair | None:
    """One more on each side that has room, while the factors are at most half as many as the series."""
    row, col = min(ranks[0] + 1, limits[0]), min(ranks[1] + 1, limits[1])
    options = (row, col), (row, ranks[1]), (ranks[0], col)
    return next((new for new in options if new != ranks and 0 < 2 * new[0] * new[1] <= series), None)


def remainder(panel: AdjustedPanel, fit: WeightedFit) -> Remainder:
    periods, rows, cols = fit.residuals.shape
    # Each series on its own scale: that bends a pattern a little, but no single series can pass for one.
    scales = np.sqrt(fit.variances * panel.spare / periods)
    standard = fit.residuals / scales
    col = leading(row_moment(flip(standard)), min(2, cols))
    for _ in range(3):
        row = leading(row_moment(standard @ col), 1)
        variance, col = spectrum(row_moment(flip(row.T @ standard)), 1)
    spread = (np.sqrt(rows - 1) + np.sqrt(cols - 1)) / np.sqrt(
        _effective_periods(standard, panel.design.shape[1])
    )
    limit = max(_MARGIN * (1 + spread) ** 2, _LEAST_SHARE * panel.usable.sum())
    pattern = row @ col.T * scales * panel.usable
    left, _, right = np.linalg.svd(pattern, full_matrices=False)
    return Remainder(fit.ranks, float(variance[0]), float(limit), (left[:, :1], right[:1].T))


def _effective_periods(standard: np.ndarray, terms: int) -> float:
    """The sample's worth in independent periods, after gaps, common volatility and serial correlation."""
    flat = standard.reshape(len(standard), -1)
    energy = np.einsum("tn,tn->t", flat, flat)
    if not energy.any():
        return 1.0
    lags = range(1, min(6, len(flat) // 4 + 1))
    correlations = np.array([np.vdot(flat[lag:], flat[:-lag]) for lag in lags]) / energy.sum()
    periods = energy.sum() ** 2 / (energy @ energy) * (1 - terms / len(flat))
    return float(periods / (1 + 2 * correlations @ correlations))


def has_short_memory(changes: WeightedFit) -> bool:
    """Whether the noise of every row and column is far from a random walk, judging by its changes."""
    standard = changes.residuals / np.sqrt(changes.variances)
    later, earlier = standard[1:], standard[:-1]
    products = np.einsum("tij,tij->ij", later, earlier)
    squares = np.einsum("tij,tij,tij->ij", later, later, earlier != 0)
    # The changes of an AR(1) with coefficient φ have autocorrelation (φ - 1) / 2; this is φ ≤ 0.5.
    return all((products.sum(axis=axis) <= -0.25 * squares.sum(axis=axis)).all() for axis in (0, 1))
