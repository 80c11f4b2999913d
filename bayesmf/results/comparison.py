"""The posterior beside the frequentist estimators."""

import warnings
from collections.abc import Callable
from functools import singledispatch

import numpy as np
import pandas as pd

from bayesmf import estimators
from bayesmf.auto.rough_fit import least_squares
from bayesmf.estimators import Estimate, subspace_distance
from bayesmf.models.parameters import State, state_slices
from bayesmf.models.problem import Problem
from bayesmf.models.specification import Ranks
from bayesmf.models.system import signal_of, system_of, whole_window
from bayesmf.results.record import Record
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.statespace.linalg import by_series, kron

# The posterior is taken from so many draws, and an estimator's usual distance from so many simulated panels.
DRAWS, REPLICATES = 200, 20
# An estimate conflicts with the fit if it is so many standard deviations, in logs, beyond its usual distance, and
# that far from the posterior in any case.
STANDARD_DEVIATIONS = 3.5
NOTICEABLE = 0.05
# Beyond this distance the two share less than half, which is no agreement however noisy the estimator is.
FAR = 0.5**0.5

Estimator = Callable[[np.ndarray], dict[str, Estimate]]
# By estimator and block: of the row loadings, the column loadings and the signal.
Distances = dict[tuple[str, str], np.ndarray]


@singledispatch
def compare_estimators(record: Record) -> pd.DataFrame:
    thinned = record.thinned(DRAWS)
    problem, some = record.problem, thinned.draws_without_spikes
    ranks = {name: block.ranks for name, block in some.parameters.blocks.items()}
    chosen = suitable(ranks, record.y.shape)
    if not chosen:
        raise ValueError("The model has no trends or factors that an estimator could check.")
    observed, shape, slices = problem.pattern.observed, record.y.shape, state_slices(some.parameters.blocks)

    def detrended(values: np.ndarray) -> np.ndarray:
        """The papers' models have no per-series terms."""
        values = np.where(observed, by_series(values), 0.0)
        residuals = values - problem.regressors @ least_squares(problem.regressors, values, observed)
        return np.where(observed, residuals, np.nan).reshape(shape)

    def truth(name: str, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A block's loadings and signal, averaged over these draws."""
        row, col = (side.loadings[which] for side in some.parameters.blocks[name])
        signal = np.tensordot(some.path[which][..., slices[name]], kron(row, col), ([0, 2], [0, 2])) / len(
            which
        )
        return row.mean(0), col.mean(0), detrended(signal.reshape(shape))

    def distances(values: np.ndarray, which: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
        values, truths = detrended(values), {name: truth(name, which) for name in slices}
        # A row or column of constant series is absent from the fit, and the estimators need it filled.
        absent = np.isnan(values).all(0)
        values[:, absent.all(0) | absent.all(1, keepdims=True)] = 0.0
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = {
                (label, name): part for label, run in chosen.items() for name, part in run(values).items()
            }
        return {
            key: distances_between(
                (part.row_loadings, part.col_loadings, detrended(part.signal().to_numpy())), truths[key[1]]
            )
            for key, part in found.items()
        }

    everything = np.arange(len(some.path))
    actual, usual = distances(problem.y.reshape(shape), everything), []
    picked = evenly_spaced(REPLICATES, len(everything))[:, None]
    for draw in picked:
        panel = _replicate(
            take(thinned.draws, draw), problem, np.random.default_rng([record.settings.seed, *draw])
        )
        usual.append(distances(panel, draw))
    means = {name: truth(name, everything) for name in slices}
    spreads = {
        name: np.mean([distances_between(truth(name, draw), means[name]) for draw in picked], 0)
        for name in slices
    }
    return verdicts(actual, usual, spreads)


def verdicts(actual: Distances, usual: list[Distances], spreads: dict[str, np.ndarray]) -> pd.DataFrame:
    """From the distances on the data, those on simulated panels, and each block's spread in the posterior."""
    lines = {}
    for (label, name), own in actual.items():
        logs = np.log(np.maximum([replicate[label, name] for replicate in usual], 1e-12))
        limits = np.maximum(np.exp(logs.mean(0) + STANDARD_DEVIATIONS * logs.std(0)), NOTICEABLE)
        for k, part in enumerate(("row loadings", "col loadings", "signal")):
            limit = min(limits[k], FAR)
            verdict = "conflict" if own[k] > limits[k] else "undetermined" if own[k] > limit else "agreement"
            expected = np.exp(logs[:, k].mean())
            lines[label, name, part] = own[k], spreads[name][k], expected, own[k] > limit, limit, verdict
    columns = ["distance", "posterior_spread", "expected_distance", "disagrees", "limit", "verdict"]
    index = pd.MultiIndex.from_tuples(lines, names=["estimator", "block", "part"])
    return pd.DataFrame(list(lines.values()), index, columns)


def _replicate(draw: State, problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """With each aggregate's mean in all its periods, as the estimators see the data."""
    window, aggregates = whole_window(problem), problem.pattern.aggregates
    system = system_of(draw.parameters, window).with_weights(rng)
    panel = (signal_of(draw, window) + system.values(system.shocks(rng.standard_normal)))[0].T
    return (panel if aggregates is None else aggregates.means(panel)).reshape(problem.shape)


def distances_between(own: tuple, reference: tuple) -> np.ndarray:
    difference = np.sqrt(np.nansum((own[2] - reference[2]) ** 2) / np.nansum(reference[2] ** 2))
    return np.array(
        [subspace_distance(own[0], reference[0]), subspace_distance(own[1], reference[1]), difference]
    )


def suitable(ranks: dict[str, Ranks], shape: tuple[int, ...]) -> dict[str, Estimator]:
    """Principal components would take white shocks for factors, and trends would swamp factors."""
    trends, factors = ranks.get("trends"), ranks.get("factors")

    def anti_projection(values: np.ndarray) -> dict[str, Estimate]:
        assert trends is not None
        estimate = estimators.anti_projection(values, trends, factors if trends != shape[1:] else None)
        return {"trends": estimate.trend} | (
            {} if estimate.stationary is None else {"factors": estimate.stationary}
        )

    def single(function: Callable[..., Estimate], **options: object) -> Estimator:
        name = "trends" if trends else "factors"
        return lambda values: {name: function(values, ranks[name], **options)}

    chosen: dict[str, Estimator] = {"anti_projection": anti_projection} if trends else {}
    if (own := trends or factors) and not (trends and factors) and (trends or "shocks" not in ranks):
        splits = tuple(max(1, min(5, size // (2 * rank))) for size, rank in zip(shape[1:], own, strict=True))
        chosen |= {name: single(getattr(estimators, name)) for name in ("alpha_pca", "projected")}
        chosen["distributed_pca"] = single(estimators.distributed_pca, splits=splits)
    if factors and not trends:
        chosen |= {
            name: single(getattr(estimators, name)) for name in ("autocovariance", "two_way_transformed")
        }
    return chosen
