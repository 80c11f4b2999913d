"""Imputation for estimators that need a complete panel.

The model `Y[t] = M + R F[t] C' + noise` is fitted to the observed cells by alternating least
squares, and the gaps take its fitted values. Each factor has an AR(1) prior, which matters only
where a period says little: it bridges empty periods and steadies a ragged end.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmf.data import additive_fit, as_panel
from bayesmf.data.types import PanelLike
from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import Bases, compress, expand, flip, leading, unfold
from bayesmf.estimators.regression import factor_grams, refit_side

# One period has no change, and no variation about its mean.
_FEWEST_PERIODS = 2
# Filling and choosing ranks need not settle, so they alternate at most this often, by convention.
_MOST_ROUNDS = 3
# Too low a start would hide the weaker factors; too high a start only flatters some noise.
_START_RANK = 5
_MAX_SWEEPS = 50
_TOLERANCE = 1e-4  # on the relative change of the residual variance


def checked_panel(y: PanelLike) -> xr.DataArray:
    """`y` as a panel in which every row and every column is observed at some time."""
    panel = as_panel(y)
    check_periods(panel)
    if np.isnan(panel.values[0]).any():
        seen = ~np.isnan(panel.values).all(axis=0)
        check_observed(panel, seen.any(axis=1), seen.any(axis=0))
    return panel


def check_periods(panel: xr.DataArray) -> None:
    if len(panel) < _FEWEST_PERIODS:
        raise ValueError(f"y must have at least {_FEWEST_PERIODS} periods; got {len(panel)}.")


def check_observed(panel: xr.DataArray, rows_seen: np.ndarray, cols_seen: np.ndarray) -> None:
    for dim, seen in zip(panel.dims[1:], (rows_seen, cols_seen), strict=True):
        if not seen.all():
            label = panel[dim].values[~seen].tolist()[0]
            raise ValueError(f"y has no observation for {dim} {label!r}; drop it from the panel.")


def has_gaps(values: np.ndarray) -> bool:
    return bool(np.isnan(values.min()))


def fill_gaps(values: np.ndarray, ranks: Pair) -> np.ndarray:
    """`values` with each NaN replaced by the fit of a factor model of these ranks; (0, 0) gives means."""
    if not has_gaps(values):
        return values
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    means = np.where(seen, values, 0).sum(axis=0) / np.maximum(counts, 1)
    centred = np.where(seen, values - means, 0)
    highest = np.fmax.reduce(values)
    constant = (highest == np.fmin.reduce(values)) & (counts > 0)

    ranks = min(ranks[0], values.shape[1]), min(ranks[1], values.shape[2])
    if min(ranks) == 0 or constant[counts > 0].all():
        return np.where(seen, values, _complete_levels(means, counts > 0, None))
    scale = np.sqrt(np.vdot(centred, centred) / counts.sum())
    # A constant series has no loading to offer, and would shrink its row's and column's towards zero.
    bases, common, offsets = _fit_observed(centred / scale, (seen & ~constant).astype(float), ranks)
    fitted = scale * common + _complete_levels(means - scale * offsets, counts > 0, bases)
    return np.where(seen, values, np.where(constant & (counts > 1), highest, fitted))


def fill_for_ranks(values: np.ndarray, choose: Callable[[np.ndarray], Pair]) -> np.ndarray:
    """Fill gaps while the ranks are unknown: alternate with `choose`, which reads ranks off a full panel."""
    if not has_gaps(values):
        return values
    ranks = min(_START_RANK, (values.shape[1] + 1) // 2), min(_START_RANK, (values.shape[2] + 1) // 2)
    tried: list[Pair] = []
    while ranks not in tried and len(tried) < _MOST_ROUNDS:
        tried.append(ranks)
        filled = fill_gaps(values, ranks)
        ranks = choose(filled)
    return filled


def _fit_observed(data: np.ndarray, mask: np.ndarray, ranks: Pair) -> tuple[Bases, np.ndarray, np.ndarray]:
    """Bases, common component, and that component's mean over each series' observed periods."""
    counts = np.maximum(mask.sum(axis=0), 1)
    share = mask.mean(axis=(1, 2))
    sides = [(unfold(data), unfold(mask)), (unfold(flip(data)), unfold(flip(mask)))]
    row, col = (
        leading((cells @ cells.T) / np.maximum(seen @ seen.T, 1), rank)
        for (cells, seen), rank in zip(sides, ranks, strict=True)
    )
    rough = compress(data, (row, col)) / np.maximum(share, 0.1)[:, None, None]
    offsets, variance = np.zeros(counts.shape), 0.1
    for _ in range(_MAX_SWEEPS):
        factors = _smooth_factors(data + mask * offsets, mask, (row, col), rough, share, variance)
        row, factors = refit_side(*sides[0], counts, factors, col, variance)
        col, factors = refit_side(*sides[1], counts.T, flip(factors), row, variance)
        factors = flip(factors)
        common = expand(factors, (row, col))
        offsets = np.einsum("tij,tij->ij", mask, common) / counts
        residual = data + offsets
        residual -= common
        residual *= mask
        # With the residual put back, a weak factor's prior cannot shrink it to nothing.
        rough = factors + compress(residual, (row, col))
        previous, variance = variance, max(np.vdot(residual, residual) / mask.sum(), 1e-12)
        if abs(previous - variance) < _TOLERANCE * variance:
            break
    return (row, col), common, offsets


def _smooth_factors(
    data: np.ndarray, mask: np.ndarray, bases: Bases, rough: np.ndarray, share: np.ndarray, variance: float
) -> np.ndarray:
    """The factors' posterior mean, under independent AR(1) priors fitted to `rough`."""
    periods = len(data)
    path = rough.reshape(periods, -1)
    size = path.shape[1]
    weights = share[1:] * share[:-1] + 1e-6
    power = weights @ (path[1:] ** 2 + path[:-1] ** 2) / 2 + 1e-12
    persistence = np.clip(weights @ (path[1:] * path[:-1]) / power, -0.999, 0.999)
    innovation = np.average((path[1:] - persistence * path[:-1]) ** 2, axis=0, weights=weights)
    precision = variance / np.maximum(innovation, 1e-2 * variance)

    grams = factor_grams(mask, bases)
    bands = np.zeros((size + 1, periods, size))
    for offset in range(size):
        bands[offset, :, : size - offset] = np.diagonal(grams, -offset, 1, 2)
    bands[0] += precision + 1e-12
    bands[0, 1:-1] += precision * persistence**2
    bands[size, :-1] = -precision * persistence
    target = compress(data, bases).ravel()
    return linalg.solveh_banded(bands.reshape(size + 1, -1), target, lower=True).reshape(rough.shape)


def _complete_levels(levels: np.ndarray, known: np.ndarray, bases: Bases | None) -> np.ndarray:
    """Give a never-observed series the level that its row and its column suggest."""
    if known.all():
        return levels
    table = np.where(known, levels, np.nan)
    guess = np.add.outer(*additive_fit(table))
    if bases is not None:
        gram = factor_grams(known[None].astype(float), bases)[0]
        target = compress(np.where(known, levels, 0), bases)
        core = np.linalg.pinv(gram, 1e-3, hermitian=True) @ target.ravel()
        through_loadings = expand(core.reshape(target.shape), bases)
        through_loadings += np.add.outer(*additive_fit(table - through_loadings))
        if np.nansum((table - through_loadings) ** 2) < np.nansum((table - guess) ** 2):
            guess = through_loadings
    return np.where(known, levels, guess)
