"""Drawing the states again after new data, for parameters that are already drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.conditionals.randomness import Randomness, normals_needed
from bayesmf.core.multipliers import Scale
from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.core.system import standardised_innovations
from bayesmf.inference.exact_paths import draw_paths
from bayesmf.inference.gibbs import sweep
from bayesmf.inference.gibbs.path import draw_gaps, draw_path, path_evidence, path_prior
from bayesmf.inference.gibbs.settling import rounds_needed
from bayesmf.inference.gibbs.sweep import Data
from bayesmf.runtime.batches import BATCH, map_draws, some_of, take
from bayesmf.runtime.compiling import OncePerShape, compiled
from bayesmf.statespace.pattern import known_cells, longest_aggregate
from bayesmf.terms import scale_terms

# Rounds of Gibbs updates run in pairs, one for each way to hold the gaps.
PAIR = 2
# Periods before the first change that those rounds redraw, beyond the noise's lags and aggregates. Holding the
# earlier ones keeps an update's cost free of the panel's length.
MARGIN, SPANS_BACK = 12, 3
# Their window is a multiple of this long, so that similar updates share compiled code.
WINDOW_STEP = 4
# A move of the held periods by their standard deviation is forgotten once it has shrunk to this share.
FORGOTTEN = 1e-3
# The floating-point operations for one draw up to which an update is done in one piece.
AFFORDABLE = 2e8


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Held:
    """A number that is known when compiling."""

    periods: int


def refilter(draws: State, problem: Problem, first_change: int, seed: Any, progress: bool) -> State:
    """The states given new data that bear on ``first_change`` and later, under the same draws of the parameters.

    ``problem`` may run on past the draws, with empty periods. The states are redrawn from a little before the change
    where that is as good as exact. If not, and no scale term has states, the whole path is drawn afresh, exactly.
    Otherwise, or where long gaps make that dear, Gibbs updates redraw the later states until they have settled.
    """
    parameters, (_, periods, states), series = draws.parameters, draws.path.shape, problem.y.shape[1]
    if not parameters.blocks and not any(scale.paths for scale in parameters.scales):
        return draws  # they hold nothing that varies in time

    lags, reach = problem.noise_lags, problem.pattern.reach
    width = max([lags, *(2 * block.lags + 1 for block in parameters.blocks.values()), 1])
    touched = first_change - lags - SPANS_BACK * (longest_aggregate(problem.pattern) - 1)
    start = periods + (touched - MARGIN - width - periods) // WINDOW_STEP * WINDOW_STEP
    start, held = (start, width) if start > 0 else (0, 0)
    data, window = sweep.prepare(problem.cut(slice(start, periods))), draws.cut(slice(start, None))

    def advance(batch: State, rng: np.random.Generator, rounds: int) -> State:
        each, step = _normals_needed(take(batch, 0), data, _Held(held)), min(rounds, PAIR)
        for _ in range(rounds // step):
            path, scales = _rounds(batch, data, rng.standard_normal((BATCH, step, each)), _Held(held))
            batch = State(batch.parameters._replace(scales=scales), path)
        return batch

    def run(batch: State, rng: np.random.Generator, rounds: int) -> tuple[Array, tuple[Scale, ...]]:
        batch = advance(_resumed(batch, data), rng, rounds).kept()
        return batch.path, batch.parameters.scales

    def settled() -> State:
        return redrawn(rounds_needed(window, partial(_resumed, data=data), advance, held))

    def redrawn(rounds: int) -> State:
        later = map_draws(partial(run, rounds=rounds), window, seed, "States", progress)
        return draws.cut(slice(start)).followed_by(*later)

    if any(scale.has_states for scale in parameters.scales):
        return settled()
    before_change = slice(touched - start - held, touched - start)
    has_gaps = (problem.pattern.span & ~known_cells(problem.pattern))[start:].any()
    if held and not has_gaps and _forgets(partial(run, rounds=1), window, before_change):
        return redrawn(1)
    cost = periods * (series * (reach + 1) * (states**2 + 10 * lags) + 2 * reach**2 * states**3)
    if known_cells(problem.pattern).sum() == problem.pattern.observed.sum() and (
        reach == lags or cost < AFFORDABLE
    ):
        return State(parameters, draw_paths(parameters, problem, seed, progress)[:, :periods])
    return settled()


def _forgets(run: Callable[..., tuple[Array, Any]], window: State, before_change: slice) -> bool:
    """Whether the path just before the change ignores the held periods. If so, the news has no bearing on those."""
    trial = some_of(window, BATCH)
    spread = trial.path.std(0)
    shifted = trial._replace(
        path=trial.path + spread * np.random.default_rng(0).standard_normal(trial.path.shape)
    )
    first, second = (np.asarray(run(own, np.random.default_rng(0))[0]) for own in (trial, shifted))
    return bool((np.abs(first - second) < FORGOTTEN * spread)[:, before_change].all())


def _resumed(batch: State, data: Data) -> State:
    """With the weights that draws do not keep, which must last from one round to the next."""
    scales, problem = batch.parameters.scales, data.problem
    each = [
        tuple(scale.resumed(problem.y.shape, problem.covariates) for scale in take(scales, draw))
        for draw in range(BATCH)
    ]
    return State(
        batch.parameters._replace(scales=jax.tree.map(lambda *own: np.stack(own), *each)), batch.path
    )


def _round(state: State, data: Data, randomness: Randomness, held: int, hold_values: Any = False) -> State:
    """The steps of a sweep that draw what varies in time."""
    problem = data.problem
    gaps = draw_gaps(state, problem, hold_values, randomness)
    if state.parameters.blocks:
        state = draw_path(state, path_evidence(state, gaps), path_prior(state), randomness, held)
    surprises = standardised_innovations(state.parameters, problem.pattern, gaps.errors_at(state, problem))
    for name in problem.prior.scale_terms:
        parameters, surprises = scale_terms()[name].draw_states(state, problem, surprises, held, randomness)
        state = State(parameters, state.path)
    return state


@OncePerShape
def _normals_needed(state: State, data: Data, held: _Held) -> int:
    return normals_needed(partial(_round, held=held.periods), state, data)


@compiled
def _rounds(batch: State, data: Data, normals: Array, held: _Held) -> tuple[Array, tuple[Scale, ...]]:
    def one(draw: tuple[State, Array]) -> tuple[Array, tuple[Scale, ...]]:
        def step(state: State, own: tuple[Array, Array]) -> tuple[State, None]:
            return _round(state, data, Randomness(own[0]), held.periods, own[1]), None

        state, _ = lax.scan(step, draw[0], (draw[1], jnp.arange(len(draw[1])) % 2 == 1))
        return state.path, state.parameters.scales

    return lax.map(one, (batch, normals))
