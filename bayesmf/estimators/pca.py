"""Principal components for matrices: α-PCA (Chen and Fan) and its projected refinement (Yu et al.)."""

import warnings
from typing import Any

import numpy as np

from bayesmf.estimators.checks import check_alpha, check_ranks
from bayesmf.estimators.errors import hac_errors, loading_scores
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.misfit import check_fit
from bayesmf.estimators.moments import (
    Bases,
    BasesAndFactors,
    compress,
    flip,
    principal_bases,
    projected_bases,
    residual_of,
    weight_mean,
)
from bayesmf.estimators.preparation import prepare

_MAX_ITERATIONS = 1000


def alpha_pca(
    y: Any,
    ranks: tuple[int, int],
    alpha: float = 0,
    *,
    standard_errors: bool = False,
    centre: bool = False,
    scale: bool = False,
) -> Estimate:
    """Loadings from the leading eigenvectors of `mean(Y Y') + alpha·Ȳ Ȳ'`, and of its transpose.

    `alpha=0` uses raw second moments and `alpha=-1` covariances. `standard_errors` adds HAC errors
    of the loadings, as `.row_errors` and `.col_errors`. `centre` removes each series' mean first, and `scale`
    the rows' and the columns' units; the result puts them back.
    """
    panel = checked_panel(y)
    ranks = check_ranks("ranks", ranks, panel.shape)
    check_alpha(alpha)
    data = prepare(panel, ranks, centre, scale)
    values = data.values
    bases = principal_bases(weight_mean(values, alpha), ranks)
    errors = None
    if standard_errors:
        seen = ~np.isnan(panel.values)
        errors = (
            hac_errors(loading_scores(values, seen, bases, alpha)),
            hac_errors(loading_scores(flip(values), flip(seen), bases[::-1], alpha)),
        )
    block = BasesAndFactors(bases, compress(values, bases))
    check_fit("alpha_pca", data, [block])
    return labelled("alpha_pca", data, block, errors=errors)


def projected(
    y: Any, ranks: tuple[int, int], *, iterate: bool = False, centre: bool = False, scale: bool = False
) -> Estimate:
    """Refine α-PCA: estimate each side again from the data projected on the other side's loadings.

    One step updates both sides from the same start. `iterate=True` repeats it until the loadings
    settle, which gives the least-squares estimate. `centre` and `scale` are as in `alpha_pca`.
    """
    panel = checked_panel(y)
    ranks = check_ranks("ranks", ranks, panel.shape)
    data = prepare(panel, ranks, centre, scale)
    values = data.values
    bases = projected_bases(values, principal_bases(values, ranks))
    if iterate:
        bases = _iterate_projection(values, bases)
    block = BasesAndFactors(bases, compress(values, bases))
    check_fit("projected", data, [block])
    return labelled("projected", data, block)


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
