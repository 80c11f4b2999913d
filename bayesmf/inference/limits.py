"""Refusing, before anything compiles, a run that would take too much memory."""

import jax
import numpy as np

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference.settings import Settings

MOST_DRAW_BYTES = 2e9
MOST_BAND_BYTES = 2e9


def check_memory(example: State, problem: Problem, settings: Settings) -> None:
    count = settings.draws * (1 if settings.method == "em" else settings.chains)
    each = sum(np.size(leaf) for leaf in jax.tree.leaves(example.kept()))
    if 8 * count * each > MOST_DRAW_BYTES:
        raise ValueError(
            f"{count:,} draws of {each:,} numbers would take {8e-9 * count * each:.1f} GB, past the limit of "
            f"{MOST_DRAW_BYTES / 1e9:g} GB. Keep draws × chains below {int(MOST_DRAW_BYTES / 8 / each):,}."
        )
    if settings.method != "gibbs":
        check_reach(problem, example.path.shape[1], f'method="{settings.method}"')


def check_reach(problem: Problem, state_size: int, what: str) -> None:
    """Integrating gaps out widens the band to the longest stretch that they break up."""
    (periods, series), reach = problem.y.shape, problem.pattern.reach
    needed = (
        8 * periods * ((reach + 1) * (4 * series + 12 * state_size**2) + 3 * series * problem.noise_lags**2)
    )
    if reach > problem.noise_lags and needed > MOST_BAND_BYTES:
        raise ValueError(
            f"{what} integrates the gaps out, and with noise_lags={problem.noise_lags} they link periods {reach} "
            f"apart. That would take {needed / 1e9:.1f} GB, past the limit of {MOST_BAND_BYTES / 1e9:g} GB. "
            'Use method="gibbs", or fewer noise_lags.'
        )
