"""Conditionals of each series' noise scale and partial autocorrelations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.conditionals.pooled_effects import Effects, shift_side, stretch
from bayesmf.conditionals.randomness import Randomness, normal_log_density
from bayesmf.core.parameters import NOISE_PACF, NOISE_SCALE, Parameters, by_series, pacf_of
from bayesmf.core.problem import Problem
from bayesmf.core.system import noise_weights
from bayesmf.statespace import Pattern
from bayesmf.statespace.lags import lagged, materialise, sum_lags
from bayesmf.statespace.noise import levinson
from bayesmf.terms.noise.joint_lags import move_coefficients, move_roots

# Only these first partial autocorrelations come near ±1.
NEAR_UNIT_LAGS = 2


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
    randomness: Randomness,
) -> tuple[Parameters, Array]:
    """Given the noise e over whole spans: the partial autocorrelations, the intercept, then the scale.

    With P the noise's precision at unit scale, the intercept's change d is normal, with precision
    ``h = 1'P1 / σ² + 1 / sd²`` and linear term ``g = e'P1 / σ² - intercept / sd²``. Near a unit root the intercept and
    the noise's level are hard to tell apart, so d is integrated out of the first step, where lag k has
    ``p(atanh ρ | rest) ∝ prior × (1 - ρ²)^(min(k, count) / 2) h^(-1/2) exp(-e'Pe / 2σ² + g² / 2h)``. Under that
    likelihood the first lags also move with their effects and their spread, by `shift_side` and `stretch`,
    and all lags move at once by `move_roots` and `move_coefficients`.

    White noise has only its scale drawn. Returns the noise about the new intercept too.
    """
    pattern, lags, table = problem.pattern, len(parameters.atanh_pacf), problem.shape[1:]
    weights, count = noise_weights(parameters) * pattern.span, pattern.span.sum(0)
    if not lags:
        return update_scale(
            parameters, (weights * noise**2).sum(0), count, effects[NOISE_SCALE], randomness
        ), noise

    quadratic_form, moments = _quadratic_form(noise, weights, pattern, lags)
    variance, intercept = by_series(parameters.noise_scale()) ** 2, by_series(parameters.coefficients[0])
    prior_precision = by_series(problem.prior.intercept_sd) ** -2

    def intercept_change(form: Array) -> tuple[Array, Array]:
        """Its precision and linear term."""
        return jnp.abs(form[2]) / variance + prior_precision, form[1] / variance - intercept * prior_precision

    def collapsed(form: Array) -> Array:
        """The log-likelihood with the intercept integrated out, less the stationary start's determinant."""
        precision, linear = intercept_change(form)
        return (linear**2 / precision - form[0] / variance - jnp.log(precision)) / 2

    def of_all_lags(pacf: Array) -> Array:
        starts = jnp.minimum(np.arange(1, lags + 1)[:, None], count) * jnp.log(1 - pacf**2)
        return starts.sum(0) / 2 + collapsed(quadratic_form(pacf))

    atanh_pacf, pacf_effects = by_series(parameters.atanh_pacf), effects[NOISE_PACF]
    if lags > 1:
        atanh_pacf, pacf_effects = move_roots(atanh_pacf, pacf_effects, of_all_lags, randomness)
        standard = jnp.moveaxis(moments / variance, 2, 0)
        atanh_pacf = move_coefficients(atanh_pacf, pacf_effects, standard, of_all_lags, randomness)

    def update_pacf(carry: tuple[Array, Array], lag: Array, randomness: Randomness) -> tuple[Array, Array]:
        atanh_pacf, log_spreads = carry
        here, own = (jnp.arange(lags) == lag)[:, None], pacf_effects.part(lag[None])
        # The form is a parabola in one partial autocorrelation, so three points fix it.
        knots = jnp.where(here, np.array([-0.5, 0.0, 0.5])[:, None, None], pacf_of(atanh_pacf))
        below, middle, above = jax.vmap(quadratic_form)(knots)
        slope, curvature = above - below, 2 * (above + below - 2 * middle)

        def log_likelihood(value: Array) -> Array:
            pacf = pacf_of(value)
            form = middle[:, None] + pacf * (slope[:, None] + curvature[:, None] * pacf)
            return jnp.minimum(lag + 1, count) * jnp.log(1 - pacf**2) / 2 + collapsed(form)

        # The width may depend on the effects, which stay as they are, but not on the value itself.
        information = count * (1 - pacf_of(by_series(own.mean[0])) ** 2) + 1
        drawn = randomness.update_scalars(
            lambda value: log_likelihood(value) + normal_log_density(value, by_series(own.mean[0]), own.sd),
            atanh_pacf[lag],
            (information + own.sd**-2) ** -0.5,
        )

        def move_together() -> tuple[Array, Array]:
            values, moved = shift_side(drawn, own, 0, log_likelihood, randomness)
            values, moved = shift_side(values, moved, 1, log_likelihood, randomness)
            pool = jax.tree.map(lambda leaf: leaf[lag], problem.prior.pools[NOISE_PACF])
            return stretch(values, moved, log_spreads[lag, 0], pool, log_likelihood, randomness)

        drawn, log_spread = lax.cond(
            lag < NEAR_UNIT_LAGS, move_together, lambda: (drawn, log_spreads[lag, 0])
        )
        return jnp.where(here, drawn, atanh_pacf), log_spreads.at[lag, 0].set(log_spread)

    carry = atanh_pacf, parameters.log_spreads[NOISE_PACF]
    atanh_pacf, log_spreads = randomness.loop(update_pacf, carry, lags)
    form = quadratic_form(pacf_of(atanh_pacf))
    precision, linear = intercept_change(form)
    change = linear / precision + randomness.normal(len(count)) / jnp.sqrt(precision)
    parameters = parameters._replace(
        atanh_pacf=atanh_pacf.reshape(lags, *table),
        log_spreads=parameters.log_spreads | {NOISE_PACF: log_spreads},
        coefficients=parameters.coefficients.at[0].add(change.reshape(table)),
    )
    squares = jnp.maximum(form[0] - change * (2 * form[1] - change * form[2]), 0.0)
    return update_scale(
        parameters, squares, count, effects[NOISE_SCALE], randomness
    ), noise - change * pattern.span


def _quadratic_form(
    noise: Array, weights: Array, pattern: Pattern, lags: int
) -> tuple[Callable[[Array], Array], Array]:
    """The function from partial autocorrelations to ``e'Pe``, ``e'P1`` and ``1'P1``, at unit scale.

    Also the moments of the noise and its lags about their means, which no change of the intercept alters.
    """

    # A span's first cells have fewer lags, so they are kept apart from the moments of the rest.
    # These are of the noise, its lags and a constant, as one matrix product for each series.
    by_time = materialise(jnp.pad(noise.T, ((0, 0), (lags, 0))))
    columns = [by_time[:, lags - lag : lags - lag + len(noise)] for lag in range(lags + 1)]
    roots = materialise(jnp.sqrt(weights * (pattern.order == lags)).T)
    design = materialise(jnp.stack([*(column * roots for column in columns), roots], axis=1))
    products = jnp.moveaxis(design @ design.mT, 0, 2)
    first = jnp.argmax(pattern.span, axis=0) + jnp.arange(lags)[:, None]
    head_weights = jnp.take_along_axis(weights, first, 0, mode="fill", fill_value=0.0)
    head = lagged(jnp.take_along_axis(noise, first, 0, mode="fill", fill_value=0.0), lags)
    moments, sums, head, total = materialise((products[:-1, :-1], products[-1, :-1], head, products[-1, -1]))

    def form(pacf: Array) -> Array:
        taps, precision = levinson(pacf)
        starts = sum_lags(lambda lag: taps[:-1, lag] * head[lag], lags)
        gains = sum_lags(lambda lag: taps[:, lag], lags + 1)
        rest, weighted = (
            sum_lags(lambda lag: moments[lag] * taps[-1, lag], lags + 1),
            head_weights * precision[:-1],
        )
        terms = (
            jnp.concatenate([weighted * starts**2, rest * taps[-1]]),
            jnp.concatenate([weighted * starts * gains[:-1], sums * taps[-1] * gains[-1]]),
            jnp.concatenate([weighted * gains[:-1] ** 2, (total * gains[-1] ** 2)[None]]),
        )
        return jnp.stack([term.sum(0) for term in terms])

    return form, moments - sums[:, None] * sums / jnp.where(total > 0, total, 1.0)
