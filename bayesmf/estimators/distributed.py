"""Split-and-conquer PCA (Jiang, Li and Gao, Algorithm 1)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.estimators import nodes
from bayesmf.estimators.checks import check_alpha, check_choice, check_pair, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.moments import flip

Groups = list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Node:
    """What one node found for one side.

    `members` labels the part of the other side that it held. `loadings` is its own estimate, on the
    scale of the global one, and `rank` the rank that it chose, or was given.
    """

    members: pd.Index
    loadings: np.ndarray
    rank: int


@dataclass(frozen=True, eq=False, repr=False)
class DistributedEstimate(Estimate):
    """An `Estimate`, with the nodes that estimated the row loadings and the column loadings."""

    row_nodes: tuple[Node, ...] = ()
    col_nodes: tuple[Node, ...] = ()


def distributed_pca(
    y: Any,
    ranks: tuple[int, int] | None = None,
    splits: tuple[int, int] = (5, 5),
    *,
    allocation: str | tuple[Any, Any] = "order",
    local: str = "alpha_pca",
    alpha: float = 0,
    standard_errors: bool = False,
) -> DistributedEstimate:
    """Estimate the row loadings on groups of columns, the column loadings on groups of rows, and pool them.

    The factors may be stationary or have unit roots.

    Args:
        y: The panel.
        ranks: The factors' ranks. With None each node chooses its own by eigenvalue ratios, and the
            centre chooses from what they send.
        splits: The number of groups of rows, and of columns.
        allocation: "order" cuts each side into even runs, and "variance" first sorts it by variance.
            A pair of sequences names the group of each row and of each column, and replaces `splits`.
        local: The nodes' estimator, "alpha_pca" or "projected".
        alpha: The weight of the mean, as in `alpha_pca`.
        standard_errors: Whether to add HAC errors of the loadings, which need stationary factors.
    """
    panel = checked_panel(y)
    check_choice("local", local, ("alpha_pca", "projected"))
    check_alpha(alpha)
    if ranks is not None:
        ranks = check_ranks("ranks", ranks, panel.shape)
    sides = panel.values, flip(panel.values)
    groups = _allocate(panel, splits, allocation)

    def blocks(side: int) -> Iterator[np.ndarray]:
        return (sides[side][:, :, _as_slice(members)] for members in groups[1 - side])

    chosen = None
    if ranks is None:
        chosen = [[nodes.node_rank(block, alpha) for block in blocks(side)] for side in (0, 1)]
        ranks = nodes.centre_rank(chosen[0]), nodes.centre_rank(chosen[1])
    found = [
        [
            nodes.node_loadings(block, pair, alpha, local == "projected", standard_errors)
            for block in blocks(side)
        ]
        for side, pair in enumerate((ranks, ranks[::-1]))
    ]
    (row, row_errors), (col, col_errors) = (
        nodes.centre_loadings(found[side], ranks[side]) for side in (0, 1)
    )
    terms = (
        nodes.node_factors(block, row, col[part]) for block, part in zip(blocks(0), groups[1], strict=True)
    )
    errors = None if row_errors is None or col_errors is None else (row_errors, col_errors)
    estimate = labelled("distributed_pca", panel, (row, col), np.asarray(sum(terms)), errors=errors)

    def report(side: int) -> tuple[Node, ...]:
        labels = panel.indexes[panel.dims[2 - side]]
        return tuple(
            Node(labels[members], node.basis * np.sqrt(len(node.basis)), own.basis.shape[1])
            for members, node, own in zip(groups[1 - side], found[side], (chosen or found)[side], strict=True)
        )

    return DistributedEstimate(**vars(estimate), row_nodes=report(0), col_nodes=report(1))


def _allocate(panel: xr.DataArray, splits: Any, allocation: Any) -> list[Groups]:
    """The positions in each group of rows, and in each group of columns."""
    sizes = panel.shape[1:]
    if not isinstance(allocation, str):
        names = [np.asarray(side) for side in allocation] if np.iterable(allocation) else []
        if [side.shape for side in names] != [(size,) for size in sizes]:
            raise ValueError(
                f"allocation must be 'order', 'variance', or a pair of sequences that name the groups "
                f"of the {sizes[0]} rows and of the {sizes[1]} columns."
            )
        codes = [pd.factorize(side, use_na_sentinel=False)[0] for side in names]
        return [[np.flatnonzero(side == code) for code in range(side.max() + 1)] for side in codes]
    check_choice("allocation", allocation, ("order", "variance"))
    splits = check_pair("splits", splits, sizes)
    orders = [np.arange(size) for size in sizes]
    if allocation == "variance":
        orders = [
            np.argsort(-nodes.node_spread(side), kind="stable") for side in (panel.values, flip(panel.values))
        ]
    return [
        [np.sort(part) for part in np.array_split(order, count)]
        for order, count in zip(orders, splits, strict=True)
    ]


def _as_slice(members: np.ndarray) -> slice | np.ndarray:
    """A run of neighbours as a slice, which needs no copy."""
    return slice(members[0], members[-1] + 1) if members[-1] - members[0] < len(members) else members
