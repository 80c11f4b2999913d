"""EM on the smoothed path (Shumway and Stoffer 1982; with gaps, Bańbura and Modugno 2014).

The M-step climbs the Gibbs conditionals one after another, with the path's covariance added. Normal ones go to
their modes and the others go uphill, so this is a generalised EM (Dempster, Laird and Rubin 1977), under which
the objective never falls.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.inference.levels.block_dynamics import update_dynamics
from bayesmf.inference.levels.regression import band_moments, update_regression
from bayesmf.inference.levels.ridges import shift_path
from bayesmf.models.components.autoregression import update_scale
from bayesmf.models.components.hyperpriors import under_hyperpriors
from bayesmf.models.density import log_prior, to_sites
from bayesmf.models.distribution import panel_law
from bayesmf.models.likelihood import design_of, fitted_values, noise_of
from bayesmf.models.parameters import NOISE_PACF, NOISE_SCALE, SLOPES, Parameters, State
from bayesmf.models.pooling import Effects
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import noise, noise_precision, smooth
from bayesmf.statespace.dynamics import prior_band
from bayesmf.statespace.lags import lagged
from bayesmf.statespace.linalg import by_series

# Fractions of a scoring step that are tried for the partial autocorrelations.
STEP_SIZES = (1.0, 0.3, 0.05)


@compiled
def step(parameters: Parameters, problem: Problem) -> tuple[State, Array]:
    """Better parameters with the smoothed path, and the log joint density of those passed in."""
    randomness, problem = Randomness(None), under_hyperpriors(problem, parameters.scales)
    model = panel_law(parameters, problem).state_space()
    residuals = problem.y - problem.regressors @ by_series(parameters.coefficients)
    path, covariance, log_likelihood = smooth(model, residuals * problem.pattern.observed)
    objective = log_likelihood + log_prior(to_sites(parameters, problem), problem)[0]

    def errors(parameters: Parameters) -> Array:
        return (problem.y - fitted_values(State(parameters, path), problem)) * problem.pattern.observed

    parameters, effects = parameters.with_new_pools(problem.prior.pools, randomness)
    band = model.noise.band
    weighted_errors = noise.multiply(band, errors(parameters))
    moments = band_moments(parameters, problem, path, band, weighted_errors, covariance)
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


def improve_noise(
    parameters: Parameters, problem: Problem, products: Array, effects: dict[str, Effects]
) -> Parameters:
    """A scoring step in each series' partial autocorrelations, kept only where it helps; then the scales.

    The objective is ``(log det P - E e'Pe) / 2 + log prior``, where P is the precision of the observed cells' noise.
    ``products``, summed against the band of P, give that expectation.
    """
    pattern, current = problem.pattern, by_series(parameters.atanh_pacf)
    lags, count = len(current), pattern.observed.sum(0)
    means, sds = by_series(effects[NOISE_PACF].mean), effects[NOISE_PACF].sd[:, None]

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

        def keep_better(best: tuple, size: Array) -> tuple[tuple, None]:
            trial = (*evaluate(current + size * direction), current + size * direction)
            return tuple(jnp.where(trial[0] > best[0], *pair) for pair in zip(trial, best, strict=True)), None

        (_, squares, current), _ = lax.scan(keep_better, (value, squares, current), jnp.array(STEP_SIZES))
    else:
        squares = evaluate(current)[1]
    squares *= by_series(parameters.noise_scale()) ** 2
    return update_scale(with_pacf(current), squares, count, effects[NOISE_SCALE], Randomness(None))
