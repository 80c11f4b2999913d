"""EM on the smoothed path (Shumway and Stoffer 1982; with gaps, Bańbura and Modugno 2014).

The M-step climbs the Gibbs conditionals one after another, with the path's covariance added. Normal ones go to
their modes and the others go uphill, so this is a generalised EM (Dempster, Laird and Rubin 1977), under which
the objective never falls.
"""

import numpy as np
from jax import Array

from bayesmf.conditionals.path_shift import shift_path
from bayesmf.conditionals.pooled_effects import update_pools
from bayesmf.conditionals.randomness import Randomness
from bayesmf.conditionals.regression import band_moments, update_regression
from bayesmf.core.parameters import SLOPES, Parameters, State, by_series
from bayesmf.core.problem import Problem
from bayesmf.core.system import design_of, fitted_values
from bayesmf.models.density import log_prior, to_sites
from bayesmf.models.distribution import panel_law
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import noise, smooth
from bayesmf.statespace.dynamics import prior_band
from bayesmf.statespace.lags import lagged
from bayesmf.terms.blocks.conditionals import update_dynamics
from bayesmf.terms.noise.em_step import improve_noise


@compiled
def step(parameters: Parameters, problem: Problem) -> tuple[State, Array]:
    """Better parameters with the smoothed path, and the log joint density of those passed in."""
    randomness = Randomness(None)
    model = panel_law(parameters, problem).state_space()
    residuals = problem.y - problem.regressors @ by_series(parameters.coefficients)
    path, covariance, log_likelihood = smooth(model, residuals * problem.pattern.observed)
    objective = log_likelihood + log_prior(to_sites(parameters, problem), problem)[0]

    def errors(parameters: Parameters) -> Array:
        return (problem.y - fitted_values(State(parameters, path), problem)) * problem.pattern.observed

    parameters, effects = update_pools(parameters, problem.prior.pools, randomness)
    band = model.noise.band
    pull = noise.multiply(band, errors(parameters))
    moments = band_moments(parameters, problem, path, band, pull, covariance)
    parameters = update_regression(parameters, problem, effects[SLOPES], moments, randomness)
    products = _expected_products(errors(parameters), parameters, covariance[: len(band)])
    parameters = improve_noise(parameters, problem, products, effects)
    if parameters.blocks:
        parameters, path = shift_path(parameters, problem, path, prior_band(model.dynamics), randomness)
        parameters = update_dynamics(parameters, problem.prior, path, randomness, covariance)
    return State(parameters, path), objective


def climb(
    parameters: Parameters, problem: Problem, iterations: int, tolerance: float
) -> tuple[State, np.ndarray]:
    """Iterate until the objective gains less than ``tolerance``. Returns the objective's trace too."""
    trace: list[float] = []
    for _ in range(iterations):
        state, objective = step(parameters, problem)
        parameters = state.parameters
        trace.append(float(objective))
        if not np.isfinite(trace[-1]) or (len(trace) > 1 and trace[-1] - trace[-2] < tolerance):
            break
    return state, np.array(trace)


def _expected_products(errors: Array, parameters: Parameters, covariance: Array) -> Array:
    """``E e[t] e[t-d]``, doubled off the diagonal: against a precision's band they sum to the quadratic form."""
    (width, periods, states, _), series = covariance.shape, errors.shape[1]
    design = design_of(parameters.blocks, series)
    outer = (design[:, :, None] * design[:, None, :]).reshape(series, states**2)
    products = errors * lagged(errors, width - 1) + covariance.reshape(width, periods, states**2) @ outer.T
    return products * np.where(np.arange(width) == 0, 1.0, 2.0)[:, None, None]
