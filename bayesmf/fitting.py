"""The way from the inputs to a record: a start, an engine's draws, and the last corrections."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bayesmf.core.parameters import State
from bayesmf.data.messages import warn
from bayesmf.inference.gibbs.engine import run_gibbs
from bayesmf.inference.limits import check_memory
from bayesmf.inference.mode import run_em
from bayesmf.inference.nuts import run_nuts
from bayesmf.inference.prior_draws import draw_prior
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.inference.start.guesses import first_guesses
from bayesmf.inference.start.search import anchored
from bayesmf.inference.start.warm import hints_from
from bayesmf.inference.svi import run_svi
from bayesmf.models.inputs import Inputs
from bayesmf.results.convergence import diagnostics_of
from bayesmf.results.diagnostics import RHAT_LIMIT, effective_sizes, forecast_rhat
from bayesmf.results.modes import stacked
from bayesmf.results.prediction import Prediction
from bayesmf.results.record import Record
from bayesmf.results.scenarios import Scenario, forecast_from
from bayesmf.results.variables import is_reserved
from bayesmf.runtime.threads import one_blas_thread
from bayesmf.terms.intercept import level_unobserved

# Each takes first guesses, a problem, settings and whether to show progress.
ENGINES: dict[str, Callable[..., Posterior]] = {
    "gibbs": run_gibbs,
    "nuts": run_nuts,
    "svi": run_svi,
    "em": run_em,
}


def run(
    inputs: Inputs, settings: Settings, init: Any, progress: bool, periods: int | None = None, **options: Any
) -> Record:
    """``init`` is None, a `LastDraw` or an estimate. The record keeps only the first ``periods``.

    ``options`` go to the engine.
    """
    for dim in filter(is_reserved, inputs.y.dims):
        raise ValueError(
            f"Results use the name {dim!r} themselves. Rename that dimension: y.rename({dim}=...)."
        )
    problem, periods = inputs.padded_problem, periods or len(inputs.y)
    about = inputs.model, inputs.y[:periods], inputs.exog[:periods]
    choices = inputs.rank_selection, inputs.notes, settings
    latest: dict[str, Any] = {}

    def record_of(posterior: Posterior) -> Record:
        """The same record for the same posterior, so that its diagnostics are worked out once."""
        if latest.get("posterior") is not posterior:
            anchor = replace(inputs.anchor, directions=posterior.directions)
            draws = _finished(posterior.draws.cut(slice(periods)), inputs, settings)
            record = Record(*about, anchor, *choices, posterior._replace(draws=draws))
            latest.update(posterior=posterior, record=record)
        return latest["record"]

    if settings.method == "gibbs":
        options["effective_sizes"] = lambda posterior: effective_sizes(diagnostics_of(record_of(posterior)))
    # One BLAS thread makes a seed give the same draws on any number of cores.
    with jax.enable_x64(True), one_blas_thread():
        guesses = list(first_guesses(inputs.model, problem, hints_from(init, inputs)))
        check_memory(guesses[0], problem, settings)
        return stacked(record_of(ENGINES[settings.method](guesses, problem, settings, progress, **options)))


def forecast_by_sampling(record: Record, scenario: Scenario, progress: bool) -> Prediction:
    """A conditional forecast from new chains, under the fit's own prior."""
    moved = run(scenario, record.settings._replace(method="gibbs"), record.last_draw(), progress)
    if (rhat := forecast_rhat(diagnostics_of(moved))) > RHAT_LIMIT:
        warn(
            f"The given cells move the parameters, and the chains that follow them disagree on the forecasts (R-hat "
            f"{rhat:.2f}). Fit with more draws and warmup, or give a scenario that the model finds likelier."
        )
    return forecast_from(scenario, moved.stacked_draws, record.settings.seed)


def sample_prior(inputs: Inputs, settings: Settings) -> Posterior:
    """Draws of the prior, anchored at the first spectral guess."""
    problem = anchored(next(first_guesses(inputs.model, inputs.problem)), inputs.problem).problem
    draws = _finished(draw_prior(problem, settings.draws, settings.seed), inputs, settings)
    return Posterior(draws, 1, problem.prior.directions, {}, {})


def _finished(draws: State, inputs: Inputs, settings: Settings) -> State:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise FloatingPointError(
            f'method="{settings.method}" reached values that are not finite. Look for extreme values in the '
            "data, or try lower ranks."
        )
    unobserved = (
        inputs.anchor.scaling.unobserved & np.isnan(inputs.y.to_numpy()).all(0) & inputs.model.intercept
    )
    return level_unobserved(draws, unobserved, inputs.problem.regressors[: inputs.anchor.regressors.periods])
