"""The steps of distributed PCA, as pure functions of arrays that any scheduler can run.

A node holds a block with every row and some columns, and works on the row loadings; given a flipped
block of rows, it works on the column loadings. Only its `NodeSummary` travels to the centre.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.errors import hac_errors, loading_scores
from bayesmf.estimators.gaps import fill_for_ranks, fill_gaps
from bayesmf.estimators.moments import (
    flip,
    leading,
    oriented,
    ratio_rank,
    row_moment,
    spectrum,
    weight_mean,
)


class NodeSummary(NamedTuple):
    basis: np.ndarray  # (row, factor), orthonormal
    scores: np.ndarray | None = None  # (time, row, factor), for standard errors


def node_spread(block: np.ndarray) -> np.ndarray:
    """For each row, the Frobenius norm of its covariance matrix: the key of the allocation by variance."""
    periods, _, cols = block.shape
    centred = fill_gaps(block, (0, 0))
    centred = (centred - centred.mean(axis=0)).swapaxes(0, 1)
    grams = (row @ row.T if periods < cols else row.T @ row for row in centred)
    observed = np.maximum((~np.isnan(block)).sum(axis=(0, 2)), 1) / cols
    return np.array([np.linalg.norm(gram) for gram in grams]) / observed


def node_rank(block: np.ndarray, alpha: float) -> NodeSummary:
    """The node's basis, with as many columns as its own eigenvalue ratios suggest."""

    def basis(values: np.ndarray) -> np.ndarray:
        eigenvalues, vectors = spectrum(row_moment(weight_mean(values, alpha)))
        periods, rows, cols = values.shape
        # A small block's moment is singular, and its last ratio would be infinite.
        return vectors[:, : ratio_rank(eigenvalues, min(rows, (periods - (alpha == -1)) * cols) // 2)]

    def choose(values: np.ndarray) -> Pair:
        rank = basis(values).shape[1]
        return rank, max(rank, basis(flip(values)).shape[1])

    return NodeSummary(basis(fill_for_ranks(block, choose)))


def node_loadings(
    block: np.ndarray, ranks: Pair, alpha: float, project: bool = False, scores: bool = False
) -> NodeSummary:
    """The node's basis, by α-PCA or, with `project`, by one projection step from it."""
    values = fill_gaps(block, ranks)
    weighted = weight_mean(values, alpha)
    if not (project or scores):
        return NodeSummary(leading(row_moment(weighted), ranks[0]))
    col = leading(row_moment(flip(weighted)), ranks[1])
    row = leading(row_moment(weighted @ col if project else weighted), ranks[0])
    return NodeSummary(row, loading_scores(values, ~np.isnan(block), (row, col), alpha) if scores else None)


def node_factors(block: np.ndarray, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """The block's term of `R' Y[t] C`, where `col` holds the rows of C for the block's columns."""
    return row.T @ fill_gaps(block, (row.shape[1], col.shape[1])) @ col


def centre_rank(nodes: Sequence[NodeSummary]) -> int:
    """The eigenvalue-ratio rank of the mean of the nodes' projectors."""
    if len(nodes) == 1:
        return nodes[0].basis.shape[1]
    eigenvalues, vectors = _mean_projector(nodes)
    # The search stops short of the matrix's own rank, where the ratio is infinite whatever the data.
    return ratio_rank(eigenvalues, min(len(vectors) // 2, len(eigenvalues) - 1))


def centre_loadings(nodes: Sequence[NodeSummary], rank: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The global basis, and its standard errors if the nodes sent scores."""
    eigenvalues, vectors = _mean_projector(nodes)
    basis = vectors[:, :rank]
    # A node's error D moves its projector U U' by D U' + U D'.
    moves = [
        scores @ (local.T @ basis) + local @ (flip(scores) @ basis)
        for local, scores in nodes
        if scores is not None
    ]
    return basis, hac_errors(np.mean(moves, axis=0) / eigenvalues[:rank]) if moves else None


def _mean_projector(nodes: Sequence[NodeSummary]) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of (2.6), from the stacked bases: the p × p matrix itself is never needed."""
    vectors, singular, _ = np.linalg.svd(np.hstack([node.basis for node in nodes]), full_matrices=False)
    return singular**2 / len(nodes), oriented(vectors)
