"""The best of several short EM runs."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmf.core.anchor import Directions, align, own_directions
from bayesmf.core.parameters import Blocks, State
from bayesmf.core.problem import Problem
from bayesmf.inference import em
from bayesmf.inference.start import rivals
from bayesmf.inference.start.guesses import with_scales
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace import missing_pattern

# A round is so many EM iterations. It ends by moving the anchor to where the loadings have got, unless that is
# fixed, since an anchor far from the loadings slows EM.
ROUND = 12
# Enough rounds to tell the guesses' modes apart, and then to bring the best near its top.
TRIAL_ROUNDS, FINAL_ROUNDS = 2, 4
# If so many guesses, spectral and random, all reach the same height, the others are not tried.
FIRST_TRIALS = 8
# A round that converges in fewer iterations than this has nothing to gain from a new anchor.
SETTLED_WITHIN = ROUND / 2
# An iteration's gain in log density that is too small to go on for. It holds up to so many cells and grows in
# proportion beyond, as the density does.
TOLERANCE, TOLERANCE_CELLS = 0.05, 60_000
# The log density that a trial may still gain on the best one in the final rounds.
WITHIN_REACH = 15.0


class Start(NamedTuple):
    state: State
    problem: Problem  # with its directions


def anchored(state: State, problem: Problem, directions: dict[str, Directions] | None = None) -> Start:
    """The state under these directions, or else under its own."""
    with_data = np.flatnonzero(problem.pattern.observed.any(1))[-1] + 1
    directions = directions or own_directions(state.parameters.blocks, state.path[:with_data])
    blocks, path = align(state.parameters.blocks, state.path, directions)
    return Start(State(state.parameters._replace(blocks=blocks), path), problem.with_directions(directions))


def quick_problem(problem: Problem) -> Problem:
    """With no scale term, and noise that starts afresh after a gap: EM then costs little whatever the gaps."""
    problem = problem.without_aggregates()
    pattern = missing_pattern(problem.pattern.observed, problem.noise_lags, bridge=False)
    return problem.without_scales()._replace(pattern=pattern)


def find_start(guesses: list[State], problem: Problem) -> Start:
    """Run EM from each guess and carry on from the best. Directions that the problem has already are kept."""
    return start_and_rival(guesses, problem)[0]


def start_and_rival(guesses: list[State], problem: Problem) -> tuple[Start, Blocks | None]:
    """`find_start`, and the blocks of a distinct mode that is about as good, if there is one."""
    fixed = problem.prior.directions
    quick, tolerance = quick_problem(problem), TOLERANCE * max(1, problem.y.size / TOLERANCE_CELLS)

    def improve(state: State, rounds: int) -> tuple[float, State]:
        for _ in range(rounds):
            state, own = anchored(state, quick, fixed)
            state, trace = em.climb(state.parameters, own, ROUND, tolerance)
            if not np.isfinite(trace[-1]):
                return -np.inf, state
            if len(trace) < SETTLED_WITHIN:
                break
        return trace[-1], state

    trial = partial(improve, rounds=TRIAL_ROUNDS)
    trials = in_threads(trial, guesses[:FIRST_TRIALS])
    scores = [score for score, _ in trials]
    if not min(scores) > max(scores) - rivals.TIED_WITHIN:
        trials += in_threads(trial, guesses[FIRST_TRIALS:])
    objective, best = max(trials, key=lambda trial: trial[0])
    if len(guesses) > 1 and np.isfinite(objective):  # a single guess is the user's choice of a mode
        trials += in_threads(trial, rivals.challengers(best, quick))
    finalists = _finalists([trial for trial in trials if np.isfinite(trial[0])])
    finals = sorted(
        in_threads(lambda state: improve(state, FINAL_ROUNDS), finalists), key=lambda final: -final[0]
    )
    (objective, best), *others = finals or trials
    if not np.isfinite(objective):
        raise FloatingPointError(
            "EM found no finite starting point. Look for extreme values in the data, or try lower ranks."
        )
    tied = (state.parameters.blocks for score, state in others if score > objective - rivals.TIED_WITHIN)
    best = best if fixed else _unlinked(best, problem, quick)
    return anchored(with_scales(best, problem), problem, fixed), next(tied, None)


def _unlinked(state: State, problem: Problem, quick: Problem) -> State:
    """With zero loadings in the aggregated columns, which EM did not see.

    Its values for them are arbitrary, and the anchor would centre their prior on those.
    """
    seen, fitted = (own.pattern.observed.reshape(own.shape).any((0, 1)) for own in (problem, quick))
    blocks, kept = dict(state.parameters.blocks), (fitted | ~seen)[:, None]
    for name, block in blocks.items():
        if not kept.all() and np.linalg.matrix_rank(block.col.loadings * kept) == block.ranks[1]:
            blocks[name] = block._replace(col=block.col._replace(loadings=block.col.loadings * kept))
    return State(state.parameters._replace(blocks=blocks), state.path)


def _finalists(trials: list[tuple[float, State]]) -> list[State]:
    """The best, and the best of those that are distinct from it and could still draw level."""
    if not trials:
        return []
    (objective, best), *others = sorted(trials, key=lambda trial: -trial[0])
    for score, state in others if best.parameters.blocks else ():
        apart = rivals.angle(best.parameters.blocks, state.parameters.blocks) > rivals.DISTINCT_ANGLE
        if apart and score > objective - WITHIN_REACH:
            return [best, state]
    return [best]
