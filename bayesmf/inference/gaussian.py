"""Small Gaussians in information form, batched over leading axes."""

import jax.numpy as jnp
from jax import Array, lax


def cholesky(precision: Array) -> Array:
    if precision.shape[-1] == 1:
        return jnp.sqrt(precision)
    return lax.linalg.cholesky(precision, symmetrize_input=False)


def solve_root(root: Array, right: Array, *, transposed: bool = False) -> Array:
    if root.shape[-1] == 1:
        return right / root
    return lax.linalg.triangular_solve(root, right, left_side=True, lower=True, transpose_a=transposed)


def draw(precision: Array, linear: Array, normals: Array) -> Array:
    """From ``exp(-x' precision x / 2 + linear' x)``."""
    root = cholesky(precision)
    return solve_root(root, solve_root(root, linear[..., None]) + normals[..., None], transposed=True)[..., 0]


def draw_constrained(
    precision: Array, linear: Array, normals: Array, constraint: Array, target: Array
) -> Array:
    """The same for independent groups, given ``Σ_group constraint[group]' x[group] = target``.

    ``precision`` is (group, size, size) and ``constraint`` is (group, size, constraints).
    """
    root = cholesky(precision)
    solved = solve_root(root, jnp.concatenate([linear[..., None], constraint], axis=-1))
    free, directions = solved[..., 0] + normals, solved[..., 1:]
    flat = directions.reshape(-1, len(target))
    multipliers = draw(flat.T @ flat, target - free.reshape(-1) @ flat, jnp.zeros(len(target)))
    return solve_root(root, (free + directions @ multipliers)[..., None], transposed=True)[..., 0]
