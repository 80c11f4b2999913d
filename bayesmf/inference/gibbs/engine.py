"""The Gibbs engine: a pilot run that tells an easy posterior from a hard one, the draws, and more sweeps if need be."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference.gibbs import chains, pilot, sweep, thinning
from bayesmf.inference.gibbs.chains import Length
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.inference.start.dispersion import disperse
from bayesmf.inference.start.guesses import with_scales
from bayesmf.inference.start.rivals import was_missed
from bayesmf.inference.start.search import anchored, start_and_rival
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import result_of


def run_gibbs(
    guesses: list[State],
    problem: Problem,
    settings: Settings,
    progress: bool,
    effective_sizes: Callable[[Posterior], tuple[pd.Series, pd.Series]],
    gap_shape: tuple[int, ...] = (0, 0),
    client: Any = None,
) -> Posterior:
    """``effective_sizes`` gives those of the forecasts, and of all else.

    Fits with one ``gap_shape``, no smaller than that of their own gaps, share their compiled code.
    """
    example = anchored(with_scales(guesses[0], problem), problem)
    prepare, size = partial(sweep.prepare, gap_shape=gap_shape), example.state.path.shape[1]
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    thin: float = settings.thin or 1
    report: dict[str, Any] = {}
    total = settings.chains * (settings.warmup + settings.draws)
    with progress_bar("Starting", total, progress) as bar:
        # The sampler needs only shapes, so it compiles while EM compiles and runs. Workers compile their own.
        compiling = (
            None
            if client is not None
            else chains.compile_sampler.start(example.state, prepare(example.problem))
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

        most, count = settings.thin or thinning.affordable(problem, size, settings.draws), len(kept.path)
        while True:
            posterior = Posterior(kept, settings.chains, begin.problem.prior.directions, {}, report)
            if thin >= most:
                break
            wanted = thinning.wanted(thin, most, *(sizes / count for sizes in effective_sizes(posterior)))
            if wanted == thin:
                break
            length, thin = Length(0, round(settings.draws * (1 - thin / wanted)), wanted), wanted
            bar.restart("Sampling on", settings.chains * length.draws)
            kept, states = chains.run_chains(states, prepare(begin.problem), rngs, length, bar, client, kept)
    report["thin"] = thin if thin % 1 else int(thin)
    if rival is not None and was_missed(rival, kept.parameters.blocks, count):
        report["missed_mode"] = True
    return posterior
