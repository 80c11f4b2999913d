"""Draws of the parameters and the path from the prior."""

import itertools

import jax
import numpy as np
from jax import Array, lax

from bayesmf.core.parameters import State, state_size
from bayesmf.core.problem import Problem
from bayesmf.core.system import dynamics_of, log_period_scale
from bayesmf.models.density import visit_sites
from bayesmf.runtime.batches import map_draws
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import dynamics


def draw_prior(problem: Problem, count: int, seed: int) -> State:
    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    return map_draws(lambda batch, _: _prior(batch, problem), keys, seed, "Prior", False)


@compiled
def _prior(keys: Array, problem: Problem) -> State:
    def one(key: Array) -> State:
        counter = itertools.count(1)
        parameters = visit_sites(problem, lambda _, law: law.sample(jax.random.fold_in(key, next(counter))))
        path = jax.random.normal(jax.random.fold_in(key, 0), (len(problem.y), state_size(parameters.blocks)))
        if parameters.blocks:
            path = dynamics.generate(
                dynamics_of(parameters.blocks, len(path), log_period_scale(parameters)), path
            )
        return State(parameters, path).kept()

    return lax.map(one, keys)
