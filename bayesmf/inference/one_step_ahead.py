"""One-step-ahead log densities under given draws, from the Kalman filter."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.core.parameters import Parameters, by_series
from bayesmf.core.problem import Problem
from bayesmf.core.system import design_of, dynamics_of, noise_of
from bayesmf.models.distribution import panel_law
from bayesmf.runtime.batches import map_draws
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace.filter import predictive_log_densities
from bayesmf.statespace.noise import observed_filter


def one_step_ahead(parameters: Parameters, problem: Problem, progress: bool) -> np.ndarray:
    """``log p(y[t] | y[:t], parameters)`` in scaled units, as (draw, time)."""
    return map_draws(lambda batch, _: _one_step_ahead(batch, problem), parameters, 0, "Filtering", progress)


@compiled
def _one_step_ahead(batch: Parameters, problem: Problem) -> Array:
    def one(parameters: Parameters) -> Array:
        (periods, series), pattern = problem.y.shape, problem.pattern
        parameters = parameters.resumed(problem.y.shape, problem.covariates)
        residuals = jnp.where(
            pattern.observed, problem.y - by_series(panel_law(parameters, problem).location), 0.0
        )
        noise = observed_filter(noise_of(parameters, pattern), pattern)
        blocks = parameters.blocks
        return predictive_log_densities(
            design_of(blocks, series), dynamics_of(blocks, periods), noise, residuals
        )

    return lax.map(one, batch)
