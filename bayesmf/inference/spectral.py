"""First guesses at the parameters, from the spectral estimators."""

import warnings
from typing import NamedTuple

import numpy as np

from bayesmf.estimators import anti_projection, mar, projected
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.moments import oriented
from bayesmf.inference.gibbs import State
from bayesmf.inference.noise_choice import burg, mean_square
from bayesmf.models.parameters import (
    NOISE_FLOOR,
    BlockParameters,
    Parameters,
    Side,
    by_series,
    kron,
)
from bayesmf.models.problem import Problem
from bayesmf.models.specification import Ranks, Specification

Loadings = dict[str, tuple[np.ndarray, np.ndarray]]

# The factors start away from a unit root, which the prior excludes.
LARGEST_ROOT = 0.95


class Detrended(NamedTuple):
    coefficients: np.ndarray  # (regressors, p1, p2)
    residuals: np.ndarray  # (time, p1, p2), with gaps filled, up to the last period with data


def least_squares(regressors: np.ndarray, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Each series' coefficients on an intercept and standardised regressors. ``values`` is zero in gaps.

    A slight ridge steadies the slopes of series that are hardly seen.
    """
    count = regressors.shape[1]
    outer = (regressors[:, :, None] * regressors[:, None, :]).reshape(len(regressors), -1)
    grams = (observed.T @ outer).reshape(-1, count, count) + np.diag([1e-9] + [0.1] * (count - 1))
    return np.linalg.solve(grams, (values.T @ regressors)[..., None])[..., 0].T


def detrend(problem: Problem, ranks: dict[str, Ranks]) -> Detrended:
    """Regress each series on the regressors, and fill the gaps from a factor model of what remains."""
    observed, regressors, table = problem.pattern.observed, problem.regressors, problem.shape[1:]
    coefficients = least_squares(regressors, problem.y, observed)
    residuals = np.where(observed, problem.y - regressors @ coefficients, np.nan)
    residuals = residuals[: np.flatnonzero(observed.any(1))[-1] + 1].reshape(-1, *table)
    # Constant series are left out, which can empty a row or a column. A trace of noise keeps every
    # moment matrix of full rank.
    unseen = np.asarray(np.isnan(residuals).all(0))
    residuals[:, unseen.all(0) | unseen.all(1, keepdims=True)] = 0.0
    residuals += NOISE_FLOOR * np.random.default_rng(0).standard_normal(residuals.shape)
    total = np.sum([(0, 0), *ranks.values()], axis=0)
    return Detrended(coefficients.reshape(-1, *table), fill_gaps(residuals, (total[0], total[1])))


def candidate_loadings(values: np.ndarray, ranks: dict[str, Ranks], given: Loadings) -> list[Loadings]:
    """Several readings of where the persistence sits, as real panels have a mode for each.

    Levels suit white noise, and changes suit persistent noise. Loadings that are ``given`` are kept.
    """
    changes, names = np.diff(values, axis=0), list(ranks)
    if given:
        return [_peel(values, ranks, names, given)]
    first: Loadings = {}
    if "trends" in ranks and "factors" in ranks and ranks["trends"] != values.shape[1:]:
        estimate = anti_projection(values, ranks["trends"], ranks["factors"])
        for name, part in (("trends", estimate.trend), ("factors", estimate.stationary)):
            assert part is not None
            first[name] = part.row_loadings.to_numpy(), part.col_loadings.to_numpy()
    candidates = [_peel(values, ranks, names, first)]
    if names:
        candidates.append(_peel(changes, ranks, names, {}))
    if len(names) > 1:
        candidates.append(_peel(changes, ranks, names[::-1], {}))
        candidates.append(_peel(changes, ranks, names, {names[0]: candidates[0][names[0]]}))
    return candidates


def random_loadings(values: np.ndarray, ranks: dict[str, Ranks], count: int) -> list[Loadings]:
    """EM seldom hands a direction from one block to another, so these deal the directions out afresh.

    Half mix the leading axes of the changes, and half mix all. The order of rows and columns plays no part.
    """
    if not (count and ranks):
        return []
    rng, changes, total = np.random.default_rng(0), np.diff(values, axis=0), np.sum([*ranks.values()], axis=0)
    unfolded = (np.moveaxis(changes, axis, 0).reshape(changes.shape[axis], -1) for axis in (1, 2))
    axes = [oriented(np.linalg.svd(side, full_matrices=False)[0]) for side in unfolded]

    def mix(side: int, rank: int, leading: bool) -> np.ndarray:
        basis = axes[side][:, : total[side] if leading else None]
        return basis @ np.linalg.qr(rng.standard_normal((basis.shape[1], rank)))[0] * np.sqrt(len(basis))

    return [
        {name: (mix(0, row, leading), mix(1, col, leading)) for name, (row, col) in ranks.items()}
        for leading in np.arange(count) % 2 == 0
    ]


def complete(loadings: Loadings, data: Detrended, model: Specification, problem: Problem) -> State:
    """All the other parameters by least squares, given the loadings."""
    names, (periods, *table) = sorted(loadings), problem.shape
    path, design = _project(loadings, data)
    parts = np.split(path, np.cumsum([np.prod(model.ranks[name]) for name in names], dtype=int), axis=1)
    blocks = {}
    for name, part in zip(names, parts, strict=False):
        values = part.reshape(-1, *model.ranks[name])
        values = np.diff(values, axis=0) if name == "trends" else values
        blocks[name] = _block(*loadings[name], values, model.block_lags[name])

    errors = _errors(data, problem, path, design)
    pacf, innovations = burg(errors, model.noise_order)
    # One series says little about its later lags, so they start from the column's.
    pacf = pacf.reshape(-1, *table)
    pacf[1:] = pacf[1:].mean(1, keepdims=True)
    atanh_pacf, variance = np.arctanh(np.clip(pacf, -0.999, 0.999)), mean_square(innovations)
    # Where the factors can fit the data exactly, a zero start for the noise would never recover.
    least = 1e-2 * np.mean(np.diff(data.residuals, axis=0) ** 2) * (2 * design.shape[1] >= len(design))
    log_scale = np.log(np.maximum(variance, least)).reshape(table) / 2
    log_spreads = np.tile(np.log(problem.prior.pool.typical)[:, None], 3) + 1.0
    parameters = Parameters(blocks, data.coefficients, log_scale, atanh_pacf, log_spreads)
    return State(parameters, np.pad(path, ((0, periods - len(path)), (0, 0)), mode="edge"))


def rough_noise(model: Specification, problem: Problem) -> np.ndarray:
    """The noise that the best least-squares fit leaves, NaN in gaps."""
    data = detrend(problem, model.ranks)
    candidates = candidate_loadings(data.residuals, model.ranks, {})
    errors = (_errors(data, problem, *_project(loadings, data)) for loadings in candidates)
    return min(errors, key=lambda noise: np.log(mean_square(burg(noise, 1)[1])).sum())


def _peel(values: np.ndarray, ranks: dict[str, Ranks], order: list[str], known: Loadings) -> Loadings:
    """Estimate one block after another, each from what the earlier ones leave."""
    loadings = dict(known)
    for name in sorted(order, key=lambda name: name not in known):
        if name not in known:
            estimate = projected(values, ranks[name])
            loadings[name] = estimate.row_loadings.to_numpy(), estimate.col_loadings.to_numpy()
        row, col = (np.linalg.qr(side)[0] for side in loadings[name])
        # Leaving a little behind gives the next block directions even when this one spans everything.
        values = values - 0.99 * row @ (row.T @ values @ col) @ col.T
    return loadings


def _block(row: np.ndarray, col: np.ndarray, values: np.ndarray, lags: int) -> BlockParameters:
    ranks = values.shape[1:]
    left, right = np.tile(np.eye(ranks[0]), (lags, 1, 1)), np.zeros((lags, ranks[1], ranks[1]))
    residuals = values
    if lags and len(values) > 3 * values[0].size + 3:
        with warnings.catch_warnings(action="ignore"):
            fitted = mar(values, 1, "projection")
        left[0], right[0] = fitted.row_transition[0], fitted.col_transition[0]
        right[0] *= min(
            1.0, LARGEST_ROOT / (np.abs(np.linalg.eigvals(np.kron(left[0], right[0]))).max() + 1e-12)
        )
        residuals = values[1:] - left[0] @ values[:-1] @ right[0].T
    scale = max(np.sqrt(np.mean(residuals**2)), NOISE_FLOOR)
    return BlockParameters(Side(row, left, np.eye(ranks[0])), Side(col, right, np.eye(ranks[1]) / scale))


def _project(loadings: Loadings, data: Detrended) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares path, and the series' loadings on it."""
    residuals = by_series(data.residuals)
    design = np.hstack(
        [np.zeros((residuals.shape[1], 0)), *(kron(*loadings[name]) for name in sorted(loadings))]
    )
    # The ridge shares the path between blocks whose loadings overlap.
    gram = design.T @ design
    return np.linalg.solve(gram + 1e-6 * np.diag(np.diag(gram)), design.T @ residuals.T).T, design


def _errors(data: Detrended, problem: Problem, path: np.ndarray, design: np.ndarray) -> np.ndarray:
    return np.where(
        problem.pattern.observed[: len(path)], by_series(data.residuals) - path @ design.T, np.nan
    )
