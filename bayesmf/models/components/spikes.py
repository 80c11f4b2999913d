"""Noise that shares one side's loadings with the factors, as in Gao and Tsay's two-way transformed model.

Their panel is ``L X[t] R'``, where only the top left corner of X has memory, and the rest of it is white. That is a
matrix autoregression whose A and B lack full rank. So the factors' block is fitted with `noise_spikes` more rows and
columns, and each draw is then split: the factors are the corner that the past predicts, and the rest is noise.
"""

import numpy as np

from bayesmf.estimators.moments import leading, oriented
from bayesmf.models.parameters import BlockParameters, Side, State, state_slices
from bayesmf.models.specification import Specification, spikes_of


def without_spikes(draws: State, model: Specification) -> State:
    """The draws with only that corner as their factors."""
    if not spikes_of(model) or not isinstance(model.factors, tuple):
        return draws
    blocks, slices = draws.parameters.blocks, state_slices(draws.parameters.blocks)
    (row, left), (col, right) = map(_corner, blocks["factors"], model.factors)
    path = draws.path[..., slices["factors"]].reshape(*draws.path.shape[:2], *blocks["factors"].ranks)
    path = (left[:, None] @ path @ right[:, None].mT).reshape(*draws.path.shape[:2], -1)
    parts = [path if name == "factors" else draws.path[..., where] for name, where in slices.items()]
    # As in any block, the columns' side carries the scales that the two could trade.
    rank, sign = model.factors[0], np.sign(np.trace(row.transition, axis1=2, axis2=3))[..., None, None]
    memory = sign * np.linalg.norm(row.transition, axis=(2, 3), keepdims=True) / np.sqrt(rank)
    size = np.abs(np.linalg.det(row.whitener))[:, None, None] ** (1 / rank)
    corner = BlockParameters(
        Side(row.loadings, row.transition / memory, row.whitener / size),
        Side(col.loadings, col.transition * memory, col.whitener * size),
    )
    return State(
        draws.parameters._replace(blocks=blocks | {"factors": corner}), np.concatenate(parts, axis=2)
    )


def memories(whitener: np.ndarray, transition: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A side's directions among white innovations, and how far the past predicts each, in falling order."""
    whitened = whitener[..., None, :, :] @ transition @ np.linalg.inv(whitener)[..., None, :, :]
    return np.linalg.svd(np.concatenate(np.moveaxis(whitened, -3, 0), axis=-1), full_matrices=False)[:2]


def _corner(side: Side, rank: int) -> tuple[Side, np.ndarray]:
    """Draws of the side's predictable part, and of the matrix that takes a path to it.

    The white part's innovations are uncorrelated with the corner's, so the projection is orthogonal once whitened.
    """
    axes = memories(side.whitener, side.transition)[0][..., :rank]
    basis, extract = np.linalg.solve(side.whitener, axes), axes.mT @ side.whitener
    loadings = side.loadings @ basis
    # One anchor for all draws, as for any block's loadings.
    anchor = oriented(leading(np.einsum("dik,djk->ij", loadings, loadings), rank))
    change = anchor.T @ loadings / np.sqrt(len(anchor))
    back, extract = np.linalg.inv(change), change @ extract
    transition = extract[:, None] @ side.transition @ (basis @ back)[:, None]
    return Side(loadings @ back, transition, back), extract
