"""Shifts along time, and loops over lags whose compile time does not grow with their number."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

# Up to this many terms, straight-line code runs faster than a loop and compiles as fast.
UNROLLED = 4

Lag = int | Array


def shift(x: Array, lag: Lag) -> Array:
    """``x[t - lag]`` along the first axis, zero outside the sample. A negative lag leads."""
    periods = x.shape[0]
    if isinstance(lag, int):
        lag = max(-periods, min(periods, lag))
        return lax.pad(x, jnp.zeros((), x.dtype), [(lag, -lag, 0)] + [(0, 0, 0)] * (x.ndim - 1))
    source = jnp.arange(periods) - lag
    inside = ((source >= 0) & (source < periods)).reshape(-1, *[1] * (x.ndim - 1))
    return jnp.where(inside, x[jnp.clip(source, 0, periods - 1)], jnp.zeros((), x.dtype))


def stack_lags(term: Callable[[Lag], Array], count: int) -> Array:
    """``term(0), …, term(count - 1)`` along a new first axis."""
    if count <= UNROLLED:
        return jnp.stack([term(lag) for lag in range(count)])
    return lax.map(term, jnp.arange(count))


def sum_lags(term: Callable[[Lag], Array], count: int) -> Array:
    """``term(0) + … + term(count - 1)``."""
    if count <= UNROLLED:
        return sum((term(lag) for lag in range(1, count)), term(0))
    return lax.scan(lambda total, lag: (total + term(lag), None), term(0), jnp.arange(1, count))[0]


def lagged(x: Array, lags: int) -> Array:
    """``x[t], x[t - 1], …, x[t - lags]`` along a new first axis."""
    return stack_lags(lambda lag: shift(x, lag), lags + 1)


def widen(band: Array, width: int) -> Array:
    """Pad the first axis with zeros up to ``width``."""
    return jnp.pad(band, [(0, width - band.shape[0])] + [(0, 0)] * (band.ndim - 1))
