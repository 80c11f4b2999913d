"""The noise's filter over whole spans, where only a span's first cells have lag polynomials of their own.

It costs ``lags`` operations a cell, where the band of `noise` costs ``lags²``. Time is the last axis of the large
arrays here, as each series' coefficients then stay in the processor's registers.
"""

from itertools import combinations_with_replacement
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from bayesmf.statespace.lags import materialise, shift, sum_lags
from bayesmf.statespace.linalg import symmetric_positions
from bayesmf.statespace.noise import Cells, levinson
from bayesmf.statespace.pattern import Pattern

# With more lags, matrix products are faster than sums over the cells.
MOST_SUMMED_LAGS = 2


class Spans(NamedTuple):
    """The roots of the innovations' weights, for the cells that have all their lags and for the first cells."""

    roots: Float[Array, "series time"]  # zero at the first cells, and outside the spans
    first_roots: Float[Array, "lags series"]
    first: Int[Array, "lags series"]  # their periods

    @classmethod
    def of(cls, pattern: Pattern, weights: Array | float, lags: int) -> "Spans":
        roots = jnp.sqrt(weights * pattern.span)
        first = jnp.argmax(pattern.span, axis=0) + jnp.arange(lags)[:, None]
        first_roots = jnp.take_along_axis(roots, first, 0, mode="fill", fill_value=0.0)
        return materialise(
            cls((roots * (pattern.order == lags)).T, first_roots, first.clip(max=len(roots) - 1))
        )

    def with_lags(self, values: Float[Array, "*columns series time"]) -> list[Array]:
        """The values, and the same one period earlier, and so on."""
        lags, periods = len(self.first), values.shape[-1]
        padded = materialise(jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(lags, 0)]))
        return [padded[..., lags - lag : lags - lag + periods] for lag in range(lags + 1)]

    def first_values(self, values: Cells) -> Float[Array, "lags series"]:
        return jnp.take_along_axis(values, self.first, 0, mode="promise_in_bounds")


def lag_products(
    values: Cells, spans: Spans, pattern: Pattern, weights: Array | float
) -> Float[Array, "size size series"]:
    """The weighted sums of products of the values, their lags and 1, over the cells that have all their lags."""
    if (lags := len(spans.first)) > MOST_SUMMED_LAGS:
        design = jnp.stack([*(column * spans.roots for column in spans.with_lags(values.T)), spans.roots], 1)
        return jnp.moveaxis(design @ design.mT, 0, 2)
    values, weights = materialise(values), weights * (pattern.span & (pattern.order == lags))
    columns = [*(shift(values, lag) for lag in range(lags + 1)), jnp.ones(())]
    pairs = list(combinations_with_replacement(range(lags + 2), 2))
    # One reduction of all terms passes over the cells once, and stores none of them.
    sums = lax.reduce(
        [weights * columns[a] * columns[b] for a, b in pairs],
        [0.0] * len(pairs),
        lambda *own: list(map(add, *own)),
        [0],
    )
    return jnp.stack(sums)[symmetric_positions(lags + 2)]


def first_innovations(polynomial: Array, first_values: Float[Array, "lags *columns series"]) -> Array:
    """Of a span's first cells, each by the lag polynomial of its own order."""
    polynomial = jnp.expand_dims(polynomial[:-1], range(2, first_values.ndim))
    return sum_lags(lambda lag: polynomial[:, lag] * shift(first_values, lag), len(polynomial))


def standardised(pacf: Array, scale: Array, pattern: Pattern, weights: Array | float, errors: Cells) -> Cells:
    """The noise's innovations over their standard deviations, and zero outside the spans."""
    (polynomial, precision), lags, errors = levinson(pacf), len(pacf), materialise(errors)
    innovations = sum_lags(lambda lag: polynomial[-1, lag] * shift(errors, lag), lags + 1)
    if lags:
        values = Spans.of(pattern, 1.0, lags).first_values(errors)
        first = materialise(first_innovations(polynomial, values) * jnp.sqrt(precision[:-1]))
        innovations = jnp.where(
            pattern.order == lags, innovations, jnp.take_along_axis(first, pattern.order, 0, mode="clip")
        )
    return materialise(innovations * jnp.sqrt(weights * pattern.span) / scale)


def filtered_products(
    pacf: Array, spans: Spans, regressors: Float[Array, "time #series columns"], kept: Array, errors: Cells
) -> Float[Array, "series size size"]:
    """Each series' ``Z'PZ`` at unit scale. Z has the regressors at its ``kept`` cells, and then its noise."""
    polynomial, precision = levinson(pacf)
    columns = jnp.concatenate([jnp.moveaxis(regressors, 0, 2) * kept.T[:, None], errors.T[:, None]], axis=1)
    lagged = spans.with_lags(columns)
    filtered = sum(
        coefficient[:, None, None] * own for coefficient, own in zip(polynomial[-1], lagged, strict=True)
    )
    filtered = materialise(filtered * spans.roots[:, None])
    starts = jnp.take_along_axis(regressors, spans.first[..., None], 0, mode="promise_in_bounds")
    values = jnp.concatenate(
        [starts.mT * spans.first_values(kept)[:, None], spans.first_values(errors)[:, None]], 1
    )
    first = (
        first_innovations(polynomial, materialise(values))
        * (spans.first_roots * jnp.sqrt(precision[:-1]))[:, None]
    )
    first = materialise(first.T)
    return filtered @ filtered.mT + first @ first.mT
