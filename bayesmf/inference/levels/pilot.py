"""Telling an easy posterior from a hard one, by the first half of the warmup."""

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy.linalg import subspace_angles

from bayesmf.inference.levels import em
from bayesmf.inference.levels.chains import Length
from bayesmf.inference.levels.search import Start, anchored, quick_problem
from bayesmf.inference.settings import Settings
from bayesmf.models.parameters import State
from bayesmf.models.problem import Problem
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.runtime.threads import in_threads

# The pilot is judged on its own second half, which is this share of the warmup.
JUDGED_SHARE = 1 / 4
# R-hat from fewer draws than this is too noisy to act on.
FEWEST_PILOT_DRAWS = 20
# A warmup of open length is first judged on so many draws, after as many sweeps.
EARLY_DRAWS = 50
# Chains that forget in a few sweeps keep R-hat below 1 + this / draws, even as the largest of thousands.
EASY_EXCESS = 16
# A scalar whose range is smaller than this is fixed by a constraint, and has no R-hat.
LEAST_RANGE = 1e-9
# A chain's log density is averaged over so many draws, each of which costs an EM iteration.
SCORED_DRAWS = 10
# A mode is clearly lesser if its log density is lower by so many of its standard deviations within a chain.
LESSER_BY = 4.0
# Chains leave the best pilot at this share of their first dispersion: still several posterior standard
# deviations, but seldom far enough to fall back into a lesser mode.
RESTART_STRENGTH = 0.4
# Loadings within this angle of their anchor, in radians, have their length fixed by it to within a tenth.
STRAYED_ANGLE = np.pi / 8


def rounds(settings: Settings) -> list[Length]:
    """The pilot's, each of which is judged on its draws. The first that finds the posterior easy is the last."""
    judged = int(settings.warmup * JUDGED_SHARE)
    if "warmup" in settings.open_counts:
        return [Length(EARLY_DRAWS, EARLY_DRAWS, 1), Length(judged - 2 * EARLY_DRAWS, judged, 1)]
    return [Length(judged, judged, 1)] if judged >= FEWEST_PILOT_DRAWS else []


def is_hard(rhat: float, judged: int) -> bool:
    return rhat > 1 + EASY_EXCESS / judged


def largest_rhat(draws: State, count: int) -> float:
    largest = 1.0
    # Neither more moves nor a restart could help a component that has no bearing on the others.
    for leaf in jax.tree.leaves((draws.parameters.before_the_cut(), draws.path)):
        by_chain = leaf.reshape(count, len(leaf) // count, leaf[0].size)
        moving = by_chain[..., np.ptp(by_chain, axis=(0, 1)) > LEAST_RANGE]
        largest = max(largest, split_gelman_rubin(moving).max(initial=1.0))
    return float(largest)


def log_densities(draws: State, problem: Problem, count: int) -> np.ndarray:
    """(chain, draw): the log density of a few of each chain's draws, by the measure that chose the start."""
    quick, parameters = quick_problem(problem), draws.parameters.without_scales()
    which = evenly_spaced(count * SCORED_DRAWS, len(draws.path))
    scores = in_threads(lambda draw: float(em.step(take(parameters, draw), quick)[1]), which)
    return np.nan_to_num(scores, nan=-np.inf).reshape(count, -1)


def has_stragglers(scores: np.ndarray) -> bool:
    """Whether some chain sits in a clearly lesser mode. Chains in modes that tie are left there, for R-hat to show."""
    means = scores.mean(1)
    return not np.isfinite(means).all() or np.ptp(means) > LESSER_BY * np.median(scores.std(1))


def reanchored(draws: State, begin: Start, states: list[State]) -> tuple[Start, list[State]]:
    """Each chain where it is, under an anchor at the mean of the pilot's ``draws`` if that has strayed.

    EM sees no volatility, so the loadings may have left its anchor far behind. The constraint then hardly
    fixes their length, which trades slowly against the size of the path.
    """
    mean = jax.tree.map(lambda leaf: leaf.mean(0), draws)
    angles = [
        subspace_angles(block[axis].loadings, begin.problem.prior.directions[name][axis]).max()
        for name, block in mean.parameters.blocks.items()
        for axis in (0, 1)
    ]
    if max(angles) < STRAYED_ANGLE:
        return begin, states
    begin = anchored(mean, begin.problem)
    return begin, [anchored(state, begin.problem, begin.problem.prior.directions).state for state in states]
