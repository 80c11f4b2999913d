"""Stacking of chains that sit in different modes (Yao, Vehtari and Gelman 2022).

How many chains reach a mode depends on where they start, and says nothing of its mass. So the chains are grouped
by mode, and the modes get the weights whose mixture predicts best.
"""

from collections.abc import Iterable

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.special import softmax

from bayesmf.inference.levels.one_step import one_step_ahead
from bayesmf.models.parameters import Parameters
from bayesmf.models.problem import Problem
from bayesmf.runtime.batches import evenly_spaced, take

# Two chains are apart if their means of some scalar differ by so many standard deviations, which is about what
# takes R-hat past its limit, and by so many Monte Carlo errors, which chance does not reach among thousands.
STANDARD_DEVIATIONS, STANDARD_ERRORS = 0.7, 6.0
# Below this effective sample size a chain may be only slow, and its Monte Carlo error is not to be trusted.
LEAST_ESS = 25
# A mode is scored on so many draws, each of which costs a pass of the filter.
SCORED_DRAWS = 100
TOLERANCE, MOST_ITERATIONS = 1e-9, 10_000


def group_chains(variables: Iterable[np.ndarray], chains: int) -> np.ndarray:
    """Each chain's mode, numbered in order of appearance, from variables (chain, draw, …).

    No two chains of a mode are apart.
    """
    first, second = np.triu_indices(chains, 1)
    separation = np.zeros(len(first))
    for values in variables:
        values = values.reshape(*values.shape[:2], -1)
        means, variances = values.mean(1), values.var(1)
        gaps = np.abs(means[first] - means[second])
        wide = gaps > STANDARD_DEVIATIONS * np.sqrt((variances[first] + variances[second]) / 2)
        # Effective sizes are dear, so only the scalars that could matter get them.
        if (chosen := wide.any(0) & (variances > 0).all(0)).any():
            sizes = np.array([effective_sample_size(own[None]) for own in values[..., chosen]])
            errors = np.where(sizes >= LEAST_ESS, variances[:, chosen] / sizes, np.inf)
            scores = (wide * gaps)[:, chosen] / np.sqrt(errors[first] + errors[second])
            separation = np.maximum(separation, scores.max(1))
    if (separation <= STANDARD_ERRORS).all():
        return np.zeros(chains, int)
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import, and seldom needed

    labels = fcluster(linkage(separation, "complete"), STANDARD_ERRORS, "distance").tolist()
    order = list(dict.fromkeys(labels))
    return np.array([order.index(label) for label in labels])


def mode_densities(draws: Parameters, problem: Problem, modes: np.ndarray) -> np.ndarray:
    """(mode, period): the log density of a period given the earlier ones, under parameters that have not seen it.

    Importance sampling gives that as ``-log E exp(-l)``, where l is a draw's log density. A period holds too many
    cells for the ratios to have a variance, so l is taken to be normal, which leaves ``mean(l) - var(l) / 2``.
    """
    of_draw, densities = np.repeat(modes, len(draws.coefficients) // len(modes)), []
    for mode in range(modes.max() + 1):
        own = np.flatnonzero(of_draw == mode)
        which = own[evenly_spaced(min(SCORED_DRAWS, len(own)), len(own))]
        logs = one_step_ahead(take(draws, which), problem, False)
        densities.append(logs.mean(0) - logs.var(0) / 2)
    return np.array(densities)


def stacking_weights(log_densities: np.ndarray) -> np.ndarray:
    """The w on the simplex that maximises ``Σ_period log Σ_mode w p``, from ``log p`` as (mode, period). By EM.

    A Dirichlet prior with a sample size of one period makes the maximum unique, and shares a tie equally.
    """
    modes, periods = log_densities.shape
    weights = np.full(modes, 1 / modes)
    for _ in range(MOST_ITERATIONS):
        shares = softmax(log_densities + np.log(weights)[:, None], axis=0)
        last, weights = weights, (shares.sum(1) + 1 / modes) / (periods + 1)
        if np.abs(weights - last).max() < TOLERANCE:
            break
    return weights


def resampled_positions(modes: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Positions among ``count`` draws, as many again, in which each mode has its weight.

    They keep the order of the chains, so that an evenly spaced part of them has the weights too.
    """
    length, of_chain = count // len(modes), (weights / np.bincount(modes))[modes]
    counts = np.diff(np.rint(count * of_chain.cumsum()).astype(int), prepend=0)
    return np.concatenate([chain * length + evenly_spaced(own, length) for chain, own in enumerate(counts)])
