"""Running an engine on a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmf.inference import chains, em, start, states
from bayesmf.inference.gibbs import State
from bayesmf.inference.start import Start
from bayesmf.models.anchor import Directions
from bayesmf.models.problem import Problem

EM_ITERATIONS = 500
EM_TOLERANCE = 1e-3
MOST_DRAW_BYTES = 2e9
MOST_BAND_BYTES = 2e9


class Settings(NamedTuple):
    method: str
    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int | None = None  # None: chosen from the warmup


class Posterior(NamedTuple):
    """Draws in scaled units, with one leading axis that lists chain after chain."""

    draws: State
    chains: int
    directions: dict[str, Directions]
    sample_stats: dict[str, np.ndarray]  # each (chain, draw)
    report: dict[str, Any]  # numbers and vectors that describe the run


Engine = Callable[..., Posterior]  # of first guesses, a problem, settings and whether to show progress


def check_memory(example: State, problem: Problem, settings: Settings) -> None:
    count = settings.draws * (1 if settings.method == "em" else settings.chains)
    each = sum(np.size(leaf) for leaf in jax.tree.leaves(chains.without_weights(example)))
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


def find_mode(guesses: list[State], problem: Problem) -> tuple[Start, np.ndarray]:
    """EM on the exact density, from the best start."""
    begin = start.find_start(guesses, problem)
    state, trace = em.climb(begin.state.parameters, begin.problem, EM_ITERATIONS, EM_TOLERANCE)
    return Start(state, begin.problem), trace


def run_em(guesses: list[State], problem: Problem, settings: Settings, progress: bool) -> Posterior:
    ((parameters, _), problem), trace = find_mode(guesses, problem)
    path = states.draw_paths_at(parameters, problem, settings.draws, np.random.default_rng(settings.seed))
    repeated = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (settings.draws, *leaf.shape)), parameters)
    report = {
        "objective": trace,
        "converged": bool(len(trace) < EM_ITERATIONS or trace[-1] - trace[-11] < 0.1),
    }
    return Posterior(State(repeated, path), 1, problem.prior.directions, {}, report)
