"""The Gibbs engine: a pilot run that tells an easy posterior from a hard one, then the draws."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference.gibbs import chains, pilot, sweep
from bayesmf.inference.gibbs.chains import Length
from bayesmf.inference.gibbs.collapsed import affordable_moves
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.inference.start.dispersion import disperse
from bayesmf.inference.start.guesses import with_scales
from bayesmf.inference.start.search import anchored, find_start
from bayesmf.runtime.progress import progress_bar


def run_gibbs(
    guesses: list[State],
    problem: Problem,
    settings: Settings,
    progress: bool,
    gap_shape: tuple[int, ...] = (0, 0),
    client: Any = None,
) -> Posterior:
    """Fits with one ``gap_shape``, no smaller than that of their own gaps, share their compiled code."""
    example = anchored(with_scales(guesses[0], problem), problem)
    prepare, size = partial(sweep.prepare, gap_shape=gap_shape), example.state.path.shape[1]
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    report: dict[str, Any] = {"thin": settings.thin or 1}
    total = settings.chains * (settings.warmup + settings.draws)
    with progress_bar("Starting", total, progress) as bar, ThreadPoolExecutor(1) as background:
        # The sampler needs only shapes, so it compiles while EM compiles and runs. Workers compile their own.
        compiling = (
            None
            if client is not None
            else background.submit(chains.compile_sampler, example.state, prepare(example.problem))
        )
        begin = find_start(guesses, problem)
        if compiling is not None:
            compiling.result()
        bar.restart("Sampling")

        data, states = prepare(begin.problem, moves=0), [disperse(begin, rng) for rng in rngs]
        if judged := pilot.judged_draws(settings.warmup):
            trial, states = chains.run_chains(states, data, rngs, Length(judged, judged, 1), bar, client)
            if pilot.is_hard(rhat := pilot.largest_rhat(trial, settings.chains), judged):
                scores = pilot.log_densities(trial, begin.problem, settings.chains)
                begin = anchored(states[int(np.argmax(scores))], begin.problem, problem.prior.directions)
                data = prepare(begin.problem, affordable_moves(size))
                states = [disperse(begin, rng, pilot.RESTART_STRENGTH) for rng in rngs]
                thin = settings.thin or pilot.affordable_thin(problem, size)
                report = {"thin": thin, "pilot_rhat": rhat, "pilot_log_density": scores}
            del trial
        length = Length(settings.warmup - 2 * judged, settings.draws, report["thin"])
        kept, _ = chains.run_chains(states, data, rngs, length, bar, client)
    return Posterior(kept, settings.chains, begin.problem.prior.directions, {}, report)
