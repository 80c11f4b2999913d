"""Shifts along time and sums over lags, in the forms that XLA compiles and runs fastest."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this many terms, one fused expression runs faster than a loop and compiles as fast.
UNROLLED = 16

Lag = int | Array
Arrays = TypeVar("Arrays")


def shift(x: Array, lag: Lag | np.ndarray) -> Array:
    """``x[t - lag]`` along the first axis, zero outside the sample. A negative lag leads.

    An array of lags adds its axes in front.
    """
    periods = x.shape[0]
    if isinstance(lag, int):
        lag = max(-periods, min(periods, lag))
        return lax.pad(x, np.zeros((), x.dtype), [(lag, -lag, 0)] + [(0, 0, 0)] * (x.ndim - 1))
    source = np.arange(periods) - lag[..., None]
    where = np.where if isinstance(source, np.ndarray) else jnp.where
    inside = where((source >= 0) & (source < periods), source, periods)
    return widen(x, periods + 1).at[inside].get(mode="promise_in_bounds")


def sum_lags(term: Callable[[Lag], Array], count: int) -> Array:
    """``term(0) + … + term(count - 1)``."""
    if count <= UNROLLED:
        return sum((term(lag) for lag in range(1, count)), term(0))
    return lax.scan(lambda total, lag: (total + term(lag), None), term(0), jnp.arange(1, count))[0]


def lagged(x: Array, lags: int) -> Array:
    """``x[t], x[t - 1], …, x[t - lags]`` along a new first axis."""
    return shift(x, np.arange(lags + 1)) if lags else x[None]


def materialise(values: Arrays) -> Arrays:
    """The same arrays, computed here and once.

    XLA otherwise fuses them into whatever reshapes or reads them, which for the big arrays of this package
    runs up to ten times slower. It drops its own barriers first, but it cannot fuse across a branch.
    """
    always = lax.optimization_barrier(np.int32(0)) == 0
    return lax.cond(always, lambda same: same, lambda same: jax.tree.map(jnp.zeros_like, same), values)


def indicator(flags: Array) -> Array:
    """Ones and zeros to multiply by. XLA makes a branch of a product with the flags, which scattered gaps slow down."""
    return flags.astype(np.int8).astype(float)


def widen(band: Array, width: int) -> Array:
    """Pad the first axis with zeros up to ``width``."""
    return lax.pad(
        band, np.zeros((), band.dtype), [(0, width - len(band), 0)] + [(0, 0, 0)] * (band.ndim - 1)
    )
