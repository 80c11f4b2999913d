"""The way from the inputs to a record: a start, an engine's draws, and the last corrections."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from bayesmf.auto.resolve import resolve
from bayesmf.core.parameters import State
from bayesmf.core.specification import Specification
from bayesmf.data.messages import warn
from bayesmf.estimators import Estimate, TrendEstimate
from bayesmf.inference.cut.engine import axes_of, run_cut
from bayesmf.inference.gibbs.engine import run_gibbs
from bayesmf.inference.joint_nuts import run_joint
from bayesmf.inference.limits import check_memory
from bayesmf.inference.mode import run_em
from bayesmf.inference.nuts import run_nuts
from bayesmf.inference.prior_draws import draw_prior
from bayesmf.inference.settings import Posterior, Settings, check_engine
from bayesmf.inference.start.guesses import first_guesses
from bayesmf.inference.start.search import anchored
from bayesmf.inference.start.warm import LastDraw, hints_from
from bayesmf.inference.svi import run_svi
from bayesmf.models.inputs import Inputs
from bayesmf.models.plan import plan_of
from bayesmf.results import innovations
from bayesmf.results.convergence import diagnostics_of
from bayesmf.results.diagnostics import RHAT_LIMIT, effective_sizes, forecast_rhat
from bayesmf.results.innovations.record import InnovationsRecord
from bayesmf.results.model_checks import predictive_groups
from bayesmf.results.modes import stacked
from bayesmf.results.prediction import Prediction
from bayesmf.results.record import Record
from bayesmf.results.scenarios import Scenario, forecast_from
from bayesmf.results.variables import is_reserved, loadings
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
    check_engine(inputs.model, settings)
    if inputs.model.factors_in == "innovations":
        own = replace(inputs, y=inputs.y[:periods], exog=inputs.exog[:periods])
        return _run_innovations(own, settings, init, progress, options.get("client"))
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


def _run_innovations(
    inputs: Inputs, settings: Settings, init: Any, progress: bool, client: Any
) -> InnovationsRecord:
    """The chains forget their start within a few sweeps, so ``init`` is only checked."""
    if not isinstance(init, LastDraw | Estimate | TrendEstimate | None):
        hints_from(init, inputs)
    plan, engine = plan_of(inputs), run_cut if settings.cut else run_joint
    with jax.enable_x64(True), one_blas_thread():
        posterior = engine(plan, axes_of(inputs.anchor), settings, progress, client)
    _check_finite(posterior.draws, settings)
    anchor = replace(inputs.anchor, directions=posterior.directions)
    about = inputs.model, inputs.y, inputs.exog, anchor, inputs.rank_selection, inputs.notes
    record = InnovationsRecord(*about, settings, posterior)
    vars(record)["plan"] = plan  # with all that it has worked out
    return record


def innovations_record(record: Record) -> InnovationsRecord:
    """The record itself; or, if its factors are in the levels, a short fit of what its trends leave."""
    if isinstance(record, InnovationsRecord):
        return record
    measurement, model = record.anchor.scaling.measurement, record.model
    values = record.y.copy(data=measurement.forward(record.y))
    if "trends" in model.ranks and len(model.ranks) > 1:
        trends = loadings(record, "trends", None)
        row, path, col = (
            own.mean(("chain", "draw")).to_numpy() for own in (trends.row, trends.path, trends.col)
        )
        values -= row @ path @ col.T
    asked = Specification(factors_in="innovations", season=model.season)
    inputs = resolve(asked, values, record.exog if record.exog.size else None, None, "gibbs")
    return _run_innovations(inputs, Settings("gibbs", 200, 100, 2, record.settings.seed), None, False, None)


def forecast_by_sampling(record: Record, scenario: Scenario, progress: bool) -> Prediction:
    """A conditional forecast from new chains, under the fit's own prior."""
    moved = run(scenario, record.settings._replace(method="gibbs"), record.last_draw(), progress)
    if (rhat := forecast_rhat(diagnostics_of(moved))) > RHAT_LIMIT:
        warn(
            f"The given cells move the parameters, and the chains that follow them disagree on the forecasts (R-hat "
            f"{rhat:.2f}). Fit with more draws and warmup, or give a scenario that the model finds likelier."
        )
    return forecast_from(scenario, moved.stacked_draws, record.settings.seed)


def prior_groups(inputs: Inputs, settings: Settings) -> dict[str, xr.Dataset]:
    """Draws of the prior, and a panel from each. Level blocks are anchored at the first spectral guess."""
    if inputs.model.factors_in == "innovations":
        return innovations.checks.prior_groups(inputs, settings)
    problem = anchored(next(first_guesses(inputs.model, inputs.problem)), inputs.problem).problem
    draws = _finished(draw_prior(problem, settings.draws, settings.seed), inputs, settings)
    return predictive_groups(
        "prior", inputs, Posterior(draws, 1, problem.prior.directions, {}, {}), settings.seed
    )


def _check_finite(draws: Any, settings: Settings) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise FloatingPointError(
            f'method="{settings.method}" reached values that are not finite. Look for extreme values in the '
            "data, or try lower ranks."
        )


def _finished(draws: State, inputs: Inputs, settings: Settings) -> State:
    _check_finite(draws, settings)
    unobserved = (
        inputs.anchor.scaling.unobserved & np.isnan(inputs.y.to_numpy()).all(0) & inputs.model.intercept
    )
    return level_unobserved(draws, unobserved, inputs.problem.regressors[: inputs.anchor.regressors.periods])
