"""Conditionals of each series' noise scale and partial autocorrelations."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.conditionals.pooled_effects import Effects, shift_side, stretch
from bayesmf.conditionals.randomness import Randomness, normal_log_density
from bayesmf.core.parameters import NOISE_PACF, NOISE_SCALE, Parameters, by_series, pacf_of
from bayesmf.core.pooling import Pool
from bayesmf.core.problem import Problem
from bayesmf.core.system import noise_weights
from bayesmf.terms.noise.later_lags import move_later_lags
from bayesmf.terms.noise.likelihood import NoiseLikelihood
from bayesmf.terms.noise.roots import move_roots

# Only the first two partial autocorrelations come near ±1, and the second seldom. It has this share of the sweeps.
SECOND_LAG_SHARE = 1 / 4


def update_scale(
    parameters: Parameters, squares: Array, count: Array, effects: Effects, randomness: Randomness
) -> Parameters:
    """``p(x | rest) ∝ N(x; effects) × σ^-count exp(-squares / 2σ²)`` for each series, where ``σ² = floor² + exp(2x)``.

    ``squares`` is its sum of squared innovations, over ``count`` cells.
    """
    mean, sd = by_series(effects.mean[0]), effects.sd[0]

    def log_density(value: Array) -> Array:
        scale = parameters.noise_scale(value)
        return -count * jnp.log(scale) - squares / scale**2 / 2 + normal_log_density(value, mean, sd)

    current = parameters.log_noise_scale
    drawn = randomness.update_scalars(log_density, by_series(current), (2 * count + sd**-2) ** -0.5)
    return parameters._replace(log_noise_scale=drawn.reshape(current.shape))


def draw_noise_law(
    parameters: Parameters,
    noise: Array,
    problem: Problem,
    effects: dict[str, Effects],
    hard: Array,
    randomness: Randomness,
) -> tuple[Parameters, Array]:
    """Given the noise over whole spans: the partial autocorrelations, the intercept, then the scale.

    The first come from the `NoiseLikelihood`, with the intercept integrated out. White noise has only its scale drawn.
    Only a ``hard`` posterior repays `move_roots`. Returns the noise about the new intercept too.
    """
    pattern, lags, table = problem.pattern, len(parameters.atanh_pacf), problem.shape[1:]
    count = pattern.span.sum(0)
    if not lags:
        squares = (noise_weights(parameters) * pattern.span * noise**2).sum(0)
        return update_scale(parameters, squares, count, effects[NOISE_SCALE], randomness), noise

    likelihood, own = NoiseLikelihood.of(noise, parameters, problem), effects[NOISE_PACF]
    atanh_pacf = by_series(parameters.atanh_pacf)
    log_spreads = jnp.asarray(parameters.log_spreads[NOISE_PACF])
    if lags > 1:
        moved = partial(move_roots, log_likelihood=likelihood.at, randomness=randomness)
        atanh_pacf, own = lax.cond(hard, moved, lambda *same: same, atanh_pacf, own)
        atanh_pacf = move_later_lags(atanh_pacf, own, likelihood, randomness)
    lag = (randomness.uniform() < SECOND_LAG_SHARE * (lags > 1)).astype(int)
    pool = jax.tree.map(lambda leaf: jnp.asarray(leaf)[lag], problem.prior.pools[NOISE_PACF])
    atanh_pacf, log_spread, form = _update_lag(
        atanh_pacf, lag, own.part(lag[None]), log_spreads[lag, 0], pool, likelihood, randomness
    )

    precision, linear = likelihood.intercept_change(form)
    change = linear / precision + randomness.normal(len(count)) / jnp.sqrt(precision)
    parameters = parameters._replace(
        atanh_pacf=atanh_pacf.reshape(lags, *table),
        log_spreads=parameters.log_spreads | {NOISE_PACF: log_spreads.at[lag, 0].set(log_spread)},
        coefficients=jnp.asarray(parameters.coefficients).at[0].add(change.reshape(table)),
    )
    squares = jnp.maximum(form[0] - change * (2 * form[1] - change * form[2]), 0.0)
    parameters = update_scale(parameters, squares, count, effects[NOISE_SCALE], randomness)
    return parameters, noise - change * pattern.span


def _update_lag(
    atanh_pacf: Array,
    lag: Array,
    effects: Effects,
    log_spread: Array,
    pool: Pool,
    likelihood: NoiseLikelihood,
    randomness: Randomness,
) -> tuple[Array, Array, Array]:
    """One of the first two lags: for each series, then with its effects, then with its spread of series.

    Returns all lags, the log of that spread, and the likelihood's form.
    """
    here, mean = (jnp.arange(len(atanh_pacf)) == lag)[:, None], by_series(effects.mean[0])
    # The form is a parabola in one partial autocorrelation, so three points fix it.
    knots = jnp.where(here, np.array([-0.5, 0.0, 0.5])[:, None, None], pacf_of(atanh_pacf))
    below, middle, above = jax.vmap(likelihood.form)(knots)[:, :, None]
    slope, curvature = above - below, 2 * (above + below - 2 * middle)

    def form(pacf: Array) -> Array:
        return middle + pacf * (slope + curvature * pacf)

    def log_likelihood(value: Array) -> Array:
        pacf, power = pacf_of(value), jnp.minimum(lag + 1, likelihood.cells)
        determinant = math.prod(jnp.where(power > k, 1 - pacf**2, 1.0) for k in range(2))
        return likelihood.from_form(form(pacf), determinant)

    # The width may depend on the effects, which stay as they are, but not on the value itself.
    information = likelihood.cells * (1 - pacf_of(mean) ** 2) + 1
    drawn = randomness.update_scalars(
        lambda value: log_likelihood(value) + normal_log_density(value, mean, effects.sd),
        jnp.asarray(atanh_pacf)[lag],
        (information + effects.sd**-2) ** -0.5,
    )
    for axis in (0, 1):
        drawn, effects = shift_side(drawn, effects, axis, log_likelihood, randomness)
    drawn, log_spread = stretch(drawn, effects, log_spread, pool, log_likelihood, randomness)
    return jnp.where(here, drawn, atanh_pacf), log_spread, form(pacf_of(drawn))[:, 0]
