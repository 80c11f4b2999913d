"""Autoregressive noise, independent across series: its filter and its banded precision over time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bayesmf.runtime.batches import Tree
from bayesmf.statespace.lags import Lag, lagged, materialise, shift, sum_lags
from bayesmf.statespace.pattern import Pattern

Cells = Float[Array, "time series"]
CellBand = Float[Array, "width time series"]


class NoiseFilter(NamedTuple):
    """``Σ_l taps[l, t] e[t - l]`` are independent with precision ``weights[t]``, zero outside the span."""

    taps: CellBand
    weights: Cells


class NoisePrecision(NamedTuple):
    """Each series' precision, ``band[d, t] = precision[t, t - d]``, its log determinant and its size."""

    band: CellBand
    log_determinant: Float[Array, " series"]
    cells: Int[Array, " series"]


def levinson(pacf: Float[Array, "lags series"]) -> tuple[Array, Array]:
    """For each order from 0 to ``lags``: the prediction error's lag polynomial, and the error's relative precision.

    The low orders start a series from its stationary law.
    """
    lags, series = pacf.shape
    first = jnp.zeros((lags + 1, series)).at[0].set(1.0)
    if not lags:
        return first[None], first

    def step(carry: tuple, partials: Array) -> tuple[tuple, tuple[Array, Array]]:
        forward, backward, precision = carry[0], shift(carry[1], 1), carry[2] * (1 - partials[1] ** 2)
        raised = forward - partials[0] * backward
        return (raised, backward - partials[0] * forward, precision), (forward, precision)

    # Polynomials build up from the first lag, and precisions down from the last.
    both_ways = jnp.stack([pacf, pacf[::-1]], axis=1)
    (last, _, _), (polynomial, precision) = lax.scan(step, (first, first, first[0]), both_ways)
    return jnp.concatenate([polynomial, last[None]]), jnp.concatenate([precision[::-1], first[:1]])


def noise_filter(
    pacf: Float[Array, "lags series"],
    scale: Float[Array, " series"],
    pattern: Pattern,
    weights: Cells | float = 1.0,
) -> NoiseFilter:
    """``scale`` is the innovations' standard deviation; ``weights`` multiply their precision."""
    polynomial, precision = levinson(pacf)

    def at_order(table: Array) -> Array:
        return sum_lags(lambda k: jnp.where(pattern.order == k, table[k][..., None, :], 0.0), len(table))

    return materialise(
        NoiseFilter(at_order(polynomial), at_order(precision / scale**2) * weights * pattern.span)
    )


def innovations(noise: NoiseFilter, values: Cells) -> Cells:
    values = materialise(values)
    return materialise(sum_lags(lambda lag: noise.taps[lag] * shift(values, lag), len(noise.taps)))


def generate(noise: NoiseFilter, normals: Cells) -> Cells:
    """The noise that these standard normals generate, zero outside the spans."""
    shocks = jnp.where(noise.weights > 0, normals / jnp.sqrt(noise.weights), 0.0)

    def step(history: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        polynomial, shock = cell
        value = shock - (polynomial * history).sum(0)
        return jnp.concatenate([value[None], history])[:-1], value

    return lax.scan(step, jnp.zeros_like(noise.taps[1:, 0]), (noise.taps[1:].swapaxes(0, 1), shocks))[1]


def span_band(noise: NoiseFilter) -> CellBand:
    """The precision of the noise over whole spans, gaps included."""
    polynomial, weights = noise
    if len(polynomial) == 1:
        return weights[None]
    weighted = materialise(polynomial * weights)

    def term(ahead: int) -> Array:
        """What the innovation so many periods later adds."""
        return lax.pad(
            weighted[ahead] * polynomial[ahead:], 0.0, [(0, ahead, 0), (-ahead, ahead, 0), (0, 0, 0)]
        )

    return materialise(sum(map(term, range(1, len(polynomial))), term(0)))


def noise_precision(noise: NoiseFilter, pattern: Pattern) -> NoisePrecision:
    """The precision of the noise at observed cells, gaps integrated out."""
    if pattern.reach < len(noise.taps):
        band, precision = span_band(noise), noise.weights
    else:
        band, precision = _integrate_gaps(noise, pattern)
    log_determinant = jnp.log(jnp.where(pattern.observed, precision, 1.0)).sum(0)
    return NoisePrecision(band, log_determinant, pattern.observed.sum(0))


def multiply(band: CellBand, values: Cells) -> Cells:
    """Each series' precision times its values."""
    if len(band) == 1:
        return band[0] * values

    def term(lag: Lag) -> Array:
        return band[lag] * shift(values, lag) + (lag > 0) * shift(band[lag] * values, -lag)

    return sum_lags(term, len(band))


def restrict(band: CellBand, keep: Bool[Array, "time series"]) -> CellBand:
    """Zero the rows and columns of the cells that are not kept."""
    flags = keep.astype(band.dtype)
    return materialise(band * flags * materialise(lagged(flags, len(band) - 1)))


def _integrate_gaps(noise: NoiseFilter, pattern: Pattern) -> tuple[CellBand, Cells]:
    """The band of the inverse covariance, and the precision of each one-step error.

    Both come from a Kalman filter and smoother on each series' last values.

    With gains K, error transitions L and the smoother's N, entry (t, j > t) of the inverse is
    ``-K[t]' L[t+1]' … L[j-1]' W[j]``, where ``W[j] = e₁ / variance[j] - L[j]' N[j] K[j]``.
    """
    lags = len(noise.taps) - 1
    # The coefficients that lead from t to t + 1, as (time, lag, series).
    coefficients = shift(-noise.taps[1:].swapaxes(0, 1), -1)
    variances = 1 / jnp.where(pattern.span, noise.weights, 1.0)
    first = jnp.eye(lags)[0][:, None]
    corner = first[:, None] * first

    def advance(top: Array, x: Array) -> Array:
        """The companion matrix times x, along the last axis but one."""
        return jnp.concatenate([(top * x).sum(-2, keepdims=True), x[..., :-1, :]], axis=-2)

    def retreat(top: Array, gain: Array, x: Array) -> Array:
        """L' times x, along the last axis but one."""
        moved = jnp.concatenate([x[..., 1:, :], jnp.zeros_like(x[..., :1, :])], axis=-2)
        return top * x[..., :1, :] + moved - first * (gain * x).sum(-2, keepdims=True)

    def forward(predicted: Array, cell: tuple) -> tuple[Array, Tree]:
        top, variance, seen = cell
        predicted = predicted + corner * variance
        precision = seen / predicted[0, 0]
        filtered = predicted - predicted[0][:, None] * predicted[0] * precision
        gain = advance(top, predicted[0] * precision)
        return advance(top, advance(top, filtered).swapaxes(0, 1)), (gain, precision)

    def backward(later: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
        top, gain, precision = cell
        carried = retreat(top, gain, retreat(top, gain, later).swapaxes(0, 1))
        return carried + corner * precision, (later * gain).sum(1)

    empty = jnp.zeros((lags, lags, variances.shape[1]))
    _, (gains, precision) = lax.scan(forward, empty, (coefficients, variances, pattern.observed))
    _, carried = lax.scan(backward, empty, (coefficients, gains, precision), reverse=True)
    closing = first * precision[:, None] - retreat(coefficients, gains, carried)

    def next_diagonal(carried: Array, _: None) -> tuple[Array, Array]:
        carried = shift(carried, 1)
        onward = advance(coefficients, carried) - gains * carried[:, :1]
        return onward, -(carried * closing).sum(1)

    _, off_diagonal = lax.scan(next_diagonal, gains, length=pattern.reach)
    band = jnp.concatenate([(precision + (gains * carried).sum(1))[None], off_diagonal])
    return band, precision
