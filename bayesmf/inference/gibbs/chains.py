"""Running Gibbs chains."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from bayesmf.conditionals.randomness import normals_needed
from bayesmf.core.parameters import State
from bayesmf.inference.gibbs import sweep
from bayesmf.inference.gibbs.sweep import Data
from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import OncePerShape, compile_quickly
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress

# A compiled call runs this many sweeps, or fewer if their random numbers would exceed the second figure.
MOST_SWEEPS = 25
MOST_NORMALS = 8_000_000


class Length(NamedTuple):
    """A draw, and a step of warmup, take ``thin`` sweeps."""

    warmup: int
    draws: int
    thin: int


class Sampler(NamedTuple):
    run: Callable[[State, Data, np.ndarray], tuple[State, State]]
    normals_shape: tuple[int, int]


@OncePerShape
def compile_sampler(state: State, data: Data) -> Sampler:
    def run(state: State, data: Data, normals: Array) -> tuple[State, State]:
        def step(state: State, normals: Array) -> tuple[State, State]:
            state = sweep.step(state, data, normals)
            return state, state.kept()

        return lax.scan(step, state, normals)

    each = normals_needed(sweep.sweep, state, data)
    shape = min(max(MOST_NORMALS // each, 1), MOST_SWEEPS), each
    return Sampler(compile_quickly(run, state, data, np.empty(shape)), shape)


def run_chains(
    states: list[State],
    data: Data,
    rngs: list[np.random.Generator],
    length: Length,
    progress: Progress,
    client: Any,
) -> tuple[State, list[State]]:
    """The draws, chain after chain, and each chain's last state. The generators in ``rngs`` move on."""
    kept = _room_for(states[0], len(states) * length.draws)
    parts = [
        take(kept, slice(chain * length.draws, (chain + 1) * length.draws)) for chain in range(len(states))
    ]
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
    size, sweeps, reported = sampler.normals_shape[0], (warmup + draws) * thin, 0
    data = jax.device_put(data)
    for first in range(0, sweeps, size):
        state, batch = sampler.run(state, data, rng.standard_normal(sampler.normals_shape))
        counts = np.arange(first + 1, min(first + size, sweeps) + 1)
        used = np.flatnonzero((counts % thin == 0) & (counts > warmup * thin))
        for target, values in zip(targets, jax.tree.leaves(batch), strict=True):
            target[counts[used] // thin - warmup - 1] = np.asarray(values)[used]
        progress.advance(counts[-1] // thin - reported)
        reported = counts[-1] // thin
    return kept, jax.device_get(state), rng


def _room_for(example: State, count: int) -> State:
    return jax.tree.map(lambda leaf: np.empty((count, *np.shape(leaf))), example.kept())
