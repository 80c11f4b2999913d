"""EM with the Kalman smoother: the Gibbs conditionals at their modes, with the path's covariance added."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.inference.choosers import Chooser, normal_log_density
from bayesmf.inference.gibbs import State, fitted_values
from bayesmf.inference.idiosyncratic import update_scale
from bayesmf.inference.motion import update_motion
from bayesmf.inference.pools import Effects, update_pools
from bayesmf.inference.regression import shift_path, update_regression
from bayesmf.inference.runtime import compiled
from bayesmf.models.density import log_prior, panel_law, to_sites
from bayesmf.models.parameters import Parameters, by_series, design_of, noise_of
from bayesmf.models.problem import Problem
from bayesmf.statespace import noise, noise_precision, smooth
from bayesmf.statespace.dynamics import prior_band
from bayesmf.statespace.lags import lagged

# Fractions of a scoring step that are tried for the noise's partial autocorrelations.
STEP_SIZES = (1.0, 0.3, 0.05)


@compiled
def step(parameters: Parameters, problem: Problem) -> tuple[State, Array]:
    """Better parameters with the smoothed path, and the log joint density of those passed in."""
    chooser = Chooser(None)
    model = panel_law(parameters, problem).state_space()
    residuals = problem.y - problem.regressors @ by_series(parameters.coefficients)
    path, covariance, log_likelihood = smooth(model, residuals * problem.pattern.observed)
    objective = log_likelihood + log_prior(to_sites(parameters, problem), problem)[0]

    def errors(parameters: Parameters) -> Array:
        return (problem.y - fitted_values(State(parameters, path), problem)) * problem.pattern.observed

    parameters, effects = update_pools(parameters, problem.prior.pool, chooser)
    band = model.noise.band
    pull = noise.multiply(band, errors(parameters))
    parameters = update_regression(parameters, problem, effects, path, band, pull, chooser, covariance)
    products = _expected_products(errors(parameters), parameters, covariance[: len(band)])
    parameters = _update_noise(parameters, problem, products, effects)
    if parameters.blocks:
        parameters, path = shift_path(parameters, problem, path, prior_band(model.dynamics), chooser)
        parameters = update_motion(parameters, problem.prior, path, chooser, covariance)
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
    return jax.device_get(state), np.array(trace)


def _expected_products(errors: Array, parameters: Parameters, covariance: Array) -> Array:
    """``E e[t] e[t-d]``, doubled off the diagonal: against a precision's band they sum to the quadratic form."""
    (width, periods, states, _), series = covariance.shape, errors.shape[1]
    design = design_of(parameters.blocks, series)
    outer = (design[:, :, None] * design[:, None, :]).reshape(series, states**2)
    products = errors * lagged(errors, width - 1) + covariance.reshape(width, periods, states**2) @ outer.T
    return products * np.where(np.arange(width) == 0, 1.0, 2.0)[:, None, None]


def _update_noise(parameters: Parameters, problem: Problem, products: Array, effects: Effects) -> Parameters:
    """A scoring step in each series' partial autocorrelations, kept only where it helps; then the scales."""
    pattern, current = problem.pattern, by_series(parameters.atanh_pacf)
    lags, count = len(current), pattern.observed.sum(0)
    means, sds = by_series(effects.mean[len(effects.sd) - lags :]), effects.sd[len(effects.sd) - lags :, None]

    def with_pacf(atanh_pacf: Array) -> Parameters:
        return parameters._replace(atanh_pacf=atanh_pacf.reshape(parameters.atanh_pacf.shape))

    def evaluate(atanh_pacf: Array) -> tuple[Array, Array]:
        precision = noise_precision(noise_of(with_pacf(atanh_pacf), pattern), pattern)
        squares = (precision.band * products).sum((0, 1))
        prior = normal_log_density(atanh_pacf, means, sds).sum(0)
        return (precision.log_determinant - squares) / 2 + prior, squares

    if lags:
        value, pullback, squares = jax.vjp(evaluate, current, has_aux=True)
        information = count * (1 - jnp.tanh(current) ** 2) + 2 + sds**-2
        direction = jnp.clip(pullback(jnp.ones_like(value))[0] / information, -1, 1)

        def keep_better(best: Any, size: Array) -> tuple[Any, None]:
            trial = (*evaluate(current + size * direction), current + size * direction)
            return tuple(jnp.where(trial[0] > best[0], *pair) for pair in zip(trial, best, strict=True)), None

        (_, squares, current), _ = lax.scan(keep_better, (value, squares, current), jnp.array(STEP_SIZES))
    else:
        squares = evaluate(current)[1]
    squares *= by_series(parameters.noise_scale()) ** 2
    return update_scale(with_pacf(current), squares, count, effects, Chooser(None))
