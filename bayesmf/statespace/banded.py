"""Gaussians whose precision is block banded.

A band holds ``band[d, t] = precision[t, t - d]``, zero where ``t < d``. Grouping at least as many periods
as the band is wide makes the matrix block tridiagonal, so one recursion serves every width.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bayesmf.runtime.batches import Tree
from bayesmf.statespace.lags import shift, sum_lags, widen
from bayesmf.statespace.linalg import cholesky, solve_root

Band = Float[Array, "width time state state"]
Path = Float[Array, "time state"]

# Below this size a LAPACK call costs more than its arithmetic.
SMALLEST_GROUP = 10
# Up to this many entries in a row of the band, a draw without LAPACK compiles and runs in about half the time.
NARROW = 15


class Factor(NamedTuple):
    """The Cholesky factor ``L`` of a precision, by groups of periods, and ``L⁻¹ linear``."""

    diagonal: Float[Array, "group size size"]
    coupling: Float[Array, "group size size"]  # the transpose of the block under each diagonal one
    whitened: Float[Array, "group size"]


def add(first: Band, second: Band) -> Band:
    width = max(len(first), len(second))
    return widen(first, width) + widen(second, width)


def multiply(band: Band, path: Path) -> Path:
    """The precision times a path."""

    def term(lag: int | Array) -> Array:
        below = (band[lag] * shift(path, lag)[:, None, :]).sum(2)
        above = shift((band[lag] * path[:, :, None]).sum(1), -lag)
        return below + (lag > 0) * above

    return sum_lags(term, band.shape[0])


def factorise(band: Band, linear: Path) -> Factor:
    """Factor the density ``exp(-s' precision s / 2 + linear' s)``."""
    diagonal, below = _group(band)
    groups, size, _ = diagonal.shape
    above = shift(below, -1).mT
    right = jnp.concatenate([above, _group_path(linear, groups, size)[..., None]], axis=-1)

    def step(previous: Array, blocks: tuple[Array, Array]) -> tuple[Array, Tree]:
        own, right = blocks
        explained = previous[:, :-1].T @ previous
        root = cholesky(own - explained[:, :-1])
        right = right - jnp.pad(explained[:, -1:], ((0, 0), (size, 0)))
        solved = solve_root(root, right)
        return solved, (root, solved)

    _, (roots, solved) = lax.scan(step, jnp.zeros_like(right[0]), (diagonal, right))
    return Factor(roots, solved[..., :-1], solved[..., -1])


def log_determinant(factor: Factor) -> Float[Array, ""]:
    return 2 * jnp.log(jnp.diagonal(factor.diagonal, axis1=1, axis2=2)).sum()


def solve(factor: Factor, normals: Path) -> Path:
    """A draw, given standard normals; the mean, given zeros."""

    def step(later: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        root, coupling, right = blocks
        right = right - (coupling * later).sum(1)
        own = solve_root(root, right[:, None], transposed=True)
        return own[:, 0], own[:, 0]

    right = factor.whitened + _group_path(normals, *factor.whitened.shape)
    _, path = lax.scan(
        step, jnp.zeros_like(right[0]), (factor.diagonal, factor.coupling, right), reverse=True
    )
    return path.reshape(-1)[: normals.size].reshape(normals.shape)


def draw(band: Band, linear: Path, normals: Path) -> Path:
    """``solve(factorise(band, linear), normals)``. From a narrow band, one unknown is eliminated at a time."""
    width, _, states, _ = band.shape
    if not 1 < (size := width * states) <= NARROW:
        return solve(factorise(band, linear), normals)

    def eliminate(explained: Array, row: Array) -> tuple[Array, Array]:
        """A row is an unknown's linear term, and then its entries of the precision from the diagonal on."""
        row -= explained[0]
        later = explained[1:] + row[2:, None] * (row / row[1])
        return jnp.pad(jnp.hstack([later[:, :1], later[:, 2:]]), ((0, 1), (0, 1))), row

    def substitute(later: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        row, normal = own
        value = (row[0] + normal * jnp.sqrt(row[1]) - (row[2:] * later).sum()) / row[1]
        return jnp.concatenate([value[None], later[:-1]]), value

    rows = jnp.hstack([linear.reshape(-1, 1), _upper_rows(band)])
    _, rows = lax.scan(eliminate, jnp.zeros((size, size + 1)), rows)
    _, path = lax.scan(substitute, jnp.zeros(size - 1), (rows, normals.reshape(-1)), reverse=True)
    return path.reshape(normals.shape)


def covariance(factor: Factor, shape: tuple[int, ...]) -> Band:
    """The entries of the inverse that lie in a band of this shape."""
    width, periods, states, _ = shape
    groups, size, _ = factor.diagonal.shape
    identity = jnp.broadcast_to(jnp.eye(size), factor.diagonal.shape)
    inverse = solve_root(factor.diagonal, identity)

    def step(later: Array, blocks: tuple[Array, Array]) -> tuple[Array, Tree]:
        conditional, gain = blocks
        cross = -later @ gain.T
        own = conditional - gain @ cross
        return own, (own, cross)

    blocks = (inverse.mT @ inverse, inverse.mT @ factor.coupling)
    _, (own, cross) = lax.scan(step, jnp.zeros((size, size)), blocks, reverse=True)
    length = size // states
    rows = jnp.concatenate([shift(cross, 1), own], axis=2).reshape(groups, length, states, 2 * length, states)
    flat = rows.transpose(0, 1, 3, 2, 4).reshape(groups, -1, states, states)
    skewed = jnp.pad(flat, ((0, 0), (0, length), (0, 0), (0, 0))).reshape(-1, 2 * length + 1, states, states)
    return jnp.flip(skewed[:periods, length + 1 - width : length + 1], 1).swapaxes(0, 1)


def _group(band: Band) -> tuple[Array, Array]:
    """Diagonal blocks, and the blocks to their left. Padding periods are independent standard normals."""
    width, periods, states, _ = band.shape
    length = max(width - 1, SMALLEST_GROUP // states, 1)
    groups = -(-periods // length)
    padding = jnp.broadcast_to(jnp.eye(states), (1, groups * length - periods, states, states))
    band = jnp.concatenate([band, widen(padding, width)], axis=1)
    band = jnp.concatenate([band[:1] / 2, band[1:]])
    # Rows of 2·length + 1 entries, read back as rows of 2·length, each move one place further right.
    rows = widen(jnp.flip(widen(band, length + 1), 0), 2 * length + 1).swapaxes(0, 1)
    rows = rows.reshape(groups, -1, states, states)[:, : 2 * length * length]
    rows = rows.reshape(groups, length, 2, length, states, states).transpose(2, 0, 1, 4, 3, 5)
    left, lower = rows.reshape(2, groups, length * states, length * states)
    return lower + lower.mT, left


def _upper_rows(band: Band) -> Array:
    """``precision[k, k + j]``, for each unknown k and each j below the width times the states."""
    width, periods, states, _ = band.shape
    ahead = jnp.concatenate([shift(band[lag], -lag) for lag in range(width)], axis=1)
    own, offset = np.indices((states, width * states))
    rows = jnp.pad(ahead, ((0, 0), (0, states), (0, 0))).reshape(periods, -1)
    return rows[:, (own + offset) * states + own].reshape(periods * states, -1)


def _group_path(path: Path, groups: int, size: int) -> Array:
    return widen(path.reshape(-1), groups * size).reshape(groups, size)
