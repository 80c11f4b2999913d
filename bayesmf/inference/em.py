"""EM: the mode of the parameters, with the states integrated out, and draws of the states there.

Where a model is Gaussian given its parameters, the E-step is exact. Otherwise it is a draw of the states, and the mode
is the average of the last iterations, which is stochastic EM (Celeux and Diebolt 1985; Nielsen 2000).
"""

from collections.abc import Iterator
from itertools import islice

import jax
import numpy as np

from bayesmf.inference.scheme import Kept, Scheme, gains
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.runtime.parallel import Client
from bayesmf.runtime.progress import Progress

ROUND, MOST_ROUNDS = 60, 12


def run_em(scheme: Scheme, settings: Settings, bar: Progress, client: Client | None) -> Posterior:
    draws, objective, converged = scheme.mode(settings, bar)
    return Posterior(draws, 1, scheme.directions, {}, {"objective": objective, "converged": converged})


def averaged_climb(steps: Iterator[tuple[Kept, float]]) -> tuple[Kept, np.ndarray, bool]:
    """From parameters with their objective: the mean of the first round that gains nothing, and the trace."""
    trace, gaining = list[float](), True
    while gaining and len(trace) < ROUND * MOST_ROUNDS:
        mean = None
        for point, objective in islice(steps, ROUND):
            share = jax.tree.map(lambda leaf: leaf / ROUND, point)
            mean = share if mean is None else jax.tree.map(np.add, mean, share)
            trace.append(objective)
        gaining = len(trace) == ROUND or gains(*np.reshape(trace[-2 * ROUND :], (2, ROUND)))
    assert mean is not None
    return mean, np.array(trace), not gaining
