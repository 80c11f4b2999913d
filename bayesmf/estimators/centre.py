"""The centre of distributed PCA (Jiang, Li and Gao), which pools what the nodes send."""

from collections.abc import Sequence

import numpy as np

from bayesmf.estimators.errors import hac_errors
from bayesmf.estimators.moments import flip, oriented, ratio_rank
from bayesmf.estimators.nodes import NodeSummary

MOST_ROUNDS = 200


def node_bases(nodes: Sequence[NodeSummary]) -> list[np.ndarray]:
    return [node.basis for node in nodes]


def centre_rank(nodes: Sequence[NodeSummary]) -> int:
    """The eigenvalue-ratio rank of the mean of the nodes' projectors."""
    if len(nodes) == 1:
        return nodes[0].basis.shape[1]
    usual = int(np.median([node.basis.shape[1] for node in nodes]))
    eigenvalues, vectors = _mean_projector(_completed(nodes, usual))
    # The search stops short of the matrix's own rank, where the ratio is infinite whatever the data.
    return ratio_rank(eigenvalues, min(len(vectors) // 2, len(eigenvalues) - 1))


def centre_loadings(nodes: Sequence[NodeSummary], rank: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The global basis, and its standard errors if the nodes sent scores."""
    nodes = _completed(nodes, rank)
    eigenvalues, vectors = _mean_projector(nodes)
    basis = vectors[:, :rank]
    if nodes[0].scores is None:
        return basis, None
    # A node's error D moves its projector U U' by D U' + U D'.
    moves = sum(
        scores @ (local.T @ basis) + local @ (flip(scores) @ basis)
        for local, scores, _ in nodes
        if scores is not None
    )
    informed = np.full(len(basis), len(nodes)) - sum(node.unseen for node in nodes if node.unseen is not None)
    return basis, hac_errors(moves / np.outer(informed, eigenvalues[:rank]))


def _mean_projector(nodes: Sequence[NodeSummary]) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of (2.6), from the stacked bases: the p × p matrix itself is never needed."""
    vectors, singular, _ = np.linalg.svd(np.hstack([node.basis for node in nodes]), full_matrices=False)
    return singular**2 / len(nodes), oriented(vectors)


def _completed(nodes: Sequence[NodeSummary], rank: int) -> Sequence[NodeSummary]:
    """A node knows nothing of a row that it never saw. That row of its basis follows the pooled one."""

    def complete(node: NodeSummary, pooled: np.ndarray) -> NodeSummary:
        if node.unseen is None:
            return node
        fitted = pooled @ np.linalg.lstsq(pooled[~node.unseen], node.basis[~node.unseen])[0]
        # The nearest orthonormal basis keeps the axes that the node's scores refer to.
        left, _, right = np.linalg.svd(
            np.where(node.unseen[:, None], fitted, node.basis), full_matrices=False
        )
        return node._replace(basis=left @ right)

    if all(node.unseen is None for node in nodes):
        return nodes
    completed, pooled = nodes, _mean_projector(nodes)[1][:, :rank]
    for _ in range(MOST_ROUNDS):
        completed = [complete(node, pooled) for node in nodes]
        before, pooled = pooled, _mean_projector(completed)[1][:, :rank]
        if np.abs(pooled - before @ (before.T @ pooled)).max() < 1e-8:
            break
    return completed
