"""Estimators that find the factors by their serial dependence, and so ignore white noise of any size."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.checks import Pair, check_lags, check_pair, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.lagged_moments import autocovariance_moments, noise_spectra
from bayesmf.estimators.misfit import check_fit
from bayesmf.estimators.moments import BasesAndFactors, compress, leading, residual_of
from bayesmf.estimators.preparation import prepare


@dataclass(frozen=True, eq=False, repr=False)
class TransformedEstimate(Estimate):
    """An `Estimate`, with the number of noise directions, `shocks`, that were kept out of the factors."""

    shocks: Pair = (0, 0)


def autocovariance(
    y: Any,
    ranks: tuple[int, int],
    lags: int = 2,
    *,
    convention: str = "gao_tsay",
    centre: bool = False,
    scale: bool = False,
) -> Estimate:
    """Loadings from the squared autocovariances between all pairs of columns, and of rows.

    This is the estimator of Wang, Liu and Chen. The "gao_tsay" convention removes the mean, divides
    by T and puts the later observation on the left. "topup" keeps the mean, divides by T - lag and
    puts the earlier one on the left. `centre` and `scale` are as in `alpha_pca`.
    """
    panel = checked_panel(y)
    ranks = check_ranks("ranks", ranks, panel.shape)
    lags = check_lags(lags, len(panel))
    check_choice("convention", convention, ("gao_tsay", "topup"))
    data = prepare(panel, ranks, centre, scale)
    values = data.values
    moments = autocovariance_moments(values, lags, convention)
    bases = leading(moments[0], ranks[0]), leading(moments[1], ranks[1])
    block = BasesAndFactors(bases, compress(values, bases))
    check_fit("autocovariance", data, [block])
    return labelled("autocovariance", data, block)


def two_way_transformed(
    y: Any,
    ranks: tuple[int, int],
    lags: int = 2,
    *,
    shocks: tuple[int, int] | str = "auto",
    centre: bool = False,
    scale: bool = False,
) -> TransformedEstimate:
    """Gao and Tsay's estimator, for white noise that has a few very large directions.

    The loadings are those of `autocovariance`. The factors are read along directions that avoid the
    `shocks` largest ones of the noise: a pair of counts, "all" for the paper's recovery in small
    dimensions, which avoids every one, or "auto". That takes at most the counts of the ratio rule (3.2), and
    of those the pair that leaves the least noise in the factors. `centre` and `scale` are as in `alpha_pca`.
    """
    panel = checked_panel(y)
    ranks = check_ranks("ranks", ranks, panel.shape)
    lags = check_lags(lags, len(panel))
    room = panel.shape[1] - ranks[0], panel.shape[2] - ranks[1]
    if isinstance(shocks, str):
        check_choice("shocks", shocks, ("auto", "all"))
    else:
        shocks = check_pair("shocks", shocks, room, low=0)
    data = prepare(panel, ranks, centre, scale)
    values = data.values
    moments = autocovariance_moments(values, lags)
    bases = leading(moments[0], ranks[0]), leading(moments[1], ranks[1])
    noise = noise_spectra(values, bases)

    def reader(side: int, count: int) -> np.ndarray:
        # Of all directions orthogonal to the shocks, these are the nearest to the loadings.
        clear = residual_of(noise[side].vectors[:, :count], bases[side])
        return clear @ np.linalg.pinv(bases[side].T @ clear)

    def factors(counts: Pair) -> np.ndarray:
        return compress(values, (reader(0, counts[0]), reader(1, counts[1])))

    if shocks == "auto":
        # Every reader passes the true factors unchanged, so their variances differ only by the noise let in.
        candidates = product(range(noise[0].shocks + 1), range(noise[1].shocks + 1))
        counts = min(candidates, key=lambda pair: factors(pair).var(axis=0).sum())
    else:
        counts = room if isinstance(shocks, str) else shocks
    block = BasesAndFactors(bases, factors(counts))
    remedy = f"Avoiding {counts} directions of the noise amplifies the rest. Pass shocks=(0, 0)."
    check_fit("two_way_transformed", data, [block], remedy if any(counts) else "")
    return TransformedEstimate(**vars(labelled("two_way_transformed", data, block)), shocks=counts)
