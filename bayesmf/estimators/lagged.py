"""Estimators that find the factors by their serial dependence, and so ignore white noise of any size."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bayesmf.data.arguments import check_choice
from bayesmf.data.types import PanelLike
from bayesmf.estimators.checks import Pair, check_lags, check_pair, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.lagged_moments import autocovariance_moments, noise_spectra
from bayesmf.estimators.misfit import check_fit
from bayesmf.estimators.moments import BasesAndFactors, compress, leading, residual_of
from bayesmf.estimators.preparation import prepare


@dataclass(frozen=True, eq=False, repr=False)
class TransformedEstimate(Estimate):
    """An `Estimate`, with the number of white-noise directions, `shocks`, that were kept out of the factors."""

    shocks: Pair = (0, 0)


def autocovariance(
    y: PanelLike,
    ranks: tuple[int, int],
    lags: int = 2,
    *,
    convention: str = "gao_tsay",
    centre: bool = False,
    scale: bool = False,
) -> Estimate:
    """Estimate a matrix factor model from the data's autocovariances (Wang, Liu and Chen).

    White noise has no autocovariance, so this suits serially dependent factors in white noise. The loadings are the
    leading eigenvectors of the squared autocovariances between all pairs of columns, and of rows. The result is a
    `bayesmf.estimators.Estimate`.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. Missing cells are filled from a fit to the others.
    ranks
        The numbers of row factors and of column factors, as a pair.
    lags
        How many lags of the autocovariances to use.
    convention
        How the autocovariances are formed. ``"gao_tsay"`` removes the mean, divides by the number of periods T and
        puts the later observation on the left. ``"topup"``, as in the R package tensorTS, keeps the mean, divides by
        T less the lag and puts the earlier observation on the left.
    centre
        Whether to remove each series' mean first. The result's signal and forecasts add it back.
    scale
        Whether to divide the rows and the columns by their typical sizes first. The result is in the units of ``y``.

    Examples
    --------
    >>> y = bmf.simulate((100, 8, 6), factors=(2, 1), trends=None, noise=0.3).y
    >>> bmf.estimators.autocovariance(y, (2, 1)).forecast(4).shape
    (4, 8, 6)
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
    y: PanelLike,
    ranks: tuple[int, int],
    lags: int = 2,
    *,
    shocks: tuple[int, int] | str = "auto",
    centre: bool = False,
    scale: bool = False,
) -> TransformedEstimate:
    """Estimate a matrix factor model whose white noise has a few very large directions (Gao and Tsay).

    The loadings are those of `bayesmf.estimators.autocovariance`. The factors are then measured along directions
    that avoid the largest ones of the white noise. The result is a `bayesmf.estimators.Estimate` with one more
    attribute, ``shocks``, which is the pair of counts that was used.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. Missing cells are filled from a fit to the others.
    ranks
        The numbers of row factors and of column factors, as a pair.
    lags
        How many lags of the autocovariances to use.
    shocks
        How many row and column directions of the white noise to avoid, as a pair. ``"all"`` avoids every one, as the
        paper does in small panels. ``"auto"`` tries all counts up to those of the paper's ratio rule (3.2), and takes
        the pair that leaves the least of it in the factors.
    centre
        Whether to remove each series' mean first. The result's signal and forecasts add it back.
    scale
        Whether to divide the rows and the columns by their typical sizes first. The result is in the units of ``y``.

    Examples
    --------
    >>> y = bmf.simulate((300, 8, 6), factors=(1, 1), trends=None, shocks=(1, 1), noise=0.3).y
    >>> estimate = bmf.estimators.two_way_transformed(y, (1, 1), shocks=(1, 1))
    >>> estimate.ranks, estimate.shocks
    ((1, 1), (1, 1))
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
    remedy = f"Avoiding {counts} directions of the white noise amplifies the rest. Pass shocks=(0, 0)."
    check_fit("two_way_transformed", data, [block], remedy if any(counts) else "")
    return TransformedEstimate(**vars(labelled("two_way_transformed", data, block)), shocks=counts)
