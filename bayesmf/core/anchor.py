"""What the prior takes from the data.

Loadings are identified by linear constraints: ``U'R = p·I`` for fixed directions ``U`` with ``U'U = p·I``.
Likewise ``⟨A₀, A⟩ = k`` for a fixed ``A₀`` with ``‖A₀‖² = k`` pins the scale that A and B could trade.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmf.core.parameters import BlockParameters, Blocks, Side, state_slices
from bayesmf.core.regressors import Regressors
from bayesmf.core.scaling import Scaling
from bayesmf.core.structures import Structures
from bayesmf.estimators.moments import oriented


class Directions(NamedTuple):
    row: Any  # (p1, k1)
    col: Any  # (p2, k2)
    transition: Any  # (lags, k1, k1)


@dataclass(frozen=True, eq=False, repr=False)
class Anchor:
    """What a fit's prior took from its data, found as ``fit.anchor``.

    It holds the series' means and scales, the recipes of the drift, the season and the regressors, and the
    directions that identify the loadings. Its contents are internal, and it has one use:
    ``fit.model.fit(y, anchor=fit.anchor)`` fits another panel under exactly the earlier fit's prior. That panel needs
    the same rows and columns, in the same order.
    """

    scaling: Scaling
    regressors: Regressors
    directions: dict[str, Directions]
    labels: tuple[pd.Index, pd.Index]  # of the rows and the columns
    structures: Structures | None = None  # with factors in the innovations


def own_directions(blocks: Blocks, path: np.ndarray) -> dict[str, Directions]:
    """The blocks' principal axes, strongest first and mostly positive."""
    directions = {}
    for name, where in state_slices(blocks).items():
        block = blocks[name]
        rows, row_part = np.linalg.qr(block.row.loadings)
        cols, col_part = np.linalg.qr(block.col.loadings)
        values = row_part @ path[:, where].reshape(-1, *block.ranks) @ col_part.T
        values = values - values.mean(0)
        row, col = _principal(rows, values), _principal(cols, values.mT)
        transition = _aligned(block.row, row)[0].transition
        size = np.linalg.norm(transition, axis=(1, 2), keepdims=True)
        sign = np.where(np.trace(transition, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, None, None]
        unit = sign * transition * np.sqrt(block.ranks[0]) / np.maximum(size, 1e-12)
        directions[name] = Directions(row, col, np.where(size > 1e-12, unit, np.eye(block.ranks[0])))
    return directions


def align(blocks: Blocks, path: np.ndarray, directions: dict[str, Directions]) -> tuple[Blocks, np.ndarray]:
    """The same blocks and path, in the coordinates that meet the directions' constraints."""
    aligned, path = {}, np.array(path)
    for name, where in state_slices(blocks).items():
        block, target = blocks[name], directions[name]
        (row, left), (col, right) = _aligned(block.row, target.row), _aligned(block.col, target.col)
        path[:, where] = (left @ path[:, where].reshape(-1, *block.ranks) @ right.T).reshape(len(path), -1)
        overlap = (row.transition * target.transition).sum((1, 2), keepdims=True) / block.ranks[0]
        usable = np.abs(overlap) > 1e-9
        row_transition = np.where(usable, row.transition / np.where(usable, overlap, 1.0), target.transition)
        size = np.exp(np.log(np.diag(row.whitener)).mean())
        aligned[name] = BlockParameters(
            Side(row.loadings, row_transition, row.whitener / size),
            Side(col.loadings, col.transition * overlap, col.whitener * size),
        )
    return aligned, path


def transform_side(side: Side, change: np.ndarray) -> Side:
    """The side for a path that is multiplied by ``change``. Leading axes broadcast."""
    inverse = np.linalg.inv(change)
    # The triangular root of the new precision, from a QR factorisation taken back to front.
    whitener = np.linalg.qr((side.whitener @ inverse)[..., ::-1]).R[..., ::-1, ::-1]
    whitener = whitener * np.sign(np.diagonal(whitener, axis1=-2, axis2=-1))[..., None]
    return Side(side.loadings @ inverse, change @ side.transition @ inverse, whitener)


def _aligned(side: Side, direction: np.ndarray) -> tuple[Side, np.ndarray]:
    change = direction.T @ side.loadings / len(direction)
    return transform_side(side, change), change


def _principal(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    _, axes = np.linalg.eigh(np.einsum("tac,tbc->ab", values, values))
    return oriented(basis @ axes[:, ::-1] * np.sqrt(len(basis)))
