"""Unconstrained coordinates for the blocks: the values of their NumPyro sites."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from bayesmf.core.anchor import Directions
from bayesmf.core.parameters import BlockParameters, Side
from bayesmf.terms.base import Sites


@jax.jit
def block_from_sites(sites: Sites, directions: Directions) -> BlockParameters:
    row_rank, col_rank = directions.row.shape[1], directions.col.shape[1]
    row_transition, col_transition = transitions_from_site(
        sites["transitions"], directions.transition, col_rank
    )
    row = Side(
        directions.row + _complement(directions.row) @ sites["row_loadings"],
        row_transition,
        _whitener(sites["row_scales"], sites["row_mixing"], 0.0, row_rank),
    )
    col = Side(
        directions.col + _complement(directions.col) @ sites["col_loadings"],
        col_transition,
        _whitener(sites["col_scales"], sites["col_mixing"], sites["log_scale"], col_rank),
    )
    return BlockParameters(row, col)


def sites_from_block(block: BlockParameters, directions: Directions) -> Sites:
    lags, (row_rank, col_rank) = block.lags, block.ranks
    anchors = directions.transition.reshape(lags, row_rank**2, 1)
    free = _complement(anchors).mT @ block.row.transition.reshape(anchors.shape)
    sites = {"transitions": jnp.hstack([free[..., 0], block.col.transition.reshape(lags, col_rank**2)])}
    for label, side, direction in (("row", block.row, directions.row), ("col", block.col, directions.col)):
        rank, log_scales = len(side.whitener), -jnp.log(jnp.diag(side.whitener))
        sites[f"{label}_loadings"] = _complement(direction).T @ side.loadings
        sites[f"{label}_scales"] = helmert(rank) @ log_scales
        sites[f"{label}_mixing"] = (side.whitener * jnp.exp(log_scales)[:, None])[np.tril_indices(rank, -1)]
    return sites | {"log_scale": -jnp.log(jnp.diag(block.col.whitener)).mean()}


def transitions_from_site(values: Array, anchors: Array, col_rank: int) -> tuple[Array, Array]:
    """A and B from an array (lags, k1² - 1 + k2²)."""
    lags, row_rank, _ = anchors.shape
    free, col = values[:, : row_rank**2 - 1], values[:, row_rank**2 - 1 :]
    moves = _complement(anchors.reshape(lags, row_rank**2, 1)) @ free[..., None]
    return anchors + moves.reshape(anchors.shape), col.reshape(lags, col_rank, col_rank)


def _complement(columns: Array) -> Array:
    """An orthonormal basis of what is orthogonal to the columns."""
    *batch, size, rank = columns.shape
    if size == rank or not columns.size:
        return jnp.zeros((*batch, size, size - rank))
    return jnp.linalg.qr(columns, mode="complete")[0][..., rank:]


def _whitener(contrasts: Array, mixing: Array, log_scale: Array | float, rank: int) -> Array:
    unit_triangle = jnp.eye(rank).at[np.tril_indices(rank, -1)].set(mixing)
    return jnp.exp(-log_scale - contrasts @ helmert(rank))[:, None] * unit_triangle
