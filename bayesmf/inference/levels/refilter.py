"""Drawing the states again after new data, for parameters that are already drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.data.messages import warn
from bayesmf.inference.levels import sweep
from bayesmf.inference.levels.path import draw_paths, redraw_states
from bayesmf.inference.levels.sweep import Data
from bayesmf.models.likelihood import standardised_innovations
from bayesmf.models.parameters import Scale, State
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normals_needed
from bayesmf.runtime.batches import BATCH, evenly_spaced, map_draws, some_of, take
from bayesmf.runtime.compiling import OncePerShape, compiled
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace.pattern import known_cells, longest_aggregate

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

PAIRS = 200
FIRST_ROUNDS, MOST_ROUNDS = 4, 512
# A mean may move by this share of a standard deviation, and so many Monte Carlo errors.
DRIFT, STANDARD_ERRORS = 0.1, 4.0
# The largest correlation that counts as forgotten. Chance gives 0.07, and a chain that only diffuses 0.7.
MEMORY = 0.35
# What may be left of the start in a Gaussian model, as a share of a standard deviation.
REMAINDER = 0.02
# The draws get half as many rounds again as the pilot took, and at least so many more.
SPARE_ROUNDS = 4

Advance = Callable[[State, np.random.Generator, int], State]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Held:
    """A number that is known when compiling."""

    periods: int


def refilter(
    draws: State, problem: Problem, first_change: int, seed: int | np.random.Generator, progress: bool
) -> State:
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


def _forgets(run: Callable[..., tuple[Array, object]], window: State, before_change: slice) -> bool:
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
    each = [tuple(scale.resumed(problem) for scale in take(scales, draw)) for draw in range(BATCH)]
    return State(
        batch.parameters._replace(scales=jax.tree.map(lambda *own: np.stack(own), *each)), batch.path
    )


def _round(
    state: State, data: Data, randomness: Randomness, held: int, hold_values: Array | bool = False
) -> State:
    """The steps of a sweep that draw what varies in time."""
    state, errors = redraw_states(state, data.problem, randomness, held, hold_values)
    innovations = standardised_innovations(state.parameters, data.problem.pattern, errors)
    return sweep.draw_scale_states(state, data.problem, innovations, held, randomness)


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


def rounds_needed(draws: State, prepare: Callable[[State], State], advance: Advance, held: int) -> int:
    """Every draw is a chain of its own. It starts from a forecast, and so near its target unless the news is large.

    A pilot on some of them doubles the rounds until they are enough. ``advance`` runs a batch that ``prepare`` has made
    ready. The first ``held`` periods stay as they are.
    """
    gaussian = not any(scale.has_states for scale in draws.parameters.scales)
    rounds = FIRST_ROUNDS // 2 if gaussian else FIRST_ROUNDS
    while rounds <= MOST_ROUNDS:
        if gaussian and _couples(draws, prepare, advance, held, rounds):
            return rounds
        if not gaussian and _settles(draws, prepare, advance, held, rounds):
            return rounds + max(rounds // 2, SPARE_ROUNDS)
        rounds *= 2
    warn(
        f"After {MOST_ROUNDS} rounds of sampling, the paths of the trends, factors or volatility had not settled on "
        "the new data, so the result may be off. Use update(..., refit=True), whose chains are checked by R-hat."
    )
    return MOST_ROUNDS


def _couples(
    draws: State, prepare: Callable[[State], State], advance: Advance, held: int, rounds: int
) -> bool:
    """Whether a chain from the start meets one that has run far longer, if both get the same random numbers.

    In a Gaussian model a round is linear, so their distance is exactly what is left of the start (Johnson 1996).
    """
    start = prepare(some_of(draws, BATCH))
    later, other = in_threads(lambda seed: advance(start, np.random.default_rng(seed), 4 * rounds), (1, 2))
    first, second = in_threads(
        lambda own: advance(own, np.random.default_rng(0), rounds).path, (start, later)
    )
    variance = ((later.path - other.path) ** 2).mean(0) / 2
    return bool((((first - second) ** 2).mean(0) <= REMAINDER**2 * variance)[held:].all())


def _settles(
    draws: State, prepare: Callable[[State], State], advance: Advance, held: int, rounds: int
) -> bool:
    """With two chains from each draw: whether their mean stays put in the second half, and pairs forget their gap."""
    which = np.repeat(evenly_spaced(PAIRS, len(draws.path)), 2).reshape(-1, BATCH)

    def states(index: int) -> list[np.ndarray]:
        batch, rng, found = prepare(take(draws, which[index])), np.random.default_rng([index, rounds]), []
        for _ in range(2):
            batch = advance(batch, rng, rounds // 2)
            paths = [getattr(scale, name) for scale in batch.parameters.scales for name in scale.paths]
            found.append(np.hstack([own[:, held:].reshape(BATCH, -1) for own in (batch.path, *paths)]))
        return found

    halfway, now = np.concatenate(in_threads(states, range(len(which))), axis=1)
    first, second = (own[::2] - own[1::2] for own in (halfway, now))
    memory = (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0) + np.finfo(float).tiny)
    change = now - halfway
    allowed = DRIFT * np.sqrt((second**2).mean(0) / 2) + STANDARD_ERRORS * change.std(0) / np.sqrt(
        len(change)
    )
    return bool((np.abs(change.mean(0)) <= allowed).all() and (memory <= MEMORY).all())
