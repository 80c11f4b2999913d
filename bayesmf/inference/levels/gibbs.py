"""The Gibbs engine: a pilot run that tells an easy posterior from a hard one, the draws, and more sweeps if need be."""

import math
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesmf.inference.levels import chains, pilot, sweep
from bayesmf.inference.levels.chains import Length
from bayesmf.inference.levels.guesses import with_scales
from bayesmf.inference.levels.search import anchored, disperse, start_and_rival, was_missed
from bayesmf.inference.settings import (
    DRAWS,
    FIRST_DRAWS,
    MOST_DRAW_BYTES,
    WARMUP,
    Posterior,
    Settings,
    check_memory,
)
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


class Judge(Protocol):
    def is_enough(self, settings: Settings, posterior: Posterior) -> bool:
        """Whether chains of an open length may stop."""

    def effective_sizes(self, settings: Settings, posterior: Posterior) -> tuple[pd.Series, pd.Series]:
        """Those of the forecasts, and of all else."""


def run_gibbs(
    guesses: list[State],
    problem: Problem,
    settings: Settings,
    bar: Progress,
    client: Client | None,
    judge: Judge,
    gap_shape: tuple[int, ...] = (0, 0),
) -> tuple[Settings, Posterior]:
    """With the settings that say what was done.

    Fits with one ``gap_shape``, no smaller than that of their own gaps, share their compiled code.
    """
    # An earlier fit's settings hold the counts that it came to.
    first = {"draws": FIRST_DRAWS, "warmup": WARMUP}
    settings = settings._replace(**{name: first[name] for name in settings.open_counts})  # type: ignore[arg-type]
    check_memory(each := chains.draw_bytes(guesses[0]), settings)
    example = anchored(with_scales(guesses[0], problem), problem)
    prepare, size = partial(sweep.prepare, gap_shape=gap_shape), example.state.path.shape[1]
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    thin: float = settings.thin or 1
    report: dict[str, Any] = {"thin": thin}
    # The sampler needs only shapes, so it compiles while EM compiles and runs. Workers compile their own.
    compiling = (
        None if client is not None else chains.compile_sampler.start(example.state, prepare(example.problem))
    )
    # Only blocks have several modes. Without any, the warmup needs no better start than least squares.
    begin, rival = start_and_rival(guesses, problem) if size else (example, None)
    if compiling is not None:
        result_of(compiling)
    bar.restart("Sampling", settings.chains * (settings.warmup + settings.draws))

    data, states, warmed = prepare(begin.problem, hard=False), [disperse(begin, rng) for rng in rngs], 0
    is_hard = False
    for length in pilot.rounds(settings):
        trial, states = chains.run_chains(states, data, rngs, length, bar, client)
        rhat, warmed = pilot.largest_rhat(trial, settings.chains), warmed + length.warmup + length.draws
        if not (is_hard := pilot.is_hard(rhat, length.draws)):
            break
    if is_hard:
        scores = pilot.log_densities(trial, begin.problem, settings.chains) if size else None
        if scores is not None and pilot.has_stragglers(scores):
            best = states[int(np.argmax(scores.mean(1)))]
            begin = anchored(best, begin.problem, problem.prior.directions)
            states = [disperse(begin, rng, pilot.RESTART_STRENGTH) for rng in rngs]
            report |= {"pilot_rhat": rhat, "pilot_log_density": scores.mean(1)}
        elif size and not problem.prior.directions:
            begin, states = pilot.reanchored(trial, begin, states)
        data = prepare(begin.problem)
    elif "warmup" in settings.open_counts:
        settings = settings._replace(warmup=warmed)
        bar.restart("Sampling", settings.chains * settings.draws)
    length = Length(settings.warmup - warmed, settings.draws, thin)
    kept, states = chains.run_chains(states, data, rngs, length, bar, client)

    is_open, room = "draws" in settings.open_counts, MOST_DRAW_BYTES / (each * settings.chains)
    while True:
        posterior = Posterior(kept, settings.chains, begin.problem.prior.directions, {}, report)
        if is_open and judge.is_enough(settings, posterior):
            break
        if is_open and 2 * settings.draws <= min(DRAWS, room):
            length, settings = Length(0, settings.draws, thin), settings._replace(draws=2 * settings.draws)
        else:
            if thin >= (most := settings.thin or affordable(problem, size, settings.draws)):
                break
            shares = (sizes / len(kept.path) for sizes in judge.effective_sizes(settings, posterior))
            if (wanted := sweeps_wanted(thin, most, *shares)) == thin:
                break
            wanted = min(wanted, 2 * thin) if is_open else wanted
            length, thin = Length(0, round(settings.draws * (1 - thin / wanted)), wanted), wanted
            data, report["thin"] = prepare(begin.problem), thin if thin % 1 else int(thin)
        bar.restart("Sampling on", settings.chains * length.draws)
        kept, states = chains.run_chains(states, data, rngs, length, bar, client, kept, settings.draws)
    if rival is not None and was_missed(rival, kept.parameters.blocks, len(kept.path)):
        report["missed_mode"] = True
    return settings, posterior


def affordable(problem: Problem, states: int, draws: int) -> int:
    work = problem.y.size * (LAG_COST * (problem.noise_lags + 1) + states)
    return int(min(max(BUDGET // work, 1), MOST_THIN)) if draws >= FEWEST_JUDGED else 1


def sweeps_wanted(thin: float, most: int, forecast_shares: pd.Series, other_shares: pd.Series) -> float:
    """From the effective sizes at ``thin``, as shares of the draws. It is ``thin`` if more sweeps are of no use."""
    forecasts, others = FORECAST_SHARE / forecast_shares.min(), OTHER_SHARE / other_shares.min()
    # Chains that sit in different modes would not meet within the budget. The fit warns of those.
    short = [factor for factor in (forecasts, others * (thin * others <= most)) if factor > 1]
    return min(math.ceil(10 * thin * MARGIN * max(short)) / 10, most) if short else thin
