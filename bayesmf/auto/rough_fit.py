"""A least-squares fit by the spectral estimators. The choices use its residuals, and the start its loadings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesmf.estimators import anti_projection, projected
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.misfit import unchecked
from bayesmf.models.observations.scaling import NOISE_FLOOR, mean_square
from bayesmf.models.problem import Problem
from bayesmf.models.specification import Ranks, Specification
from bayesmf.statespace.linalg import by_series, kron

# By block, the rows' and the columns'.
SideLoadings = dict[str, tuple[np.ndarray, np.ndarray]]

# A slight ridge steadies the slopes of series that are hardly seen. The intercept's ridge only
# keeps a series that is never seen solvable.
SLOPE_RIDGE, INTERCEPT_RIDGE = 0.1, 1e-9
# A relative ridge that shares the path between blocks whose loadings overlap.
PATH_RIDGE = 1e-6
# Leaving a little of a block behind gives the next one directions, even when the first spans everything.
PEELED_SHARE = 0.99


class Detrended(NamedTuple):
    coefficients: np.ndarray  # (regressors, p1, p2)
    residuals: np.ndarray  # (time, p1, p2), with gaps filled, up to the last period with data


class RoughNoise(NamedTuple):
    errors: np.ndarray  # (time, series), NaN in gaps
    values: np.ndarray  # (time, p1, p2): the same before the blocks were taken out
    loadings: SideLoadings


def least_squares(regressors: np.ndarray, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Each series' coefficients on an intercept and other regressors. ``values`` is zero in gaps."""
    count = regressors.shape[1]
    outer = (regressors[:, :, None] * regressors[:, None, :]).reshape(len(regressors), -1)
    grams = (observed.T @ outer).reshape(-1, count, count) + np.diag(
        [INTERCEPT_RIDGE] + [SLOPE_RIDGE] * (count - 1)
    )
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


def candidate_loadings(
    values: np.ndarray, ranks: dict[str, Ranks], given: SideLoadings
) -> Iterator[SideLoadings]:
    """Several readings of where the persistence sits, as real panels have a mode for each.

    Levels suit white noise, and changes suit persistent noise. Loadings that are ``given`` are kept.
    """
    changes, names = np.diff(values, axis=0), list(ranks)
    if given:
        yield _peel(values, ranks, names, given)
        return
    first: SideLoadings = {}
    if "trends" in ranks and "factors" in ranks and ranks["trends"] != values.shape[1:]:
        with unchecked():
            estimate = anti_projection(values, ranks["trends"], ranks["factors"])
        for name, part in (("trends", estimate.trend), ("factors", estimate.stationary)):
            assert part is not None
            first[name] = part.row_loadings.to_numpy(), part.col_loadings.to_numpy()
    yield (in_levels := _peel(values, ranks, names, first))
    if names:
        yield _peel(changes, ranks, names, {})
    if len(names) > 1:
        yield _peel(changes, ranks, names[::-1], {})
        yield _peel(changes, ranks, names, {names[0]: in_levels[names[0]]})


def rough_noise(model: Specification, problem: Problem) -> RoughNoise:
    """The noise that the best least-squares fit leaves."""
    data = detrend(problem, model.ranks)
    candidates = candidate_loadings(data.residuals, model.ranks, {})
    values = leftover(data, problem, *project({}, data)).reshape(data.residuals.shape)
    noises = (RoughNoise(leftover(data, problem, *project(own, data)), values, own) for own in candidates)
    return min(noises, key=lambda noise: np.log(mean_square(burg(noise.errors, 1)[1])).sum())


def _peel(values: np.ndarray, ranks: dict[str, Ranks], order: list[str], known: SideLoadings) -> SideLoadings:
    """Estimate one block after another, each from what the earlier ones leave."""
    loadings = dict(known)
    for name in sorted(order, key=lambda name: name not in known):
        if name not in known:
            with unchecked():
                estimate = projected(values, ranks[name])
            loadings[name] = estimate.row_loadings.to_numpy(), estimate.col_loadings.to_numpy()
        row, col = (np.linalg.qr(side)[0] for side in loadings[name])
        values = values - PEELED_SHARE * row @ (row.T @ values @ col) @ col.T
    return loadings


def project(loadings: SideLoadings, data: Detrended) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares path, and the series' loadings on it."""
    residuals = by_series(data.residuals)
    design = np.hstack(
        [np.zeros((residuals.shape[1], 0)), *(kron(*loadings[name]) for name in sorted(loadings))]
    )
    gram = design.T @ design
    return np.linalg.solve(gram + PATH_RIDGE * np.diag(np.diag(gram)), design.T @ residuals.T).T, design


def leftover(data: Detrended, problem: Problem, path: np.ndarray, design: np.ndarray) -> np.ndarray:
    return np.where(
        problem.pattern.observed[: len(path)], by_series(data.residuals) - path @ design.T, np.nan
    )


def burg(errors: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' partial autocorrelations by Burg's (1975) method, which is sound near a unit root, and the
    innovations. Pairs that touch a NaN are left out."""
    forward = backward = errors
    pacf = np.zeros((lags, errors.shape[1]))
    for lag in range(lags):
        pacf[lag], forward, backward = raise_order(forward, backward)
    return pacf, forward


def raise_order(forward: np.ndarray, backward: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One step of Burg's recursion: the next partial autocorrelation, and the forward and backward errors."""
    forward, backward = forward[1:], backward[:-1]
    power = np.nansum(forward**2 + backward**2, 0)
    pacf = 2 * np.nansum(forward * backward, 0) / np.where(power > 0, power, 1.0)
    return pacf, forward - pacf * backward, backward - pacf * forward
