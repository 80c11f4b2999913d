"""The steps of distributed PCA (Jiang, Li and Gao), which are the same in process and on a cluster.

A node holds a block with every row and some columns, and works on the row loadings; given a flipped
block of rows, it works on the column loadings. Only its `NodeSummary` travels to the centre.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.errors import loading_scores
from bayesmf.estimators.gaps import fill_for_ranks, fill_gaps
from bayesmf.estimators.moments import (
    Bases,
    compress,
    flip,
    leading,
    mean_shift,
    ratio_rank,
    row_moment,
    spectrum,
)
from bayesmf.estimators.node_data import HeldNodeData, NodeData


class NodeSummary(NamedTuple):
    basis: np.ndarray  # (row, factor), orthonormal
    scores: np.ndarray | None = None  # (time, row, factor), for standard errors
    unseen: np.ndarray | None = None  # flags the rows with no observation in the block, if there are any


def node_rank(block: NodeData, alpha: float) -> object:
    """The node's summary, whose basis has as many columns as its own eigenvalue ratios suggest."""

    def summary(complete: NodeData) -> Any:
        moment = complete.average(_moment, _mean_shift(complete, alpha))
        return complete.then(_summary_by_ratios, moment, complete.shape, alpha)

    def choose(values: np.ndarray) -> Pair:
        rank, other = (summary(HeldNodeData(side)).basis.shape[1] for side in (values, flip(values)))
        return rank, max(rank, other)

    block = block.filled(fill_for_ranks, choose)
    return _flagged(summary(block), block)


def node_loadings(
    block: NodeData, rank: object, other_rank: object, alpha: float, project: bool, scores: bool
) -> Any:
    """The node's summary, by α-PCA or, with `project`, by one projection step from it."""
    block = block.filled(fill_gaps, (rank, other_rank))
    shift = _mean_shift(block, alpha)
    col: Any = None
    if project or scores:
        col = block.then(leading, block.average(_col_moment, shift), other_rank)
    row = block.then(leading, block.average(_moment, shift, col if project else None), rank)
    if not scores:
        return _flagged(block.then(NodeSummary, row), block)
    if isinstance(block, HeldNodeData) and block.seen is not None:
        return NodeSummary(row, loading_scores(block.values, block.seen, (row, col), alpha), _unseen(block))
    return block.then(_summary_with_scores, block.stack(np.matmul, col), row, alpha)


def node_factors(block: NodeData, bases: Bases) -> object:
    """The block's term of `R' Y[t] C`, where `bases` holds the rows of C for the block's columns."""
    (row, col), block = bases, block.filled(fill_gaps, (bases[0].shape[1], bases[1].shape[1]))
    if (unseen := _unseen(block)) is not None:  # least squares on the other rows
        row = np.linalg.pinv(row * ~unseen[:, None]).T
    return block.stack(compress, (row, col))


def _unseen(block: NodeData) -> np.ndarray | None:
    if not isinstance(block, HeldNodeData) or block.seen is None:
        return None
    unseen = np.asarray(~block.seen.any(axis=(0, 2)))
    return unseen if unseen.any() else None


def _flagged(summary: Any, block: NodeData) -> object:
    return summary if (unseen := _unseen(block)) is None else summary._replace(unseen=unseen)


def _mean_shift(block: NodeData, alpha: float) -> object:
    return block.average(mean_shift, alpha) if alpha else None


def _moment(values: np.ndarray, shift: np.ndarray | None, col: np.ndarray | None = None) -> np.ndarray:
    weighted = values if shift is None else values + shift
    return row_moment(weighted if col is None else weighted @ col)


def _col_moment(values: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
    return _moment(flip(values), None if shift is None else flip(shift))


def _summary_by_ratios(moment: np.ndarray, shape: tuple[int, int, int], alpha: float) -> NodeSummary:
    eigenvalues, vectors = spectrum(moment)
    periods, rows, cols = shape
    # A small block's moment is singular, and its last ratio would be infinite.
    rank = ratio_rank(eigenvalues, min(rows, (periods - (alpha == -1)) * cols) // 2)
    return NodeSummary(vectors[:, :rank].copy())


def _summary_with_scores(projected: np.ndarray, row: np.ndarray, alpha: float) -> NodeSummary:
    """Without gaps, the scores depend on the block only through `Y[t] C`."""
    bases = row, np.eye(projected.shape[2])
    return NodeSummary(row, loading_scores(projected, np.ones(projected.shape, bool), bases, alpha))
