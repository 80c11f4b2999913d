"""Conditionals of each series' noise scale and partial autocorrelations."""

import jax.numpy as jnp
from jax import Array

from bayesmf.inference.choosers import Chooser, normal_log_density
from bayesmf.inference.pools import Effects
from bayesmf.models.parameters import Parameters, by_series, noise_weights, pacf_of
from bayesmf.statespace import Pattern
from bayesmf.statespace.lags import lagged, sum_lags
from bayesmf.statespace.noise import levinson


def update_scale(
    parameters: Parameters, squares: Array, count: Array, effects: Effects, chooser: Chooser
) -> Parameters:
    """``squares`` is each series' sum of squared innovations, over ``count`` cells."""
    position = len(parameters.coefficients) - 1
    mean, sd = by_series(effects.mean[position]), effects.sd[position]

    def log_density(value: Array) -> Array:
        scale = parameters.noise_scale(value)
        return -count * jnp.log(scale) - squares / scale**2 / 2 + normal_log_density(value, mean, sd)

    current = parameters.log_noise_scale
    drawn = chooser.scalars(log_density, by_series(current), (2 * count + sd**-2) ** -0.5)
    return parameters._replace(log_noise_scale=drawn.reshape(current.shape))


def draw_noise_law(
    parameters: Parameters, noise: Array, pattern: Pattern, effects: Effects, chooser: Chooser
) -> Parameters:
    """Given the noise over whole spans: each partial autocorrelation in turn, then the scale."""
    lags, series = len(parameters.atanh_pacf), noise.shape[1]
    weights, count = noise_weights(parameters) * pattern.span, pattern.span.sum(0)
    if not lags:
        return update_scale(parameters, (weights * noise**2).sum(0), count, effects, chooser)

    # A span's first cells have fewer lags, so they are kept apart from the moments of the rest.
    history = jnp.moveaxis(lagged(noise, lags) * jnp.sqrt(weights * (pattern.order == lags)), 2, 0)
    moments = jnp.moveaxis(history @ history.mT, 0, 2)
    first = jnp.argmax(pattern.span, axis=0) + jnp.arange(lags)[:, None]
    head_weights = jnp.take_along_axis(weights, first, 0, mode="fill", fill_value=0.0)
    head = lagged(jnp.take_along_axis(noise, first, 0, mode="fill", fill_value=0.0), lags).swapaxes(0, 1)

    def sum_of_squares(pacf: Array) -> Array:
        taps, precision = levinson(pacf)
        starts = sum_lags(lambda lag: taps[:-1, lag] * head[:, lag], lags)
        rest = sum_lags(lambda lag: moments[lag] * taps[-1, lag], lags + 1)
        return (head_weights * precision[:-1] * starts**2).sum(0) + (rest * taps[-1]).sum(0)

    variance = by_series(parameters.noise_scale()) ** 2
    means, sds = by_series(effects.mean[-lags:]), effects.sd[-lags:]

    def update_pacf(atanh_pacf: Array, lag: Array, chooser: Chooser) -> Array:
        here = (jnp.arange(lags) == lag)[:, None]
        # The sum of squares is a parabola in one partial autocorrelation, so three points fix it.
        knots = jnp.array([-0.5, 0.0, 0.5])[:, None, None]
        below, middle, above = jnp.vectorize(sum_of_squares, signature="(l,n)->(n)")(
            jnp.where(here, knots, pacf_of(atanh_pacf))
        )
        slope, curvature = above - below, 2 * (above + below - 2 * middle)

        def log_density(value: Array) -> Array:
            pacf = pacf_of(value)
            fit = (
                jnp.minimum(lag + 1, count) * jnp.log(1 - pacf**2)
                - pacf * (slope + curvature * pacf) / variance
            )
            return fit / 2 + normal_log_density(value, means[lag], sds[lag])

        information = jnp.abs(curvature) / variance * (1 - _vertex(slope, curvature) ** 2) ** 2
        width = (information + 1 + sds[lag] ** -2) ** -0.5
        return jnp.where(here, chooser.scalars(log_density, atanh_pacf[lag], width), atanh_pacf)

    atanh_pacf = chooser.loop(update_pacf, by_series(parameters.atanh_pacf), lags, 3 * series)
    parameters = parameters._replace(atanh_pacf=atanh_pacf.reshape(parameters.atanh_pacf.shape))
    return update_scale(parameters, sum_of_squares(pacf_of(atanh_pacf)), count, effects, chooser)


def _vertex(slope: Array, curvature: Array) -> Array:
    """The least-squares partial autocorrelation."""
    return jnp.clip(-slope / (2 * jnp.maximum(curvature, 1e-300)), -1, 1)
