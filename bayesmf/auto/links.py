"""Learning the links of counts, and of series in logs that have zeros or are rough.

Under its one-step forecasts, a series' latent values follow a mixture. The link takes each quantile of the published
values to that mixture's (Kowal and Wu 2022). The model then has the series' share of zeros, and no heavier a tail.
That share is pooled with the column's, since a few rare events say little of it.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import expit, ndtr

from bayesmf.auto.references import References
from bayesmf.models.notes import ZERO_SHARE
from bayesmf.models.observations.links import Link
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.observations.transforms import Count, Log, Log1p, Transform
from bayesmf.statespace.linalg import by_series

# Changes of this size in a log are so large that the mean of its exponential would rest on the law's far tail.
ROUGH = 0.5
# If a series' changes are this share of its mean, the link goes half-way from the transform to the quantiles. In a
# smoother series the quantiles mostly show its trend.
HALF_WAY = 0.3
# A series may grow as much again as it has, and by this factor more, before its transform turns linear.
HEADROOM = 3.0
# The first forecasts, made before the season is known, can be wild. Their sds are over so many times the usual one.
SETTLED = 1.5
FEWEST_VALUES, GRID = 12, 80


def learn_links(
    panel: xr.DataArray,
    scaling: Scaling,
    cleaned: np.ndarray,
    in_levels: bool,
    references: Callable[[], References],
) -> dict[tuple[int, int], Link]:
    transforms, published = scaling.measurement.transforms, panel.to_numpy()
    values = scaling.measurement.forward(panel)
    seen, changes = np.isfinite(cleaned), np.diff(cleaned, axis=0)
    counted, logged = (
        np.array([isinstance(own, kind) for own in transforms]) for kind in (Count, Log | Log1p)
    )
    logged &= not in_levels
    possible = np.isnan(scaling.constants) & (seen.sum(0) >= FEWEST_VALUES) & (scaling.measurement.spans == 1)
    zeros = ((published == 0) & seen).sum(0) > ZERO_SHARE * seen.sum(0)
    rough = np.nansum(changes**2, 0) > ROUGH**2 * np.isfinite(changes).sum(0)
    matched, links = possible & (counted | logged & zeros), {}
    for row, col in np.argwhere(possible & logged & rough & ~matched).tolist():
        own = values[seen[:, row, col], row, col]
        top = own.max(keepdims=True) + _headroom(own)
        links[row, col] = Link(top, top, float(np.exp(top[0])), False)
    links |= ceilings(scaling, seen, np.fmax.reduce(values, (0, 1), initial=0.0), in_levels)
    if matched.any():
        own = by_series(cleaned).T[matched.ravel()]
        shares = _pooled_shares(np.where(seen, published > 0, np.nan))
        found = references().best_errors(own, np.zeros(own.shape, bool))
        for (row, col), errors, sds in zip(np.argwhere(matched).tolist(), *found, strict=True):
            scored = ~np.isnan(errors)
            means, size = (values[:, row, col] - errors * sds)[scored], np.sqrt(np.nanmean(errors**2)) + 1e-6
            given = published[scored, row, col], shares[row, col], means, size * sds[scored]
            links[row, col] = _matched(*given, transforms[col], in_levels)
    return links


def ceilings(
    scaling: Scaling, seen: np.ndarray, largest: np.ndarray, in_levels: bool = False
) -> dict[tuple[int, int], Link]:
    """Too few values leave a level so uncertain that only its column's ``largest`` value can bound it."""
    transforms, links = scaling.measurement.transforms, {}
    from_zero = np.array([isinstance(own, Count) or (own == Log1p() and not in_levels) for own in transforms])
    is_short = (seen.sum(0) < FEWEST_VALUES) & (scaling.measurement.spans == 1)
    for row, col in np.argwhere(from_zero & is_short).tolist():
        top = largest[[col]] + np.log(HEADROOM)
        slope = transforms[col].inverse(top[0]) / max(scaling.spread[row, col] * scaling.scale[row, col], 1)
        links[row, col] = Link(top, top, float(slope), isinstance(transforms[col], Count))
    return links


def _pooled_shares(positive: np.ndarray) -> np.ndarray:
    """Each series' share of values above zero, under a beta prior with the moments of its column's shares."""
    counts, hits = np.isfinite(positive).sum(0), np.nansum(positive, 0)
    totals, peers = counts.sum(0) + 1, (counts > 0).sum(0)
    mean = (hits.sum(0) + 0.5) / totals
    # Pearson's statistic beyond its expectation, but at least a fraction of its standard error.
    excess = ((hits - counts * mean) ** 2 / np.maximum(counts, 1)).sum(0) / (mean * (1 - mean)) - (peers - 1)
    others = totals - 1 - (counts**2).sum(0) / totals
    strength = np.maximum(others / np.maximum(excess, np.sqrt(peers + 1)) - 1, 1)
    return (hits + strength * mean) / (counts + strength)


def _matched(
    published: np.ndarray,
    positive: float,
    means: np.ndarray,
    sds: np.ndarray,
    transform: Transform,
    normal: bool,
) -> Link:
    """The latent innovations are ``normal`` or else logistic, with the ``sds`` of the transformed values' errors."""
    is_whole = not (published % 1).any()
    edges, shares = _edges(published, is_whole)
    if published.min() == 0:  # the first edge is that of the zeros
        shares = 1 - (1 - shares) * positive / (1 - shares[0])
    settled = means[sds < SETTLED * np.median(sds)]
    if normal:
        # The levels' model does not learn its scale from the bounds, and so has the variance of the values.
        sds = np.sqrt(np.maximum(transform.forward(published).var() - means.var(), sds.min() ** 2 / 2))
    knots, grid = transform.forward(edges), _grid(means, settled, float(np.median(sds)))
    scores = (grid[:, None] - means) / sds
    quantiles = np.interp(
        shares, (ndtr(scores) if normal else expit(scores * np.pi / np.sqrt(3))).mean(1), grid
    )
    roughness = np.abs(np.diff(published)).mean() / (published.mean() + 1e-9)
    smoothness = 1 / (1 + (roughness / HALF_WAY) ** 4) + 1e-6
    room = smoothness * _headroom(transform.forward(published))
    knots, latent = (
        np.r_[own, own[-1] + room] for own in (knots, quantiles + smoothness * (knots - quantiles))
    )
    before = max(len(knots) - 4, 0)
    rise = transform.inverse(knots[-1]) - transform.inverse(knots[before])
    return Link(knots, latent, float(rise / (latent[-1] - latent[before])), is_whole)


def _grid(means: np.ndarray, settled: np.ndarray, sd: float) -> np.ndarray:
    """Fine among the usual forecasts, but out to all ``settled`` ones, which keeps an outbreak's counts apart."""
    reach = sd * (np.log(len(means)) / 2 + 2)
    spans = np.quantile(means, [0.01, 0.99]), (settled.min(), settled.max())
    return np.union1d(*(np.linspace(low - reach, high + reach, GRID) for low, high in spans))


def _headroom(logs: np.ndarray) -> float:
    early, *_, late = (own.mean() for own in np.array_split(logs, 4))
    return max(late - early, 0) + np.log(HEADROOM)


def _edges(published: np.ndarray, is_whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The knots in the data's units, closer in the tails, and the share of values below each."""
    tails = 0.5 ** np.arange(2, np.log2(len(published)) - 1)
    edges = (
        np.quantile(published, [0, *tails, 0.375, 0.5, 0.625, *(1 - tails), 1], method="lower") + is_whole / 2
    )
    # Lumpy demand has no values between zero and its smallest lump.
    edges = np.unique(np.r_[edges, np.sort(published[published > 0])[:1] - is_whole / 2])
    ties = (published == edges[:, None]).sum(1)
    below = (published < edges[:, None]).sum(1) + np.where(edges == 0, ties, ties / 2)
    return edges, (below + np.linspace(0.5, 0.9, len(edges))) / (len(published) + 1)
