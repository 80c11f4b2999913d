"""Split-and-conquer PCA (Jiang, Li and Gao, Algorithm 1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_choice, check_client
from bayesmf.data.checks import MAX_CELLS, describe_size
from bayesmf.data.types import PanelLike
from bayesmf.estimators import nodes
from bayesmf.estimators.allocation import DISTANCES, Allocation, Groups, allocate, even_runs, orders
from bayesmf.estimators.centre import centre_loadings, centre_rank, node_bases
from bayesmf.estimators.checks import check_alpha, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled, scales_of
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.misfit import check_fit
from bayesmf.estimators.moments import BasesAndFactors
from bayesmf.estimators.node_data import InProcess, Part, Runner
from bayesmf.estimators.preparation import Prepared, standardise
from bayesmf.estimators.splits import score_splits

if TYPE_CHECKING:
    from distributed import Client
else:  # Dask is optional, and slow to import
    Client = object

T = TypeVar("T")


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
    """An `Estimate`, with the nodes that estimated the row loadings and the column loadings.

    With `splits="auto"`, `split_scores` has the out-of-sample R² of every pair of splits.
    """

    row_nodes: tuple[Node, ...] = ()
    col_nodes: tuple[Node, ...] = ()
    split_scores: pd.DataFrame | None = None


def distributed_pca(
    y: PanelLike,
    ranks: tuple[int, int] | None = None,
    splits: tuple[int, int] | str | None = None,
    *,
    allocation: Allocation = "order",
    local: str = "alpha_pca",
    alpha: float = 0,
    standard_errors: bool = False,
    centre: bool = False,
    scale: bool = False,
    client: Client | None = None,
) -> DistributedEstimate:
    """Estimate a matrix factor model piece by piece, and pool the results (Jiang, Li and Gao).

    Each piece is called a node. Nodes that hold a group of columns estimate the row loadings, and nodes that hold a
    group of rows estimate the column loadings. The factors may be stationary or have unit roots.

    The result is a `bayesmf.estimators.Estimate` with three more attributes. ``row_nodes`` and ``col_nodes`` list the
    nodes behind the row and the column loadings, each with the labels that it held (``members``), its own
    ``loadings`` and its ``rank``. ``split_scores`` is the table of R² behind ``splits="auto"``, and otherwise None.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. With a ``client``, it may also be a Dask array, or a
        DataArray that is opened lazily from Zarr or NetCDF.
    ranks
        The numbers of row factors and of column factors, as a pair. With None, eigenvalue ratios choose them.
    splits
        The number of groups of rows and the number of groups of columns, as a pair. None means five of each, or as
        many as the panel allows. ``"auto"`` tries up to five of each, and takes the pair with the best out-of-sample
        R² on the last 15% of the periods.
    allocation
        How the groups are formed. ``"order"`` cuts each side into even runs. ``"variance"`` first sorts it by
        variance, and ``"euclidean"``, ``"manhattan"`` and ``"autocorrelation"`` by a clustering under that distance.
        A pair of sequences names the group of each row and of each column, and replaces ``splits``.
    local
        The estimator that the nodes use, ``"alpha_pca"`` or ``"projected"``.
    alpha
        The extra weight of the mean, as in `bayesmf.estimators.alpha_pca`.
    standard_errors
        Whether to add standard errors of the loadings, which need stationary factors.
    centre
        Whether to remove each series' mean first. The result's signal and forecasts add it back.
    scale
        Whether to divide the rows and the columns by their typical sizes first. The result is in the units of ``y``.
    client
        A Dask ``Client``, whose workers then read and reduce the panel. The result is the same, but its ``factors``
        and ``signal()`` are lazy. A client cannot be combined with ``centre``, ``scale``, ``splits="auto"``, or the
        allocations ``"euclidean"`` and ``"manhattan"``.

    Examples
    --------
    >>> y = bmf.simulate((100, 20, 15), factors=(2, 2), trends=None).y
    >>> estimate = bmf.estimators.distributed_pca(y, (2, 2), splits=(4, 3))
    >>> [len(node.members) for node in estimate.row_nodes]
    [5, 5, 5]
    """
    check_client(client)
    check_choice("local", local, ("alpha_pca", "projected"))
    check_alpha(alpha)
    if isinstance(splits, str):
        check_choice("splits", splits, ("auto",))
        if not isinstance(allocation, str):
            raise ValueError(
                'splits="auto" has nothing to choose when allocation names the groups. Leave it out.'
            )
    if client is not None:
        _check_for_cluster(splits, allocation, centre or scale)
    runner = _runner(y, client)
    panel = runner.panel
    if ranks is not None:
        ranks = check_ranks("ranks", ranks, panel.shape)
    data = Prepared(panel, None)
    if client is None:
        data = standardise(panel, ranks, centre, scale)
        runner = InProcess(panel.copy(deep=False, data=data.values))

    def choose_ranks(groups: list[Groups]) -> tuple[tuple[int, int], tuple[Sequence[object], ...]]:
        found = _by_side(runner.on_nodes(partial(nodes.node_rank, alpha=alpha), _parts(groups)), groups)
        return (runner.at_centre(centre_rank, found[0]), runner.at_centre(centre_rank, found[1])), found

    chosen = scores = None
    if isinstance(splits, str) and isinstance(allocation, str):
        # Higher ranks always score better, so all the splits are compared at the ranks of the usual ones.
        ranks = ranks or choose_ranks(allocate(runner, None, allocation))[0]
        order = orders(runner, allocation)
        scores = score_splits(data.values, order, ranks, alpha, local == "projected")
        groups = list(map(even_runs, order, scores.stack().idxmax()))
    else:
        groups = allocate(runner, splits, allocation)
    if ranks is None:
        ranks, chosen = choose_ranks(groups)
    parts = _parts(groups)
    if standard_errors:
        runner.check_scores(parts, ranks)
    step = partial(nodes.node_loadings, alpha=alpha, project=local == "projected", scores=standard_errors)
    own, other = [ranks[part.side] for part in parts], [ranks[1 - part.side] for part in parts]
    found = _by_side(runner.on_nodes(step, parts, own, other), groups)
    (row, row_errors), (col, col_errors) = (
        runner.at_centre(centre_loadings, found[side], ranks[side]) for side in (0, 1)
    )
    factors = runner.factors(nodes.node_factors, _by_side(parts, groups)[0], row, col)
    errors = None if row_errors is None or col_errors is None else (row_errors, col_errors)
    block = BasesAndFactors((row, col), factors)
    if client is None:  # on a cluster it would cost another pass over the panel
        check_fit("distributed_pca", data, [block])
    estimate = labelled("distributed_pca", data, block, errors=errors)

    def report(side: int) -> tuple[Node, ...]:
        labels = panel.indexes[panel.dims[2 - side]]
        bases = runner.at_centre(node_bases, found[side])
        suggested = bases if chosen is None else runner.at_centre(node_bases, chosen[side])
        units = scales_of(estimate)[side][:, None]
        return tuple(
            Node(labels[members], basis * np.sqrt(len(basis)) * units, first.shape[1])
            for members, basis, first in zip(groups[1 - side], bases, suggested, strict=True)
        )

    return DistributedEstimate(
        **vars(estimate), row_nodes=report(0), col_nodes=report(1), split_scores=scores
    )


def _parts(groups: list[Groups]) -> list[Part]:
    return [Part(side, members) for side in (0, 1) for members in groups[1 - side]]


def _by_side(per_part: Sequence[T], groups: list[Groups]) -> tuple[Sequence[T], Sequence[T]]:
    return per_part[: len(groups[1])], per_part[len(groups[1]) :]


def _check_for_cluster(splits: object, allocation: Allocation, standardised: bool) -> None:
    if standardised:
        need, remedy = "centre and scale need", "Subtract the means from y and divide it by its units, lazily"
    elif isinstance(splits, str):
        need, remedy = 'splits="auto" needs', "Give splits as a pair"
    elif isinstance(allocation, str) and allocation in DISTANCES:
        need, remedy = f"allocation={allocation!r} needs", 'Use "variance" or "autocorrelation"'
    else:
        return
    raise ValueError(f"{need} the whole panel in one process. {remedy}, or leave out client.")


def _runner(y: Any, client: Client | None) -> Runner:
    if client is not None:
        from bayesmf.estimators.cluster import OnCluster  # Dask is optional

        return OnCluster(y, client)
    if getattr(y, "ndim", None) == 3 and math.prod(y.shape) > MAX_CELLS:
        raise ValueError(
            f"y holds {describe_size(y.shape)}, past the limit of {MAX_CELLS:,} cells in one process. "
            "Pass client=, a dask.distributed.Client, to have it read in pieces."
        )
    return InProcess(checked_panel(y))
