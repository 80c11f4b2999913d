"""Principal components for matrices: α-PCA (Chen and Fan) and its projected refinement (Yu et al.)."""

import warnings

import numpy as np

from bayesmf.data.types import PanelLike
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
    y: PanelLike,
    ranks: tuple[int, int],
    alpha: float = 0,
    *,
    standard_errors: bool = False,
    centre: bool = False,
    scale: bool = False,
) -> Estimate:
    """Estimate a matrix factor model by principal components (the α-PCA of Chen and Fan).

    The row loadings are the leading eigenvectors of ``mean(Y Y') + alpha·Ȳ Ȳ'``, where Ȳ is the mean over time. The
    column loadings come likewise from the transposed data. The result is a `bayesmf.estimators.Estimate`.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. Missing cells are filled from a fit to the others.
    ranks
        The numbers of row factors and of column factors, as a pair.
    alpha
        The extra weight of the mean, at least -1. With 0 the moments are raw, and with -1 they are covariances.
    standard_errors
        Whether to add standard errors of the loadings, as ``row_errors`` and ``col_errors``. They allow for
        heteroskedasticity and autocorrelation, and need stationary factors.
    centre
        Whether to remove each series' mean first. The result's signal and forecasts add it back.
    scale
        Whether to divide the rows and the columns by their typical sizes first. The result is in the units of ``y``.

    Examples
    --------
    >>> y = bmf.simulate((100, 8, 6), factors=(2, 1), trends=None, noise=0.3).y
    >>> estimate = bmf.estimators.alpha_pca(y, (2, 1))
    >>> estimate.row_loadings.shape, estimate.factors.shape
    ((8, 2), (100, 2, 1))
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
    y: PanelLike, ranks: tuple[int, int], *, iterate: bool = False, centre: bool = False, scale: bool = False
) -> Estimate:
    """Estimate a matrix factor model by projection (Yu et al.), which sharpens the loadings of principal components.

    It starts from `bayesmf.estimators.alpha_pca`, and estimates each side's loadings again from the data projected
    on the other side's. The result is a `bayesmf.estimators.Estimate`.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. Missing cells are filled from a fit to the others.
    ranks
        The numbers of row factors and of column factors, as a pair.
    iterate
        Whether to repeat that step until the loadings settle, which gives the least-squares estimate.
    centre
        Whether to remove each series' mean first. The result's signal and forecasts add it back.
    scale
        Whether to divide the rows and the columns by their typical sizes first. The result is in the units of ``y``.

    Examples
    --------
    >>> sim = bmf.simulate((100, 8, 6), factors=(2, 1), trends=None, noise=0.3)
    >>> estimate = bmf.estimators.projected(sim.y, (2, 1), iterate=True)
    >>> truth = sim.blocks["factors"].row_loadings
    >>> bmf.estimators.subspace_distance(estimate.row_loadings, truth) < 0.1
    True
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
