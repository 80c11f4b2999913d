"""Estimators that find the factors by their serial dependence, and so ignore white noise of any size."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.checks import Pair, check_lags, check_pair, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.misfit import check_fit
from bayesmf.estimators.moments import (
    Bases,
    BasesAndFactors,
    compress,
    flip,
    leading,
    ratio_rank,
    residual_of,
    row_moment,
    spectrum,
)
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


def autocovariance_moments(values: np.ndarray, lags: int, convention: str = "gao_tsay") -> Bases:
    """The matrices M1 and M2 of Gao and Tsay's (2.13)."""
    periods = len(values)
    if convention == "gao_tsay":
        values = values - values.mean(axis=0)
        pairs = [(slice(lag, None), slice(None, -lag), periods) for lag in range(1, lags + 1)]
    else:
        pairs = [(slice(None, -lag), slice(lag, None), periods - lag) for lag in range(1, lags + 1)]
    return _squared_covariances(values, values.reshape(periods, -1), pairs)


class NoiseSpectrum(NamedTuple):
    eigenvalues: np.ndarray
    vectors: np.ndarray
    shocks: int


def noise_spectra(values: np.ndarray, bases: Bases) -> list[NoiseSpectrum]:
    """For each side, the spectrum of (2.15), and the number of its spikes by the ratio rule (3.2)."""
    periods = len(values)
    corner = values = values - values.mean(axis=0)
    for basis in bases:
        # A side that the factors fill has no complement; the other side's alone removes them.
        corner = flip(residual_of(basis, corner) if basis.shape[1] < len(basis) else corner)
    corner = corner.reshape(periods, -1)
    moments = _squared_covariances(values, corner, [(slice(None), slice(None), periods)])
    spectra = []
    for moment, basis, side in zip(moments, bases, (values, flip(values)), strict=True):
        eigenvalues, vectors = spectrum(moment)
        size, rank = basis.shape
        limit = int(min(np.sqrt(size), np.sqrt(periods), size - rank, 5))
        count = ratio_rank(eigenvalues, limit) if limit else 0
        # Without spikes, the top of the spectrum is the factors' own chance covariance with the corner,
        # and avoiding it would destroy them. So a spike must be twice what chance gives its direction.
        chance = (
            np.sum((vectors[:, :count].T @ side) ** 2, axis=(0, 2)) * np.vdot(corner, corner) / periods**3
        )
        count = int(np.cumprod(eigenvalues[:count] > 2 * chance).sum())
        # Nor can a spike be avoided that all but coincides with a direction of the loadings.
        while count and np.linalg.norm(vectors[:, :count].T @ basis, 2) ** 2 > 0.99:
            count -= 1
        spectra.append(NoiseSpectrum(eigenvalues, vectors, count))
    return spectra


def _squared_covariances(
    values: np.ndarray, other: np.ndarray, pairs: list[tuple[slice, slice, int]]
) -> Bases:
    """Sum `S S'` over the covariances S between each column (then each row) of Y and all of `other`.

    Each pair holds the periods of Y, the periods of `other` that go with them, and the divisor.
    """
    periods, rows, cols = values.shape
    flat = values.reshape(periods, -1)
    if periods < rows * cols:
        # Through inner products between periods, so that no array has (p1·p2)² entries.
        inner, kernel = other @ other.T, np.zeros((periods, periods))
        for left, right, divisor in pairs:
            kernel[left, left] += inner[right, right] * (periods / divisor**2)
        mixed = (kernel @ flat).reshape(values.shape)
        return row_moment(values, mixed), row_moment(flip(values), flip(mixed))
    row, col = np.zeros((rows, rows)), np.zeros((cols, cols))
    for left, right, divisor in pairs:
        covariances = (other[right].T @ flat[left] / divisor).reshape(-1, rows, cols)
        row += len(covariances) * row_moment(covariances)
        col += len(covariances) * row_moment(flip(covariances))
    return row, col
