"""Principal components for matrices: α-PCA (Chen and Fan) and its projected refinement (Yu et al.)."""

import warnings
from typing import Any

import numpy as np

from bayesmf.estimators.checks import check_alpha, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel, fill_gaps
from bayesmf.estimators.moments import Bases, compress, principal_bases, projected_bases, residual_of

_MAX_ITERATIONS = 1000


def weight_mean(values: np.ndarray, alpha: float) -> np.ndarray:
    """Data whose plain second moment gives the sample mean the weight `1 + alpha`."""
    return values if alpha == 0 else values + (np.sqrt(1 + alpha) - 1) * values.mean(axis=0)


def alpha_pca(y: Any, ranks: tuple[int, int], alpha: float = 0) -> Estimate:
    """Loadings from the leading eigenvectors of `mean(Y Y') + alpha·Ȳ Ȳ'`, and of its transpose.

    `alpha=0` uses raw second moments and `alpha=-1` covariances.
    """
    panel = checked_panel(y)
    ranks = check_ranks("ranks", ranks, panel.shape)
    check_alpha(alpha)
    values = fill_gaps(panel.values, ranks)
    bases = principal_bases(weight_mean(values, alpha), ranks)
    return labelled("alpha_pca", panel, bases, compress(values, bases))


def projected(y: Any, ranks: tuple[int, int], *, iterate: bool = False) -> Estimate:
    """Refine α-PCA: estimate each side again from the data projected on the other side's loadings.

    One step updates both sides from the same start. `iterate=True` repeats it until the loadings
    settle, which gives the least-squares estimate.
    """
    panel = checked_panel(y)
    ranks = check_ranks("ranks", ranks, panel.shape)
    values = fill_gaps(panel.values, ranks)
    bases = projected_bases(values, principal_bases(values, ranks))
    if iterate:
        bases = _iterate_projection(values, bases)
    return labelled("projected", panel, bases, compress(values, bases))


def _iterate_projection(values: np.ndarray, bases: Bases) -> Bases:
    for _ in range(_MAX_ITERATIONS):
        previous, bases = bases, projected_bases(values, bases)
        # Weighted by the factors, so that a direction without any signal need not settle.
        factors = compress(values, bases)
        moves = (
            np.linalg.norm(np.tensordot(residual_of(old, new), factors, (1, axis)))
            for axis, old, new in zip((1, 2), previous, bases, strict=True)
        )
        if max(moves) <= 1e-11 * np.linalg.norm(factors):
            return bases
    message = f"projected did not settle in {_MAX_ITERATIONS} iterations; ranks may be too high."
    warnings.warn(message, RuntimeWarning, stacklevel=3)
    return bases
