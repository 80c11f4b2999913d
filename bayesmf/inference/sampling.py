"""The Gibbs engine: a pilot run that tells an easy posterior from a hard one, then the draws."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from bayesmf.inference import chains, em, gibbs, start
from bayesmf.inference.cluster import on_cluster
from bayesmf.inference.collapsed import affordable_moves
from bayesmf.inference.engines import Posterior, Settings
from bayesmf.inference.gibbs import Data, State
from bayesmf.inference.runtime import Progress, in_threads, progress_bar
from bayesmf.inference.states import take
from bayesmf.models.problem import Problem

# The pilot is the first half of the warmup, and is judged on its own second half.
FEWEST_PILOT_DRAWS = 20
SCORED_DRAWS = 10
# Under a hard posterior a draw takes several sweeps, as many as fit a budget of work.
MOST_THIN = 3
THINNING_BUDGET = 5e6
LAG_COST = 3  # a sweep's work on a cell for each noise lag, where that for each state is 1
# Chains leave the best pilot at this share of their first dispersion.
RESTART_STRENGTH = 0.4


class Length(NamedTuple):
    warmup: int
    draws: int
    thin: int


def run_gibbs(
    guesses: list[State],
    problem: Problem,
    settings: Settings,
    progress: bool,
    gap_shape: tuple[int, ...] = (0, 0),
    client: Any = None,
) -> Posterior:
    """Fits with one ``gap_shape``, no smaller than that of their own gaps, share their compiled code."""
    example = start.anchored(start.with_robust_terms(guesses[0], problem), problem)
    prepare = partial(gibbs.prepare, gap_shape=gap_shape)
    rngs, judged = np.random.default_rng(settings.seed).spawn(settings.chains), settings.warmup // 4
    report: dict[str, Any] = {"thin": settings.thin or 1}
    total = settings.chains * (settings.warmup + settings.draws)
    with progress_bar("Starting", total, progress) as bar, ThreadPoolExecutor(1) as background:
        # The sampler needs only shapes, so it compiles while EM compiles and runs.
        if client is None:
            background.submit(chains.compile_sampler, example.state, prepare(example.problem))
        begin = start.find_start(guesses, problem)
        background.shutdown()
        bar.restart("Sampling")

        data, states = prepare(begin.problem, moves=0), [start.disperse(begin, rng) for rng in rngs]
        if judged < FEWEST_PILOT_DRAWS:
            judged = 0
        else:
            pilot, states = _run(states, data, rngs, Length(judged, judged, 1), bar, client)
            # Chains that forget in a few sweeps stay below this, over thousands of scalars.
            if (rhat := _largest_rhat(pilot, settings.chains)) > 1 + 16 / judged:
                scores = _log_densities(pilot, begin.problem, settings.chains)
                begin = start.anchored(
                    states[int(np.argmax(scores))], begin.problem, problem.prior.directions
                )
                data = prepare(begin.problem, affordable_moves(begin.state.path.shape[1]))
                states = [start.disperse(begin, rng, RESTART_STRENGTH) for rng in rngs]
                work = problem.y.size * (LAG_COST * (problem.noise_lags + 1) + begin.state.path.shape[1])
                thin = int(np.clip(THINNING_BUDGET // work, 1, MOST_THIN))
                report = {"thin": settings.thin or thin, "pilot_rhat": rhat, "pilot_log_density": scores}
            del pilot
        length = Length(settings.warmup - 2 * judged, settings.draws, report["thin"])
        kept, _ = _run(states, data, rngs, length, bar, client)
    return Posterior(kept, settings.chains, begin.problem.prior.directions, {}, report)


def _run(
    states: list[State],
    data: Data,
    rngs: list[np.random.Generator],
    length: Length,
    bar: Progress,
    client: Any,
) -> tuple[State, list[State]]:
    """The draws, chain after chain, and each chain's last state. The generators move on."""
    (warmup, draws, thin), count = length, len(states)
    kept = chains.empty_draws(chains.without_weights(states[0]), count * draws)
    parts = [take(kept, slice(chain * draws, (chain + 1) * draws)) for chain in range(count)]

    def run(chain: int) -> State:
        return chains.run_chain(states[chain], data, rngs[chain], parts[chain], warmup, thin, bar)

    if client is None:
        return kept, in_threads(run, range(count), bar)
    tasks = [partial(_whole_chain, state, data, rng, length) for state, rng in zip(states, rngs, strict=True)]
    last = list(states)
    for chain, (own, state, rng) in on_cluster(client, tasks, "chain"):
        jax.tree.map(np.copyto, parts[chain], own)
        last[chain], rngs[chain] = state, rng
        bar.advance(warmup + draws)
    return kept, last


def _whole_chain(
    state: State, data: Data, rng: np.random.Generator, length: Length
) -> tuple[State, State, np.random.Generator]:
    kept, rng = chains.empty_draws(chains.without_weights(state), length.draws), deepcopy(rng)
    return kept, chains.run_chain(state, data, rng, kept, length.warmup, length.thin), rng


def _largest_rhat(draws: State, count: int) -> float:
    largest = 1.0
    for leaf in jax.tree.leaves(draws):
        by_chain = leaf.reshape(count, len(leaf) // count, leaf[0].size)
        moving = by_chain[..., np.ptp(by_chain, axis=(0, 1)) > 1e-9]
        largest = max(largest, split_gelman_rubin(moving).max(initial=1.0))
    return float(largest)


def _log_densities(draws: State, problem: Problem, count: int) -> np.ndarray:
    """Each chain's mean log density, by the measure that chose the start."""
    quick, parameters = start.quick_problem(problem), draws.parameters._replace(tails=None, volatility=None)
    which = np.arange(count * SCORED_DRAWS) * len(draws.path) // (count * SCORED_DRAWS)
    scores = in_threads(lambda draw: float(em.step(take(parameters, draw), quick)[1]), which)
    return np.nan_to_num(scores, nan=-np.inf).reshape(count, -1).mean(1)
