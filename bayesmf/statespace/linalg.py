"""Cholesky factors and triangular solves, batched over a leading axis without risk of deadlock.

jaxlib 0.10 spreads a large batch over XLA's thread pool and waits for it from inside that pool, so two
chains that do so at once can hang for ever. Such batches go in small parts.
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.runtime.batches import AnyArray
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


def draw_normal(precision: Array, linear: Array, normals: Array) -> Array:
    """From ``exp(-x' precision x / 2 + linear' x)``."""
    root = cholesky(precision)
    return solve_root(root, solve_root(root, linear[..., None]) + normals[..., None], transposed=True)[..., 0]


def draw_constrained(
    precision: Array, linear: Array, normals: Array, constraint: Array, target: Array
) -> Array:
    """The same for independent groups, given ``Σ_group constraint[group]' x[group] = target``.

    ``precision`` is (group, size, size) and ``constraint`` is (group, size, constraints). A free draw is
    corrected onto the constraint, which is "conditioning by kriging" (Rue and Held 2005, section 2.3.3).
    """
    root = cholesky(precision)
    solved = solve_root(root, jnp.concatenate([linear[..., None], constraint], axis=-1))
    free, directions = solved[..., 0] + normals, solved[..., 1:]
    flat = directions.reshape(-1, len(target))
    multipliers = draw_normal(flat.T @ flat, target - free.reshape(-1) @ flat, jnp.zeros(len(target)))
    return solve_root(root, (free + directions @ multipliers)[..., None], transposed=True)[..., 0]


def symmetric_positions(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the upper triangle, row by row."""
    (first, second), position = np.triu_indices(size), np.zeros((size, size), dtype=int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return position


def array_library(values: object) -> ModuleType:
    """Results stay in NumPy: outside the engines' 64-bit scope, JAX would round them."""
    return jnp if isinstance(values, Array) else np


def by_series(table: AnyArray) -> AnyArray:
    """Merge the last two axes, rows and columns, into one."""
    return table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])


def kron(row: AnyArray, col: AnyArray) -> AnyArray:
    """The Kronecker product over the last two axes, for NumPy and JAX alike."""
    product = row[..., :, None, :, None] * col[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], row.shape[-2] * col.shape[-2], row.shape[-1] * col.shape[-1])
