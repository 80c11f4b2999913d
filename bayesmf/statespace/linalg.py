"""Cholesky factors and triangular solves, batched over a leading axis without risk of deadlock.

jaxlib 0.10 spreads a large batch over XLA's thread pool and waits for it from inside that pool, so two
chains that do so at once can hang for ever. Such batches go in small parts.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from bayesmf.statespace.lags import widen

# In multiplications. jaxlib keeps a batch of this size in one thread.
SMALL_BATCH = 20_000


def cholesky(precision: Array) -> Array:
    if precision.shape[-1] == 1:
        return jnp.sqrt(precision)
    return _each(partial(lax.linalg.cholesky, symmetrize_input=False), precision)


def solve_root(root: Array, right: Array, *, transposed: bool = False) -> Array:
    """``root⁻¹ right`` for a lower triangular root, or the same with its transpose."""
    if root.shape[-1] == 1:
        return right / root
    return _each(
        partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed), root, right
    )


def _each(function: Callable[..., Array], *matrices: Array) -> Array:
    count, cost = len(matrices[0]), math.prod(matrices[0].shape[1:]) * matrices[-1].shape[-1]
    if matrices[0].ndim == 2 or count * cost < SMALL_BATCH:
        return function(*matrices)
    size = max((SMALL_BATCH - 1) // cost, 1)
    batches = [widen(one, -(-count // size) * size).reshape(-1, size, *one.shape[1:]) for one in matrices]
    return lax.map(lambda batch: function(*batch), batches).reshape(-1, *matrices[-1].shape[1:])[:count]
