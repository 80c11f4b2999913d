"""Which rows and columns each node of distributed PCA holds (Jiang, Li and Gao, §2.5)."""

import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.checks import check_pair
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.moments import flip, unfold
from bayesmf.estimators.node_data import Runner

# The name of a rule, or the name of each row's group and of each column's.
Allocation = str | tuple[npt.ArrayLike, npt.ArrayLike]
Groups = list[np.ndarray]

# SciPy's names for the distances. These compare whole rows, so they need the panel in one process.
DISTANCES = {"euclidean": "euclidean", "manhattan": "cityblock"}
RULES = ("order", "variance", *DISTANCES, "autocorrelation")
USUAL_SPLITS = 5
# The paper leaves the number of autocorrelations open.
_LAGS = 10


def allocate(runner: Runner, splits: object, allocation: Allocation) -> list[Groups]:
    """The positions in each group of rows, and in each group of columns."""
    sizes = runner.panel.shape[1:]
    if not isinstance(allocation, str):
        names = [np.asarray(side) for side in allocation] if np.iterable(allocation) else []
        if [side.shape for side in names] != [(size,) for size in sizes]:
            raise ValueError(
                f"allocation must be one of {', '.join(map(repr, RULES))}, or a pair of sequences that name "
                f"the groups of the {sizes[0]} rows and of the {sizes[1]} columns."
            )
        codes = [pd.factorize(side, use_na_sentinel=False)[0] for side in names]
        return [[np.flatnonzero(side == code) for code in range(side.max() + 1)] for side in codes]
    splits = check_pair("splits", np.minimum(sizes, USUAL_SPLITS) if splits is None else splits, sizes)
    return [even_runs(order, count) for order, count in zip(orders(runner, allocation), splits, strict=True)]


def orders(runner: Runner, rule: str) -> list[np.ndarray]:
    """The rows, and the columns, in an order that puts like ones side by side."""
    check_choice("allocation", rule, RULES)
    if rule == "order":
        return [np.arange(size) for size in runner.panel.shape[1:]]
    if rule == "variance":
        return [np.argsort(-runner.by_row(row_spread, side), kind="stable") for side in (0, 1)]
    if rule == "autocorrelation":
        return [_tree_order(runner.by_row(row_autocorrelations, side), "euclidean") for side in (0, 1)]
    values = fill_gaps(runner.panel.values, (0, 0))
    return [_tree_order(unfold(side), DISTANCES[rule]) for side in (values, flip(values))]


def even_runs(order: np.ndarray, count: int) -> Groups:
    return [np.sort(part) for part in np.array_split(order, count)]


def row_spread(values: np.ndarray) -> np.ndarray:
    """For each row, the Frobenius norm of its covariance matrix: the key of the allocation by variance."""

    def spread(row: np.ndarray) -> float:
        periods, cols = row.shape
        centred = _centred(row)
        gram = centred @ centred.T if periods < cols else centred.T @ centred
        return np.linalg.norm(gram) * cols / max(np.sum(~np.isnan(row)), 1)

    return np.array([spread(row) for row in values.swapaxes(0, 1)])


def row_autocorrelations(values: np.ndarray) -> np.ndarray:
    """For each row, its series' mean autocorrelation at each of the first lags."""

    def profile(row: np.ndarray) -> list[float]:
        centred, seen = _centred(row), 1.0 * ~np.isnan(row)
        variances = np.sum(centred**2, axis=0) / np.maximum(seen.sum(axis=0), 1)
        standard, seen = centred / np.sqrt(np.where(variances > 0, variances, 1)), seen * (variances > 0)
        return [
            np.sum(standard[lag:] * standard[:-lag]) / max(np.sum(seen[lag:] * seen[:-lag]), 1)
            for lag in range(1, min(_LAGS, len(row) // 2) + 1)
        ]

    return np.array([profile(row) for row in values.swapaxes(0, 1)])


def _centred(row: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(row)
    return np.where(seen, row - np.nansum(row, axis=0) / np.maximum(seen.sum(axis=0), 1), 0)


def _tree_order(points: np.ndarray, metric: str) -> np.ndarray:
    """The leaves of the average-linkage tree. Its own clusters could leave a node too few series for the factors."""
    if len(points) == 1:
        return np.zeros(1, int)
    distances = scipy.spatial.distance.pdist(points, metric)
    return scipy.cluster.hierarchy.leaves_list(scipy.cluster.hierarchy.linkage(distances, "average"))
