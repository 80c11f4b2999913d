"""First guesses at all the parameters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesmf.auto import rough_fit
from bayesmf.auto.rough_fit import Detrended, SideLoadings
from bayesmf.core.parameters import Parameters, State, is_integrated
from bayesmf.core.problem import Hyperparameters, Problem
from bayesmf.core.specification import Ranks, Specification
from bayesmf.estimators.moments import oriented
from bayesmf.terms import scale_terms
from bayesmf.terms.blocks import start as block_start
from bayesmf.terms.noise import start as noise_start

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
        blocks[name] = block_start.first_values(*loadings[name], values, model.block_lags[name])

    crowded = design.shape[1] >= CROWDED_STATES * len(design)
    least = LEAST_NOISE_SHARE * np.mean(np.diff(data.residuals, axis=0) ** 2) * crowded
    errors = rough_fit.leftover(data, problem, path, design)
    noise = noise_start.first_values(errors, model.noise_order, problem.shape[1:], least)
    parameters = Parameters(blocks, data.coefficients, *noise, _first_spreads(problem.prior.without_scales()))
    return State(parameters, np.pad(path, ((0, len(problem.y) - len(path)), (0, 0)), mode="edge"))


def with_scales(state: State, problem: Problem) -> State:
    """Add the scale terms that the model has, at their neutral values. EM works without them."""
    scales = tuple(scale_terms()[name].start(problem) for name in problem.prior.scale_terms)
    log_spreads = _first_spreads(problem.prior) | state.parameters.log_spreads
    return state._replace(parameters=state.parameters._replace(log_spreads=log_spreads, scales=scales))


def _first_spreads(prior: Hyperparameters) -> dict[str, np.ndarray]:
    return {
        name: np.tile(np.log(pool.typical)[:, None], 3) + LOG_SPREAD_EXCESS
        for name, pool in prior.pools.by_name.items()
    }
