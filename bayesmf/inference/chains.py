"""Running Gibbs chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from bayesmf.inference import gibbs
from bayesmf.inference.gibbs import Data, State
from bayesmf.inference.runtime import Progress, compile_quickly, once_per_shape

# A compiled call runs this many sweeps, or fewer if their random numbers would exceed the second figure.
MOST_SWEEPS = 25
MOST_NORMALS = 8_000_000


class Sampler(NamedTuple):
    run: Callable[[State, Data, np.ndarray], tuple[State, State]]
    normals_shape: tuple[int, int]


def without_weights(state: State) -> State:
    """Student weights are as many as the cells, too many to keep for every draw."""
    tails = state.parameters.tails
    return state._replace(parameters=state.parameters._replace(tails=tails and tails._replace(weights=None)))


@once_per_shape
def compile_sampler(state: State, data: Data) -> Sampler:
    def run(state: State, data: Data, normals: Array) -> tuple[State, State]:
        def step(state: State, normals: Array) -> tuple[State, State]:
            state = gibbs.step(state, data, normals)
            return state, without_weights(state)

        return lax.scan(step, state, normals)

    each = gibbs.normals_needed(state, data)
    shape = min(max(MOST_NORMALS // each, 1), MOST_SWEEPS), each
    return Sampler(compile_quickly(run, state, data, np.empty(shape)), shape)


def empty_draws(example: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.empty((count, *np.shape(leaf))), example)


def run_chain(
    state: State,
    data: Data,
    rng: np.random.Generator,
    kept: State,
    warmup: int,
    thin: int = 1,
    progress: Progress | None = None,
) -> State:
    """Fill ``kept``, which has a leading axis of draws, and return the last state.

    A draw, and a step of warmup, take ``thin`` sweeps.
    """
    sampler, targets = compile_sampler(state, data), jax.tree.leaves(kept)
    size, sweeps, reported = sampler.normals_shape[0], (warmup + len(kept.path)) * thin, 0
    data = jax.device_put(data)
    for first in range(0, sweeps, size):
        state, batch = sampler.run(state, data, rng.standard_normal(sampler.normals_shape))
        counts = np.arange(first + 1, min(first + size, sweeps) + 1)
        used = np.flatnonzero((counts % thin == 0) & (counts > warmup * thin))
        for target, values in zip(targets, jax.tree.leaves(batch), strict=True):
            target[counts[used] // thin - warmup - 1] = np.asarray(values)[used]
        if progress is not None:
            progress.advance(counts[-1] // thin - reported)
            reported = counts[-1] // thin
    return jax.device_get(state)
