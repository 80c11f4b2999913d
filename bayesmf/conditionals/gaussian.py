"""Small Gaussians in information form, batched over leading axes."""

import jax.numpy as jnp
from jax import Array

from bayesmf.statespace.linalg import cholesky, solve_root


def draw(precision: Array, linear: Array, normals: Array) -> Array:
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
    multipliers = draw(flat.T @ flat, target - free.reshape(-1) @ flat, jnp.zeros(len(target)))
    return solve_root(root, (free + directions @ multipliers)[..., None], transposed=True)[..., 0]
