"""Gamma draws made from standard normals."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.conditionals.randomness import Randomness
from bayesmf.statespace.lags import widen


def draw_gamma(shape: Array, count: int, randomness: Randomness) -> Array:
    """Marsaglia and Tsang's (2000) method, for one shape above 2. Spare draws replace the few that it rejects."""
    size, total = shape - 1 / 3, count + count // 20 + 30
    normal = randomness.normal(total)
    cube = jnp.maximum(1 + normal / jnp.sqrt(9 * size), 1e-100) ** 3
    accepted = randomness.uniform(total) < jnp.exp(normal**2 / 2 + size * (1 - cube + jnp.log(cube)))
    spares = count + jnp.nonzero(accepted[count:], size=total - count)[0]
    return (
        size * cube[jnp.where(accepted[:count], np.arange(count), spares[_running_count(~accepted[:count])])]
    )


def _running_count(flags: Array) -> Array:
    """How many flags come before each: a cumulative sum by matrix products, which XLA runs far faster."""
    side = math.isqrt(len(flags)) + 1
    table = widen(flags.astype(jnp.float32), side**2).reshape(side, side)
    before = np.tri(side, k=-1, dtype="f")
    return (table @ before.T + (before @ table.sum(1))[:, None]).reshape(-1)[: len(flags)].astype(jnp.int32)
