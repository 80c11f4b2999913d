"""First guesses at all the parameters."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesmf.auto import rough_fit
from bayesmf.auto.rough_fit import Detrended, SideLoadings, burg
from bayesmf.estimators import mar
from bayesmf.estimators.moments import oriented
from bayesmf.models.anchor import Directions
from bayesmf.models.components.registry import scale_components
from bayesmf.models.observations.scaling import NOISE_FLOOR, mean_square
from bayesmf.models.parameters import BlockParameters, Parameters, Side, State, is_integrated
from bayesmf.models.problem import Hyperparameters, Problem
from bayesmf.models.specification import Ranks, Specification

# Small panels have the most modes, and can afford the most random starts: so many cells over all of them,
# which keeps the start to a few seconds.
MOST_RANDOM_STARTS, RANDOM_START_CELLS = 32, 400_000
# A single direction has few places to settle. The places multiply with the size of the state.
STARTS_FOR_ONE_STATE = 6
# Blocks with at least this many states for each series can fit the data exactly, and a zero start for the noise
# would never recover. Its variance then starts at no less than this share of that of the changes.
CROWDED_STATES, LEAST_NOISE_SHARE = 0.5, 1e-2
# The pools' spreads start one prior standard deviation above their median, so that EM does not tie the series
# together before it has seen how they differ.
LOG_SPREAD_EXCESS = 1.0

# The factors start away from a unit root, which the prior excludes.
LARGEST_ROOT = 0.95
# With fewer periods than this for each state, and for the mean, least squares gives no useful transition.
PERIODS_FOR_EACH_STATE = 3
# How far chains start apart, in loadings (whose mean square is 1) and in the log of the innovations' scale.
# Both are several posterior standard deviations on any panel that identifies the block.
LOADING_SCATTER, BLOCK_SCALE_SCATTER = 0.25, 0.5
# Their roots are shrunk by up to this share. Raising them instead could leave the stable region.
MOST_DAMPING = 0.5

# Further out, the inverse hyperbolic tangent is so large that a chain would be slow to come back.
LARGEST_FIRST_PACF = 0.999
# How far chains start apart, in the log scale and in all the atanh partial autocorrelations together. They are
# about four and two posterior standard deviations for a series of 100 periods, and more for a longer one.
LOG_SCALE_SCATTER, PACF_SCATTER = 0.3, 0.2


class Hint(NamedTuple):
    """What an earlier result knows, in this fit's scaled units."""

    loadings: SideLoadings
    parameters: Parameters | None = None  # of the same model, if there are any


def first_guesses(model: Specification, problem: Problem, hints: Sequence[Hint] = ()) -> Iterator[State]:
    """One for each hint; with no hint, spectral ones and then random ones. Each is built only when it is asked for."""
    problem = problem.without_aggregates() if model.ranks else problem
    data = rough_fit.detrend(problem, model.ranks)
    for known, parameters in hints or [Hint({})]:
        for loadings in _candidates(data.residuals, model.ranks, known, problem):
            state = _complete(loadings, data, model, problem)
            if parameters is not None:
                state = state._replace(parameters=parameters._replace(coefficients=data.coefficients))
            yield state


def _candidates(
    values: np.ndarray, ranks: dict[str, Ranks], known: SideLoadings, problem: Problem
) -> Iterator[SideLoadings]:
    yield from rough_fit.candidate_loadings(values, ranks, known)
    if not known:
        states = sum(rows * cols for rows, cols in ranks.values())
        count = min(
            MOST_RANDOM_STARTS, STARTS_FOR_ONE_STATE * states**2, RANDOM_START_CELLS // problem.y.size
        )
        yield from _random_loadings(values, ranks, count)
        if directions := problem.prior.directions:
            yield {name: (own.row, own.col) for name, own in directions.items()}


def _random_loadings(values: np.ndarray, ranks: dict[str, Ranks], count: int) -> list[SideLoadings]:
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


def _complete(loadings: SideLoadings, data: Detrended, model: Specification, problem: Problem) -> State:
    """All the other parameters by least squares, given the loadings."""
    names, (path, design) = sorted(loadings), rough_fit.project(loadings, data)
    parts = np.split(path, np.cumsum([np.prod(model.ranks[name]) for name in names], dtype=int), axis=1)
    blocks = {}
    for name, part in zip(names, parts, strict=False):
        values = part.reshape(-1, *model.ranks[name])
        values = np.diff(values, axis=0) if is_integrated(name) else values
        blocks[name] = first_block(*loadings[name], values, model.block_lags[name])

    crowded = design.shape[1] >= CROWDED_STATES * len(design)
    least = LEAST_NOISE_SHARE * np.mean(np.diff(data.residuals, axis=0) ** 2) * crowded
    errors = rough_fit.leftover(data, problem, path, design)
    noise = first_noise(errors, model.noise_order, problem.shape[1:], least)
    parameters = Parameters(blocks, data.coefficients, *noise, _first_spreads(problem.prior))
    return State(parameters, np.pad(path, ((0, len(problem.y) - len(path)), (0, 0)), mode="edge"))


def with_scales(state: State, problem: Problem) -> State:
    """Add the scale terms that the model has, at their neutral values. The search works without them."""
    scales = tuple(scale_components()[name].start(problem) for name in problem.prior.scale_components)
    return state._replace(parameters=state.parameters._replace(scales=scales))


def _first_spreads(prior: Hyperparameters) -> dict[str, np.ndarray]:
    return {
        name: np.tile(np.log(pool.typical)[:, None], 3) + LOG_SPREAD_EXCESS
        for name, pool in prior.pools.by_name.items()
    }


def first_block(row: np.ndarray, col: np.ndarray, values: np.ndarray, lags: int) -> BlockParameters:
    """From loadings and the least-squares ``values`` (time, k1, k2), which for trends are increments."""
    ranks = values.shape[1:]
    left, right = np.tile(np.eye(ranks[0]), (lags, 1, 1)), np.zeros((lags, ranks[1], ranks[1]))
    residuals = values
    if lags and len(values) > PERIODS_FOR_EACH_STATE * (values[0].size + 1):
        with warnings.catch_warnings(action="ignore"):
            fitted = mar(values, 1, "projection")
        left[0], right[0] = fitted.row_transition[0], fitted.col_transition[0]
        right[0] *= min(
            1.0, LARGEST_ROOT / (np.abs(np.linalg.eigvals(np.kron(left[0], right[0]))).max() + 1e-12)
        )
        residuals = values[1:] - left[0] @ values[:-1] @ right[0].T
    scale = max(np.sqrt(np.mean(residuals**2)), NOISE_FLOOR)
    return BlockParameters(Side(row, left, np.eye(ranks[0])), Side(col, right, np.eye(ranks[1]) / scale))


def scattered_block(
    block: BlockParameters, directions: Directions, rng: np.random.Generator, strength: float
) -> BlockParameters:
    """A point that still meets the anchor's constraints, and is still stable."""

    def move(side: Side, direction: np.ndarray) -> Side:
        noise = strength * LOADING_SCATTER * rng.standard_normal(side.loadings.shape)
        return side._replace(loadings=side.loadings + noise - direction @ (direction.T @ noise) / len(noise))

    row, col = block
    # Scaling lag l by the l-th power of one number scales every root.
    damping = rng.uniform(1 - strength * MOST_DAMPING, 1.0) ** np.arange(1, block.lags + 1)[:, None, None]
    size = np.exp(strength * BLOCK_SCALE_SCATTER * rng.standard_normal(()))
    col = Side(col.loadings, col.transition * damping, col.whitener * size)
    return BlockParameters(move(row, directions.row), move(col, directions.col))


def first_noise(
    errors: np.ndarray, lags: int, table: tuple[int, ...], least_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log scales and the atanh partial autocorrelations."""
    pacf, innovations = burg(errors, lags)
    # One series says little about its later lags, so they start from the column's.
    pacf = pacf.reshape(-1, *table)
    pacf[1:] = pacf[1:].mean(1, keepdims=True)
    log_scale = np.log(np.maximum(mean_square(innovations), least_variance)).reshape(table) / 2
    return log_scale, np.arctanh(np.clip(pacf, -LARGEST_FIRST_PACF, LARGEST_FIRST_PACF))


def scattered_noise(parameters: Parameters, rng: np.random.Generator, strength: float) -> Parameters:
    log_scale, atanh_pacf = parameters.log_noise_scale, parameters.atanh_pacf
    each_lag = PACF_SCATTER / np.sqrt(max(1, len(atanh_pacf)))
    return parameters._replace(
        log_noise_scale=log_scale + strength * LOG_SCALE_SCATTER * rng.standard_normal(log_scale.shape),
        atanh_pacf=atanh_pacf + strength * each_lag * rng.standard_normal(atanh_pacf.shape),
    )
