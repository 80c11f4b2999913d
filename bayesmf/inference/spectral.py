"""First guesses at the parameters, from the spectral estimators."""

import warnings
from typing import NamedTuple

import numpy as np

from bayesmf.estimators import anti_projection, mar, projected
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.inference.gibbs import State
from bayesmf.models import priors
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

# A start keeps away from unit roots, where EM crawls.
LARGEST_ROOT = 0.95


class Detrended(NamedTuple):
    coefficients: np.ndarray  # (regressors, p1, p2)
    residuals: np.ndarray  # (time, p1, p2), with gaps filled, up to the last period with data


def detrend(problem: Problem, ranks: dict[str, Ranks]) -> Detrended:
    """Regress each series on the regressors, and fill the gaps from a factor model of what remains."""
    observed, regressors, table = problem.pattern.observed, problem.regressors, problem.shape[1:]
    count = regressors.shape[1]
    outer = (regressors[:, :, None] * regressors[:, None, :]).reshape(len(regressors), -1)
    grams = (observed.T @ outer).reshape(-1, count, count) + np.diag([1e-6] + [1.0] * (count - 1))
    coefficients = np.linalg.solve(grams, (problem.y.T @ regressors)[..., None])[..., 0].T
    residuals = np.where(observed, problem.y - regressors @ coefficients, np.nan)
    residuals = residuals[: np.flatnonzero(observed.any(1))[-1] + 1].reshape(-1, *table)
    # Constant series are left out, which can empty a row or a column. A trace of noise keeps every
    # moment matrix of full rank.
    unseen = np.isnan(residuals).all(0)
    residuals[:, unseen.all(0) | unseen.all(1, keepdims=True)] = 0.0
    residuals += NOISE_FLOOR * np.random.default_rng(0).standard_normal(residuals.shape)
    total = np.sum([(0, 0), *ranks.values()], axis=0)
    return Detrended(coefficients.reshape(count, *table), fill_gaps(residuals, (total[0], total[1])))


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


def complete(loadings: Loadings, data: Detrended, model: Specification, problem: Problem) -> State:
    """All the other parameters by least squares, given the loadings."""
    names, (periods, *table) = sorted(loadings), problem.shape
    designs = [kron(*loadings[name]) for name in names]
    design = np.hstack([np.zeros((np.prod(table), 0)), *designs])
    # The ridge shares the path between blocks whose loadings overlap.
    gram = design.T @ design
    path = np.linalg.solve(gram + 1e-3 * np.diag(np.diag(gram)), design.T @ by_series(data.residuals).T).T
    parts = np.split(path, np.cumsum([own.shape[1] for own in designs]), axis=1)
    blocks = {}
    for name, part in zip(names, parts, strict=False):
        values = part.reshape(-1, *model.ranks[name])
        values = np.diff(values, axis=0) if name == "trends" else values
        blocks[name] = _block(*loadings[name], values, model.block_lags[name])

    errors = by_series(data.residuals) - path @ design.T
    seen = problem.pattern.observed[: len(errors)]
    variance = _shrunk_mean(errors**2, seen)
    atanh_pacf = np.zeros((model.noise_lags, *table))
    if model.noise_lags:
        change = _shrunk_mean(np.diff(errors, axis=0) ** 2, seen[1:] & seen[:-1])
        pacf = np.clip(1 - change / variance / 2, -LARGEST_ROOT, LARGEST_ROOT)
        atanh_pacf[0], variance = np.arctanh(pacf).reshape(table), variance * (1 - pacf**2)
    # Where the factors can fit the data exactly, a zero start for the noise would never recover.
    least = 1e-2 * np.mean(np.diff(data.residuals, axis=0) ** 2) * (2 * design.shape[1] >= len(design))
    log_scale = np.log(np.maximum(variance, least)).reshape(table) / 2
    log_spreads = np.tile(np.log(problem.prior.pool.typical)[:, None], 3) + priors.RELATIVE_SCALE_SD
    parameters = Parameters(blocks, data.coefficients, log_scale, atanh_pacf, log_spreads)
    return State(parameters, np.pad(path, ((0, periods - len(path)), (0, 0)), mode="edge"))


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
        left[0], right[0] = fitted.row_coefficients[0], fitted.col_coefficients[0]
        right[0] *= min(1.0, LARGEST_ROOT / (np.abs(np.linalg.eigvals(np.kron(left[0], right[0]))).max() + 1e-12))
        residuals = values[1:] - left[0] @ values[:-1] @ right[0].T
    scale = max(np.sqrt(np.mean(residuals**2)), NOISE_FLOOR)
    return BlockParameters(Side(row, left, np.eye(ranks[0])), Side(col, right, np.eye(ranks[1]) / scale))


def _shrunk_mean(squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each series' mean over its seen cells, with one more cell of the panel's usual size."""
    usual = np.median(squares[seen] if seen.any() else squares) + NOISE_FLOOR**2
    return ((squares * seen).sum(0) + usual) / (seen.sum(0) + 1)
