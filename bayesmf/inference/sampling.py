"""The Gibbs engine: a pilot run that tells an easy posterior from a hard one, then the draws."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from bayesmf.inference import chains, em, gibbs, start
from bayesmf.inference.collapsed import affordable_moves
from bayesmf.inference.engines import Posterior, Settings
from bayesmf.inference.gibbs import Data, State
from bayesmf.inference.runtime import Progress, in_threads, progress_bar
from bayesmf.inference.states import take
from bayesmf.models.problem import Problem

# The pilot is the first half of the warmup, and is judged on its own second half.
FEWEST_PILOT_DRAWS = 20
SCORED_DRAWS = 10
# Under a hard posterior a draw takes several sweeps, as many as fit a budget of cells × lags.
MOST_THIN = 3
THINNING_BUDGET = 3e5
# Chains leave the best pilot at this share of their first dispersion.
RESTART_STRENGTH = 0.4


def run_gibbs(
    guesses: list[State], problem: Problem, settings: Settings, progress: bool, gap_capacity: int = 0
) -> Posterior:
    """Fits with one ``gap_capacity``, at least their number of gaps, share their compiled code."""
    example = start.anchored(start.with_robust_terms(guesses[0], problem), problem)
    prepare = partial(gibbs.prepare, gap_capacity=gap_capacity)
    rngs, judged = np.random.default_rng(settings.seed).spawn(settings.chains), settings.warmup // 4
    report: dict[str, Any] = {"thin": settings.thin or 1}
    total = settings.chains * (settings.warmup + settings.draws)
    with progress_bar("Starting", total, progress) as bar, ThreadPoolExecutor(1) as background:
        # The sampler needs only shapes, so it compiles while EM compiles and runs.
        compiling = background.submit(chains.compile_sampler, example.state, prepare(example.problem))
        begin = start.find_start(guesses, problem)
        compiling.result()
        bar.restart("Sampling")

        data, states = prepare(begin.problem, moves=0), [start.disperse(begin, rng) for rng in rngs]
        if judged < FEWEST_PILOT_DRAWS:
            judged = 0
        else:
            pilot, states = _run(states, data, rngs, judged, judged, 1, bar)
            # Chains that forget in a few sweeps stay below this, over thousands of scalars.
            if (rhat := _largest_rhat(pilot, settings.chains)) > 1 + 16 / judged:
                scores = _log_densities(pilot, begin.problem, settings.chains)
                begin = start.anchored(
                    states[int(np.argmax(scores))], begin.problem, problem.prior.directions
                )
                data = prepare(begin.problem, affordable_moves(begin.state.path.shape[1]))
                states = [start.disperse(begin, rng, RESTART_STRENGTH) for rng in rngs]
                thin = int(
                    np.clip(THINNING_BUDGET // (problem.y.size * (problem.noise_lags + 1)), 1, MOST_THIN)
                )
                report = {"thin": settings.thin or thin, "pilot_rhat": rhat, "pilot_log_density": scores}
            del pilot
        kept, _ = _run(states, data, rngs, settings.warmup - 2 * judged, settings.draws, report["thin"], bar)
    return Posterior(kept, settings.chains, begin.problem.prior.directions, {}, report)


def _run(
    states: list[State],
    data: Data,
    rngs: list[np.random.Generator],
    warmup: int,
    draws: int,
    thin: int,
    bar: Progress,
) -> tuple[State, list[State]]:
    """The draws, chain after chain, and each chain's last state."""
    kept = chains.empty_draws(chains.without_weights(states[0]), len(states) * draws)

    def run(chain: int) -> State:
        own = take(kept, slice(chain * draws, (chain + 1) * draws))
        return chains.run_chain(states[chain], data, rngs[chain], own, warmup, thin, bar)

    return kept, in_threads(run, range(len(states)), bar)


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
