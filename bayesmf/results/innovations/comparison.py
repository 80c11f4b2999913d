"""The spectral estimators on the innovations, beside the posterior's factors.

Only the factors that stand out are compared. The model keeps the others too, but their loadings are all but random,
and their distances would drown those that matter.
"""

import warnings

import numpy as np
import pandas as pd

from bayesmf.models.plan import Draws
from bayesmf.results import comparison
from bayesmf.results.innovations.ranks import draw_ranks
from bayesmf.results.innovations.variables import informed_labels
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import evenly_spaced

# Those that need no autocorrelation, of which innovations have little.
ESTIMATORS = "alpha_pca", "projected", "distributed_pca"


@comparison.compare_estimators.register
def _compare_estimators(record: InnovationsRecord) -> pd.DataFrame:
    plan, rng = record.plan, np.random.default_rng(record.settings.seed)
    draws = record.draws.some(evenly_spaced(comparison.REPLICATES, len(record.draws.path)))
    innovations, (rows, cols) = record.innovations(draws), informed_labels(record)
    found = [draw_ranks(rng, own.reshape(*plan.shape, -1)[rows][:, cols]) for own in innovations]
    ranks = tuple(np.median(found, 0).astype(int).clip(1, plan.ranks).tolist())
    estimators, seen = comparison.suitable({"factors": ranks}, record.y.shape), ~plan.absent[:, None]
    sides = zip(draws.correlations, ranks, (rows, cols), strict=True)
    row, col = (side.loadings(rank) * informed[:, None] for side, rank, informed in sides)

    def as_panel(values: np.ndarray) -> np.ndarray:
        return (values * seen).T.reshape(-1, *plan.shape)

    def distances(innovations: np.ndarray, truth: tuple[np.ndarray, ...]) -> comparison.Distances:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = {name: estimators[name](as_panel(innovations))["factors"] for name in ESTIMATORS}
        return {
            (name, "factors"): comparison.distances_between(
                (own.row_loadings, own.col_loadings, own.signal().to_numpy()), truth
            )
            for name, own in found.items()
        }

    leading = draws.path.reshape(len(row), *plan.ranks, -1)[:, : ranks[0], : ranks[1]]
    signals = draws.correlations.loadings(ranks) @ leading.reshape(len(row), -1, leading.shape[3])
    truths = list(zip(row, col, map(as_panel, signals), strict=True))
    # The mean of the signals would shrink wherever the axes are uncertain, which no estimator's does.
    means = _mean_axes(row), _mean_axes(col)
    axes = np.kron(*means)
    mean = *means, as_panel(axes @ (axes.T @ innovations.mean(0)))
    usual = list(map(distances, _replicates(rng, draws, plan.ranks), truths))
    spread = np.mean([comparison.distances_between(truth, mean) for truth in truths], 0)
    table = comparison.verdicts(distances(innovations.mean(0), mean), usual, {"factors": spread})
    table.attrs["ranks"] = ranks
    return table


def _mean_axes(loadings: np.ndarray) -> np.ndarray:
    """A mean that does not depend on the axes' signs or order."""
    return np.linalg.svd(np.hstack(list(loadings)), full_matrices=False)[0][:, : loadings.shape[2]]


def _replicates(rng: np.random.Generator, draws: Draws, ranks: tuple[int, int]) -> np.ndarray:
    loadings = draws.correlations.loadings(ranks)
    signals = loadings @ draws.path
    noise = draws.correlations.colour(rng.standard_normal(signals.shape))
    return signals + noise - loadings @ (draws.correlations.projection(ranks).mT @ noise)
