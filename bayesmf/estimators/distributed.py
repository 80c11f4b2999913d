"""Split-and-conquer PCA (Jiang, Li and Gao, Algorithm 1)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_choice, check_client
from bayesmf.data.checks import MAX_CELLS, describe_size
from bayesmf.estimators import centre, nodes
from bayesmf.estimators.checks import check_alpha, check_pair, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.node_data import InProcess, Part, Runner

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
    splits: tuple[int, int] | None = None,
    *,
    allocation: str | tuple[Any, Any] = "order",
    local: str = "alpha_pca",
    alpha: float = 0,
    standard_errors: bool = False,
    client: Any = None,
) -> DistributedEstimate:
    """Estimate the row loadings on groups of columns, the column loadings on groups of rows, and pool them.

    The factors may be stationary or have unit roots.

    Args:
        y: The panel. With a `client`, also a Dask array, or a DataArray opened lazily from Zarr or NetCDF.
        ranks: The factors' ranks. With None each node chooses its own by eigenvalue ratios, and the
            centre chooses from what they send.
        splits: The number of groups of rows, and of columns. None: five of each, or as many as there are.
        allocation: "order" cuts each side into even runs, and "variance" first sorts it by variance.
            A pair of sequences names the group of each row and of each column, and replaces `splits`.
        local: The nodes' estimator, "alpha_pca" or "projected".
        alpha: The weight of the mean, as in `alpha_pca`.
        standard_errors: Whether to add HAC errors of the loadings, which need stationary factors.
        client: A `dask.distributed.Client`, whose workers then read and reduce the panel. The result is
            the same, but its `factors` and `signal()` are lazy.
    """
    check_client(client)
    check_choice("local", local, ("alpha_pca", "projected"))
    check_alpha(alpha)
    runner = _runner(y, client)
    panel = runner.panel
    if ranks is not None:
        ranks = check_ranks("ranks", ranks, panel.shape)
    groups = _allocate(runner, splits, allocation)
    parts = [Part(side, members) for side in (0, 1) for members in groups[1 - side]]

    def by_side(per_part: list[Any]) -> tuple[list[Any], list[Any]]:
        return per_part[: len(groups[1])], per_part[len(groups[1]) :]

    chosen = None
    if ranks is None:
        chosen = by_side(runner.on_nodes(partial(nodes.node_rank, alpha=alpha), parts))
        ranks = (
            runner.at_centre(centre.centre_rank, chosen[0]),
            runner.at_centre(centre.centre_rank, chosen[1]),
        )
    if standard_errors:
        runner.check_scores(parts, ranks)
    step = partial(nodes.node_loadings, alpha=alpha, project=local == "projected", scores=standard_errors)
    own, other = [ranks[part.side] for part in parts], [ranks[1 - part.side] for part in parts]
    found = by_side(runner.on_nodes(step, parts, own, other))
    (row, row_errors), (col, col_errors) = (
        runner.at_centre(centre.centre_loadings, found[side], ranks[side]) for side in (0, 1)
    )
    factors = runner.factors(nodes.node_factors, by_side(parts)[0], row, col)
    errors = (row_errors, col_errors) if standard_errors else None
    estimate = labelled("distributed_pca", panel, (row, col), factors, errors=errors)

    def report(side: int) -> tuple[Node, ...]:
        labels = panel.indexes[panel.dims[2 - side]]
        bases = runner.at_centre(centre.node_bases, found[side])
        suggested = bases if chosen is None else runner.at_centre(centre.node_bases, chosen[side])
        return tuple(
            Node(labels[members], basis * np.sqrt(len(basis)), first.shape[1])
            for members, basis, first in zip(groups[1 - side], bases, suggested, strict=True)
        )

    return DistributedEstimate(**vars(estimate), row_nodes=report(0), col_nodes=report(1))


def _runner(y: Any, client: Any) -> Runner:
    if client is not None:
        from bayesmf.estimators.cluster import OnCluster  # Dask is optional

        return OnCluster(y, client)
    if getattr(y, "ndim", None) == 3 and math.prod(y.shape) > MAX_CELLS:
        raise ValueError(
            f"y holds {describe_size(y.shape)}, past the limit of {MAX_CELLS:,} cells in one process. "
            "Pass client=, a dask.distributed.Client, to have it read in pieces."
        )
    return InProcess(checked_panel(y))


def _allocate(runner: Runner, splits: Any, allocation: Any) -> list[Groups]:
    """The positions in each group of rows, and in each group of columns."""
    sizes = runner.panel.shape[1:]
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
    splits = check_pair("splits", np.minimum(sizes, 5) if splits is None else splits, sizes)
    orders = [np.arange(size) for size in sizes]
    if allocation == "variance":
        orders = [np.argsort(-runner.by_row(nodes.row_spread, side), kind="stable") for side in (0, 1)]
    return [
        [np.sort(part) for part in np.array_split(order, count)]
        for order, count in zip(orders, splits, strict=True)
    ]
