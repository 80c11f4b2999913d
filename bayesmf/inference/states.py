"""Drawing the states for parameters that are already drawn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from bayesmf.inference import gibbs, robust
from bayesmf.inference.choosers import Chooser
from bayesmf.inference.gibbs import Data, State
from bayesmf.inference.runtime import compiled, in_threads, progress_bar
from bayesmf.models.density import panel_law
from bayesmf.models.parameters import Parameters, by_series, state_size, volatility_path
from bayesmf.models.problem import Problem
from bayesmf.statespace import draw_path, missing_pattern

BATCH = 20
# Rounds of Gibbs updates for each draw, where the states cannot be drawn in one piece.
ROUNDS = 9
# Periods before the first change that those rounds redraw, beyond the noise's lags.
MARGIN = 12
# The floating-point operations for one draw up to which an update is done in one piece.
AFFORDABLE = 2e8


def take(draws: Any, which: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], draws)


def map_draws(
    function: Callable[[Any, np.random.Generator], Any], draws: Any, seed: Any, label: str, progress: bool
) -> Any:
    """Apply a function to batches of one size, each with its own random stream, on all cores."""
    count = len(jax.tree.leaves(draws)[0])
    starts = range(0, count, BATCH)

    def run(item: tuple[int, np.random.Generator]) -> Any:
        start, rng = item
        result = jax.device_get(function(take(draws, np.arange(start, start + BATCH) % count), rng))
        bar.advance(min(BATCH, count - start))
        return result

    items = list(zip(starts, np.random.default_rng(seed).spawn(len(starts)), strict=True))
    with progress_bar(label, count, progress) as bar:
        results = in_threads(run, items, bar)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _path_given(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    law = panel_law(parameters, problem)
    return draw_path(
        law.state_space(), (problem.y - by_series(law.location)) * problem.pattern.observed, normals
    )


@compiled
def _paths(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    return lax.map(lambda draw: _path_given(draw[0], problem, draw[1]), (parameters, normals))


def draw_paths(parameters: Parameters, problem: Problem, seed: Any, progress: bool) -> np.ndarray:
    """One exact draw of the path for each draw of the parameters."""
    shape = BATCH, len(problem.y), state_size(parameters.blocks)
    return map_draws(
        lambda batch, rng: _paths(batch, problem, rng.standard_normal(shape)),
        parameters,
        seed,
        "States",
        progress,
    )


def draw_paths_at(
    parameters: Parameters, problem: Problem, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Many exact draws for one value of the parameters, from one factorisation."""
    normals = rng.standard_normal((count, len(problem.y), state_size(parameters.blocks)))
    return np.asarray(_paths_at(parameters, problem, normals))


_paths_at = compiled(jax.vmap(_path_given, in_axes=(None, None, 0)))


def refilter(draws: State, problem: Problem, first_change: int, seed: Any, progress: bool) -> State:
    """The states given new data that bear on ``first_change`` and later, under the same draws of the parameters.

    ``draws`` must reach the problem's last period. With normal errors and constant volatility the whole path
    is drawn afresh, exactly. Otherwise, or where long gaps make that dear, Gibbs updates redraw it from a
    little before the first change.
    """
    parameters, (periods, series) = draws.parameters, problem.y.shape
    lags, reach, states = problem.noise_lags, problem.pattern.reach, draws.path.shape[2]
    cost = periods * (series * (reach + 1) * (states**2 + 10 * lags) + 2 * reach**2 * states**3)
    if parameters.tails is None and parameters.volatility is None and (reach == lags or cost < AFFORDABLE):
        return State(parameters, draw_paths(parameters, problem, seed, progress))

    held = max([lags, *(2 * block.lags + 1 for block in parameters.blocks.values()), 1])
    start = first_change - lags - MARGIN - held
    start, held = (start, held) if start > 0 else (0, 0)
    pattern = missing_pattern(problem.pattern.observed[start:], lags)
    data = gibbs.prepare(Problem(problem.y[start:], pattern, problem.regressors[start:], problem.prior))
    volatility = parameters.volatility
    recent = parameters._replace(
        volatility=volatility and volatility._replace(path=volatility.path[:, start:])
    )
    window = State(recent, draws.path[:, start:])
    with jax.enable_x64(True):
        each = gibbs.normals_needed(_with_weights(take(window, 0), data), data, partial(_round, held=held))

    def run(batch: State, rng: np.random.Generator) -> tuple[Any, Any]:
        return _rounds(batch, data, rng.standard_normal((BATCH, ROUNDS, each)), held)

    path, moved = map_draws(run, window, seed, "States", progress)
    if volatility is not None:
        parameters = parameters._replace(
            volatility=volatility._replace(path=np.hstack([volatility.path[:, :start], moved]))
        )
    return State(parameters, np.hstack([draws.path[:, :start], path]))


def _with_weights(state: State, data: Data) -> State:
    tails = state.parameters.tails
    tails = tails and tails._replace(weights=np.ones(data.problem.y.shape))
    return state._replace(parameters=state.parameters._replace(tails=tails))


def _round(state: State, data: Data, chooser: Chooser, held: int, hold_values: Any = False) -> State:
    gaps = gibbs.draw_gaps(state, data, hold_values, chooser)
    if state.parameters.blocks:
        state = gibbs.draw_path(
            state, gibbs.path_evidence(state, gaps), gibbs.path_prior(state), chooser, held
        )
    errors = gaps.errors_at(state, data.problem)
    parameters = robust.draw_robust_terms(state.parameters, data.problem, state.path, errors, chooser, held)
    return State(parameters, state.path)


@jax.jit(static_argnums=3)
def _rounds(batch: State, data: Data, normals: Array, held: int) -> tuple[Array, Array | None]:
    def one(draw: tuple[State, Array]) -> tuple[Array, Array | None]:
        def step(state: State, own: tuple[Array, Array]) -> tuple[State, None]:
            return _round(state, data, Chooser(own[0]), held, own[1]), None

        state, _ = lax.scan(step, _with_weights(draw[0], data), (draw[1], jax.numpy.arange(ROUNDS) % 2 == 1))
        return state.path, volatility_path(state.parameters)

    return lax.map(one, (batch, normals))
