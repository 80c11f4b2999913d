"""The spectral estimators on the innovations, beside the posterior's factors."""

import warnings

import numpy as np
import pandas as pd

from bayesmf.models.plan import Draws
from bayesmf.results import comparison
from bayesmf.results.innovations.variables import informed_labels
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import evenly_spaced

# Those that need no autocorrelation, of which innovations have little.
ESTIMATORS = "alpha_pca", "projected", "distributed_pca"


@comparison.compare_estimators.register
def _compare_estimators(record: InnovationsRecord) -> pd.DataFrame:
    plan, rng = record.plan, np.random.default_rng(record.settings.seed)
    draws = record.draws.some(evenly_spaced(comparison.REPLICATES, len(record.draws.path)))
    estimators = comparison.suitable({"factors": plan.ranks}, record.y.shape)
    seen, loadings = ~plan.absent[:, None], draws.correlations.loadings(plan.ranks)
    sides = zip(draws.correlations, plan.ranks, informed_labels(record), strict=True)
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

    signals = loadings @ draws.path
    truths = list(zip(row, col, map(as_panel, signals), strict=True))
    mean = _mean_axes(row), _mean_axes(col), as_panel(signals.mean(0))
    usual = list(map(distances, _replicates(rng, draws, plan.ranks, signals), truths))
    spread = np.mean([comparison.distances_between(truth, mean) for truth in truths], 0)
    return comparison.verdicts(distances(record.innovations(draws).mean(0), mean), usual, {"factors": spread})


def _mean_axes(loadings: np.ndarray) -> np.ndarray:
    """A mean that does not depend on the axes' signs or order."""
    return np.linalg.svd(np.hstack(list(loadings)), full_matrices=False)[0][:, : loadings.shape[2]]


def _replicates(
    rng: np.random.Generator, draws: Draws, ranks: tuple[int, int], signals: np.ndarray
) -> np.ndarray:
    noise = draws.correlations.colour(rng.standard_normal(signals.shape))
    return (
        signals
        + noise
        - draws.correlations.loadings(ranks) @ (draws.correlations.projection(ranks).mT @ noise)
    )
