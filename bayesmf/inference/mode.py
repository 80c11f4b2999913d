"""The EM engine. NUTS and SVI start from its mode too."""

import jax
import numpy as np

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference import em
from bayesmf.inference.exact_paths import draw_paths_at
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.inference.start.search import Start, find_start

# EM stops when an iteration gains less than this in log density, far below what a draw differs by.
EM_TOLERANCE = 1e-3
EM_ITERATIONS = 500
# A run that reaches that limit still counts as converged if its last so many iterations gained this little.
LAST_ITERATIONS, NEGLIGIBLE_GAIN = 10, 0.1


def find_mode(guesses: list[State], problem: Problem) -> tuple[Start, np.ndarray]:
    """EM on the exact density, from the best start."""
    begin = find_start(guesses, problem)
    state, trace = em.climb(begin.state.parameters, begin.problem, EM_ITERATIONS, EM_TOLERANCE)
    return Start(state, begin.problem), trace


def run_em(guesses: list[State], problem: Problem, settings: Settings, progress: bool) -> Posterior:
    ((parameters, _), problem), trace = find_mode(guesses, problem)
    path = draw_paths_at(parameters, problem, settings.draws, np.random.default_rng(settings.seed))
    repeated = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (settings.draws, *leaf.shape)), parameters)
    report = {
        "objective": trace,
        "converged": bool(
            len(trace) < EM_ITERATIONS or trace[-1] - trace[-1 - LAST_ITERATIONS] < NEGLIGIBLE_GAIN
        ),
    }
    return Posterior(State(repeated, path), 1, problem.prior.directions, {}, report)
