"""Draws from the prior, and one-step-ahead log densities under given draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.inference.chains import without_weights
from bayesmf.inference.gibbs import State
from bayesmf.inference.runtime import compiled
from bayesmf.inference.states import map_draws
from bayesmf.models.density import panel_law, visit_sites
from bayesmf.models.parameters import (
    Parameters,
    by_series,
    design_of,
    dynamics_of,
    noise_of,
    state_size,
    volatility_path,
)
from bayesmf.models.problem import Problem
from bayesmf.statespace import dynamics
from bayesmf.statespace.filter import predictive_log_densities
from bayesmf.statespace.noise import observed_filter


def draw_prior(problem: Problem, count: int, seed: int) -> State:
    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    return map_draws(lambda batch, _: _prior(batch, problem), keys, seed, "Prior", False)


def one_step_ahead(parameters: Parameters, problem: Problem, progress: bool) -> np.ndarray:
    """``log p(y[t] | y[:t], parameters)`` in scaled units, as (draw, time)."""
    return map_draws(lambda batch, _: _one_step_ahead(batch, problem), parameters, 0, "Filtering", progress)


@compiled
def _prior(keys: Array, problem: Problem) -> State:
    def one(key: Array) -> State:
        counter = iter(range(1, 1000))
        parameters = visit_sites(problem, lambda _, law: law.sample(jax.random.fold_in(key, next(counter))))
        path = jax.random.normal(jax.random.fold_in(key, 0), (len(problem.y), state_size(parameters.blocks)))
        if parameters.blocks:
            path = dynamics.generate(
                dynamics_of(parameters.blocks, len(path), volatility_path(parameters)), path
            )
        return without_weights(State(parameters, path))

    return lax.map(one, keys)


@compiled
def _one_step_ahead(batch: Parameters, problem: Problem) -> Array:
    def one(parameters: Parameters) -> Array:
        (periods, series), pattern = problem.y.shape, problem.pattern
        residuals = jnp.where(
            pattern.observed, problem.y - by_series(panel_law(parameters, problem).location), 0.0
        )
        noise = observed_filter(noise_of(parameters, pattern), pattern)
        blocks = parameters.blocks
        return predictive_log_densities(
            design_of(blocks, series), dynamics_of(blocks, periods), noise, residuals
        )

    return lax.map(one, batch)
