"""The Gibbs engine: a pilot run that tells an easy posterior from a hard one, the draws, and more sweeps if need be."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.inference.levels import chains, pilot, sweep
from bayesmf.inference.levels.chains import Length
from bayesmf.inference.levels.guesses import with_scales
from bayesmf.inference.levels.search import anchored, disperse, start_and_rival, was_missed
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.parameters import State
from bayesmf.models.problem import Problem
from bayesmf.runtime.parallel import Client
from bayesmf.runtime.progress import Progress
from bayesmf.runtime.threads import result_of

# The effective sample size that is wanted, as a share of the draws: for forecasts, and for all else. The second
# keeps R-hat below its limit.
FORECAST_SHARE, OTHER_SHARE = 1 / 4, 1 / 40
# The smallest of many effective sizes is a noisy figure, and it is cheaper to overshoot than to judge twice.
MARGIN = 1.2
# Chains with fewer draws than this cannot be judged.
FEWEST_JUDGED = 100
# The sweeps must fit a budget that keeps a default fit to minutes.
MOST_THIN, BUDGET = 5, 5e6
# A sweep's work on a cell for each noise lag, where that for each state is 1.
LAG_COST = 3


def run_gibbs(
    guesses: list[State],
    problem: Problem,
    settings: Settings,
    bar: Progress,
    client: Client | None,
    effective_sizes: Callable[[Posterior], tuple[pd.Series, pd.Series]],
    gap_shape: tuple[int, ...] = (0, 0),
) -> Posterior:
    """``effective_sizes`` gives those of the forecasts, and of all else.

    Fits with one ``gap_shape``, no smaller than that of their own gaps, share their compiled code.
    """
    example = anchored(with_scales(guesses[0], problem), problem)
    prepare, size = partial(sweep.prepare, gap_shape=gap_shape), example.state.path.shape[1]
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    thin: float = settings.thin or 1
    report: dict[str, Any] = {}
    # The sampler needs only shapes, so it compiles while EM compiles and runs. Workers compile their own.
    compiling = (
        None if client is not None else chains.compile_sampler.start(example.state, prepare(example.problem))
    )
    # Only blocks have several modes. Without any, the warmup needs no better start than least squares.
    begin, rival = start_and_rival(guesses, problem) if size else (example, None)
    if compiling is not None:
        result_of(compiling)
    bar.restart("Sampling")

    data, states = prepare(begin.problem, hard=False), [disperse(begin, rng) for rng in rngs]
    if judged := pilot.judged_draws(settings.warmup):
        trial, states = chains.run_chains(states, data, rngs, Length(judged, judged, 1), bar, client)
        if pilot.is_hard(rhat := pilot.largest_rhat(trial, settings.chains), judged):
            scores = pilot.log_densities(trial, begin.problem, settings.chains) if size else None
            if scores is not None and pilot.has_stragglers(scores):
                best = states[int(np.argmax(scores.mean(1)))]
                begin = anchored(best, begin.problem, problem.prior.directions)
                states = [disperse(begin, rng, pilot.RESTART_STRENGTH) for rng in rngs]
                report |= {"pilot_rhat": rhat, "pilot_log_density": scores.mean(1)}
            elif size and not problem.prior.directions:
                begin, states = pilot.reanchored(trial, begin, states)
            data = prepare(begin.problem)
        del trial
    length = Length(settings.warmup - 2 * judged, settings.draws, thin)
    kept, states = chains.run_chains(states, data, rngs, length, bar, client)

    most, count = settings.thin or affordable(problem, size, settings.draws), len(kept.path)
    while True:
        posterior = Posterior(kept, settings.chains, begin.problem.prior.directions, {}, report)
        if thin >= most:
            break
        wanted = sweeps_wanted(thin, most, *(sizes / count for sizes in effective_sizes(posterior)))
        if wanted == thin:
            break
        length, thin = Length(0, round(settings.draws * (1 - thin / wanted)), wanted), wanted
        bar.restart("Sampling on", settings.chains * length.draws)
        kept, states = chains.run_chains(states, prepare(begin.problem), rngs, length, bar, client, kept)
    report["thin"] = thin if thin % 1 else int(thin)
    if rival is not None and was_missed(rival, kept.parameters.blocks, count):
        report["missed_mode"] = True
    return posterior


def affordable(problem: Problem, states: int, draws: int) -> int:
    work = problem.y.size * (LAG_COST * (problem.noise_lags + 1) + states)
    return int(min(max(BUDGET // work, 1), MOST_THIN)) if draws >= FEWEST_JUDGED else 1


def sweeps_wanted(thin: float, most: int, forecast_shares: pd.Series, other_shares: pd.Series) -> float:
    """From the effective sizes at ``thin``, as shares of the draws. It is ``thin`` if more sweeps are of no use."""
    forecasts, others = FORECAST_SHARE / forecast_shares.min(), OTHER_SHARE / other_shares.min()
    # Chains that sit in different modes would not meet within the budget. The fit warns of those.
    short = [factor for factor in (forecasts, others * (thin * others <= most)) if factor > 1]
    return min(math.ceil(10 * thin * MARGIN * max(short)) / 10, most) if short else thin
