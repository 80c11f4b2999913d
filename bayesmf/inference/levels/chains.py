"""Running Gibbs chains."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesmf.inference.levels import sweep
from bayesmf.inference.levels.sweep import Data
from bayesmf.models.parameters import State
from bayesmf.models.randomness import Randomness, normals_needed
from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import OncePerShape, compile_quickly, is_small
from bayesmf.runtime.parallel import Client, ordered_map
from bayesmf.runtime.progress import Progress

# A compiled call runs this many sweeps, or fewer if their random numbers would exceed the second figure.
MOST_SWEEPS = 25
MOST_NORMALS = 8_000_000
# The step after the cut costs as much as the rest, and forecasts depend less on it. A long chain has it after one in
# so many sweeps, as long as it still has the second figure of them.
RAREST_CUT_STEP, ENOUGH_CUT_STEPS = 3, 300


class Length(NamedTuple):
    """A draw, and a step of warmup, take ``thin`` sweeps on average."""

    warmup: int
    draws: int
    thin: float


class Sampler(NamedTuple):
    """``run`` takes a row of normals for each sweep, and whether the step after the cut follows it.

    It returns the last state, and what is kept of each sweep as one row, which is less to compile than many arrays.
    """

    run: Callable[[State, Data, np.ndarray, np.ndarray], tuple[State, Array]]
    normals_shape: tuple[int, int]
    normals_before_the_cut: int


@OncePerShape
def compile_sampler(state: State, data: Data) -> Sampler:
    def run(state: State, data: Data, normals: Array, whole: Array) -> tuple[State, Array]:
        def step(state: State, own: tuple[Array, Array]) -> tuple[State, Array]:
            randomness = Randomness(own[0])
            state, innovations = sweep.sweep(state, data, randomness)
            if each > first:
                state = lax.cond(
                    own[1], lambda: sweep.after_the_cut(state, data, innovations, randomness), lambda: state
                )
            return state, ravel_pytree(state.kept())[0]

        return lax.scan(step, state, (normals, whole))

    first = normals_needed(sweep.sweep, state, data)
    each = first + normals_needed(sweep.after_the_cut, state, data, data.problem.y)
    shape = min(max(MOST_NORMALS // each, 1), MOST_SWEEPS), each
    arguments = state, data, np.empty(shape), np.empty(shape[0], bool)
    return Sampler(compile_quickly(run, *arguments, hoisting=not is_small(arguments)), shape, first)


def run_chains(
    states: list[State],
    data: Data,
    rngs: list[np.random.Generator],
    length: Length,
    progress: Progress,
    client: Client | None,
    kept: State | None = None,
    each: int = 0,
) -> tuple[State, list[State]]:
    """The draws, chain after chain, and each chain's last state. The generators in ``rngs`` move on.

    The new draws follow those that were ``kept``, which are thinned out if need be, so that a chain has ``each``.
    """
    if kept is None:
        kept, each = _room_for(states[0], len(states) * length.draws), length.draws
    else:
        kept = jax.tree.map(partial(_with_room, len(states), each, length.draws), kept)
    parts = [take(kept, slice(end - length.draws, end)) for end in each * np.arange(1, len(states) + 1)]
    # A local chain writes straight into its part, so that no draw is held twice.
    tasks = [
        partial(run_chain, state, data, rng, length, part if client is None else None)
        for state, rng, part in zip(states, rngs, parts, strict=True)
    ]

    def store(chain: int, result: tuple[State, State, np.random.Generator]) -> State:
        draws, last, rngs[chain] = result
        jax.tree.map(np.copyto, parts[chain], draws)
        return last

    return kept, ordered_map(tasks, progress, client, "chain", on_arrival=store)


def run_chain(
    state: State, data: Data, rng: np.random.Generator, length: Length, kept: State | None, progress: Progress
) -> tuple[State, State, np.random.Generator]:
    """The draws, in ``kept`` if that is given; the last state; and a copy of the generator that has moved on."""
    (warmup, draws, thin), rng = length, deepcopy(rng)
    kept = _room_for(state, draws) if kept is None else kept
    sampler, targets = compile_sampler(state, data), jax.tree.leaves(kept)
    edges = np.cumsum([np.size(leaf) for leaf in jax.tree.leaves(state.kept())])[:-1]
    # After so many sweeps each step ends.
    ends, data = np.round(thin * np.arange(1, warmup + draws + 1)).astype(int), jax.device_put(data)
    normals, size = np.zeros(sampler.normals_shape), sampler.normals_shape[0]
    spacing = np.clip(draws * thin // ENOUGH_CUT_STEPS, 1, RAREST_CUT_STEP)
    for first in range(0, ends.max(initial=0), size):
        whole = np.arange(first, first + size) % spacing == 0
        for row, both in zip(normals, whole, strict=True):
            rng.standard_normal(out=row if both else row[: sampler.normals_before_the_cut])
        state, batch = jax.block_until_ready(sampler.run(state, data, normals, whole))
        steps = np.flatnonzero((ends > first) & (ends <= first + size))
        used = steps[steps >= warmup]
        for target, values in zip(targets, np.split(np.asarray(batch), edges, 1), strict=True):
            target[used - warmup] = values[ends[used] - first - 1].reshape(len(used), *target.shape[1:])
        progress.advance(len(steps))
    return kept, jax.device_get(state), rng


def draw_bytes(example: State) -> int:
    return 8 * sum(map(np.size, jax.tree.leaves(example.kept())))


def _room_for(example: State, count: int) -> State:
    return jax.tree.map(lambda leaf: np.empty((count, *np.shape(leaf))), example.kept())


def _with_room(chains: int, each: int, new: int, draws: np.ndarray) -> np.ndarray:
    """In place, unless the chains grow."""
    old = len(draws) // chains
    result = draws if each == old else np.empty((chains * each, *draws.shape[1:]))
    earlier = np.linspace(old, 0, each - new, endpoint=False, dtype=int)[::-1] - 1
    for chain in range(chains):
        result[chain * each : (chain + 1) * each - new] = draws[chain * old + earlier]
    return result
