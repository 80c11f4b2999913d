"""The way from the inputs to a record: a start, an engine's draws, and the last corrections."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.auto.resolve import resolve
from bayesmf.data.messages import warn
from bayesmf.inference.em import run_em
from bayesmf.inference.innovations import gibbs, svi
from bayesmf.inference.innovations.joint import JointScheme
from bayesmf.inference.innovations.scheme import InnovationsScheme, axes_of
from bayesmf.inference.levels.chains import draw_bytes
from bayesmf.inference.levels.gibbs import run_gibbs
from bayesmf.inference.levels.guesses import first_guesses
from bayesmf.inference.levels.scheme import LevelsScheme
from bayesmf.inference.levels.search import anchored
from bayesmf.inference.levels.warm import Init, correlations_from, hints_from
from bayesmf.inference.nuts import run_nuts
from bayesmf.inference.settings import WARMUP, Posterior, Settings, check_cut, check_memory, check_reach
from bayesmf.inference.svi import run_svi
from bayesmf.models.components.hyperpriors import check_laws
from bayesmf.models.components.intercept import level_unobserved
from bayesmf.models.density import draw_prior
from bayesmf.models.inputs import Inputs
from bayesmf.models.parameters import State
from bayesmf.models.plan import plan_of
from bayesmf.models.specification import Specification, or_lower_ranks
from bayesmf.results import innovations
from bayesmf.results.convergence import diagnostics_of, has_settled
from bayesmf.results.diagnostics import RHAT_LIMIT, effective_sizes, forecast_rhat
from bayesmf.results.model_checks import predictive_groups
from bayesmf.results.modes import stacked
from bayesmf.results.prediction import Prediction
from bayesmf.results.record import InnovationsRecord, Record, of_its_kind
from bayesmf.results.scenarios import Scenario, forecast_from
from bayesmf.results.variables import is_reserved, loadings
from bayesmf.runtime.parallel import Client
from bayesmf.runtime.progress import Progress, progress_bar
from bayesmf.runtime.threads import one_blas_thread

# The Gibbs sweeps are the models' own. The other engines are written once, for any `Scheme`.
ENGINES = {"nuts": run_nuts, "svi": run_svi, "em": run_em}


def run(
    inputs: Inputs,
    settings: Settings,
    init: Init,
    progress: bool,
    client: Client | None = None,
    periods: int | None = None,
    gap_shape: tuple[int, ...] = (0, 0),
) -> Record:
    """The record keeps only the first ``periods``. Fits in the levels with one ``gap_shape`` share compiled code."""
    settings = _with_an_engine(settings)
    check_dims(inputs.y)
    check_priors(inputs, settings.method)
    check_cut(inputs.model, settings)
    kept = replace(inputs, y=inputs.y[:periods], exog=inputs.exog[:periods])
    total = (
        settings.chains * (settings.warmup + settings.draws) if settings.method in ("gibbs", "nuts") else None
    )
    # One BLAS thread makes a seed give the same draws on any number of cores.
    with jax.enable_x64(True), one_blas_thread(), progress_bar("Starting", total, progress) as bar:
        if inputs.model.factors_in == "innovations":
            return _in_innovations(kept, settings, init, bar, client)
        problem = inputs.padded_problem
        guesses = list(first_guesses(inputs.model, problem, hints_from(init, inputs)))

        def record_of(settings: Settings, posterior: Posterior) -> Record:
            draws = _levelled(posterior.draws.cut(slice(periods or len(inputs.y))), inputs)
            return finished_record(kept, settings, posterior._replace(draws=draws))

        if settings.method == "gibbs":
            judge = _Judge(record_of)
            return stacked(
                judge.record(*run_gibbs(guesses, problem, settings, bar, client, judge, gap_shape))
            )
        check_memory(draw_bytes(guesses[0]), settings)
        check_reach(problem, guesses[0].path.shape[1], f'method="{settings.method}"')
        return record_of(
            settings, ENGINES[settings.method](LevelsScheme(guesses, problem), settings, bar, client)
        )


class _Judge:
    """Tells Gibbs chains how they are doing. It keeps the latest record, whose diagnostics then serve the fit too."""

    def __init__(self, record_of: Callable[[Settings, Posterior], Record]) -> None:
        self.record_of = record_of
        self.latest: tuple[Posterior, Record] | None = None

    def record(self, settings: Settings, posterior: Posterior) -> Record:
        if self.latest is None or self.latest[0] is not posterior:
            self.latest = posterior, self.record_of(settings, posterior)
        return self.latest[1]

    def is_enough(self, settings: Settings, posterior: Posterior) -> bool:
        return has_settled(diagnostics_of(self.record(settings, posterior)))

    def effective_sizes(self, settings: Settings, posterior: Posterior) -> tuple[pd.Series, pd.Series]:
        return effective_sizes(diagnostics_of(self.record(settings, posterior)))


def check_dims(y: xr.DataArray) -> None:
    for dim in filter(is_reserved, y.dims):
        raise ValueError(
            f"Results use the name {dim!r} themselves. Rename that dimension: y.rename({dim}=...)."
        )


def check_priors(inputs: Inputs, method: str | None = None) -> None:
    if inputs.model.factors_in == "levels" and inputs.model.priors.laws:
        check_laws(inputs.model, inputs.problem.prior, method)


def record_of_samples(inputs: Inputs, posterior: Posterior, seed: int) -> Record:
    """Of the user's own draws. The warmup is for any later chains."""
    settings = Settings(
        "samples", len(posterior.draws.path) // posterior.chains, WARMUP, posterior.chains, seed
    )
    if inputs.model.factors_in == "levels":
        posterior = posterior._replace(draws=_levelled(posterior.draws, inputs))
    return finished_record(inputs, settings, posterior)


def _with_an_engine(settings: Settings) -> Settings:
    if settings.method != "samples":
        return settings
    warn(
        "This needs new draws of the parameters, and the sampler behind from_samples cannot be run again. "
        "They come from the Gibbs sampler, and so from the model without any handlers."
    )
    return settings._replace(method="gibbs")


def _in_innovations(
    inputs: Inputs, settings: Settings, init: Init, bar: Progress, client: Client | None
) -> Record:
    given = plan_of(inputs), axes_of(inputs.anchor), correlations_from(init, inputs)
    scheme = (InnovationsScheme if settings.cut else JointScheme)(*given)

    def record_of(settings: Settings, posterior: Posterior) -> Record:
        record = finished_record(inputs, settings, posterior)
        vars(record)["plan"] = scheme.plan  # with all that it has worked out
        return record

    if settings.method == "svi":
        return record_of(settings, svi.run_svi(scheme, settings, bar))
    if settings.method != "gibbs":
        return record_of(settings, ENGINES[settings.method](scheme, settings, bar, client))
    judge = _Judge(record_of)
    return judge.record(*gibbs.run_gibbs(scheme, settings, bar, client, judge.is_enough))


def finished_record(inputs: Inputs, settings: Settings, posterior: Posterior) -> Record:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(posterior.draws)):
        raise FloatingPointError(
            f'method="{settings.method}" reached values that are not finite. Look for extreme values in the '
            f"data{or_lower_ranks(inputs.model)}."
        )
    about = inputs.model, inputs.y, inputs.exog, replace(inputs.anchor, directions=posterior.directions)
    return of_its_kind(
        Record(
            *about,
            inputs.rank_selection,
            inputs.notes,
            settings,
            posterior,
            events=inputs.events,
            part=inputs.part,
        )
    )


def innovations_record(record: Record) -> InnovationsRecord:
    """The record itself; or, if its factors are in the levels, a short fit of what its trends leave."""
    if isinstance(record, InnovationsRecord):
        return record
    measurement, model = record.anchor.scaling.measurement, record.model
    values = record.y.copy(data=record.events.cleaned(measurement.forward(record.y)))
    if "trends" in model.ranks and len(model.ranks) > 1:
        trends = loadings(record, "trends", None)
        row, path, col = (
            own.mean(("chain", "draw")).to_numpy() for own in (trends.row, trends.path, trends.col)
        )
        values -= row @ path @ col.T
    asked = Specification(factors_in="innovations", season=model.season, holidays=model.holidays)
    inputs = resolve(asked, values, record.exog if record.exog.size else None, None)
    return cast(
        InnovationsRecord, run(inputs, Settings("gibbs", 200, 100, 2, record.settings.seed), None, False)
    )


def forecast_by_sampling(record: Record, scenario: Scenario, progress: bool) -> Prediction:
    """A conditional forecast from new chains, under the fit's own prior."""
    moved = run(
        scenario, _with_an_engine(record.settings)._replace(method="gibbs"), record.last_draw(), progress
    )
    if (rhat := forecast_rhat(diagnostics_of(moved))) > RHAT_LIMIT:
        warn(
            f"The given cells move the parameters, and the chains that follow them disagree on the forecasts (R-hat "
            f"{rhat:.2f}). Fit with more draws and warmup, or give a scenario that the model finds likelier."
        )
    return forecast_from(record, scenario, moved.stacked_draws)


def prior_groups(inputs: Inputs, settings: Settings) -> dict[str, xr.Dataset]:
    """Draws of the prior, and a panel from each. Level blocks are anchored at the first spectral guess."""
    if inputs.model.factors_in == "innovations":
        empty = finished_record(inputs, settings, Posterior(None, 1, {}, {}, {}))
        return innovations.checks.prior_groups(cast(InnovationsRecord, empty))
    problem = anchored(next(first_guesses(inputs.model, inputs.problem)), inputs.problem).problem
    draws = _levelled(draw_prior(problem, settings.draws, settings.seed), inputs)
    return predictive_groups(
        "prior", finished_record(inputs, settings, Posterior(draws, 1, problem.prior.directions, {}, {}))
    )


def _levelled(draws: State, inputs: Inputs) -> State:
    unobserved = (
        inputs.anchor.scaling.unobserved & np.isnan(inputs.y.to_numpy()).all(0) & inputs.model.intercept
    )
    return level_unobserved(draws, unobserved, inputs.problem.regressors[: inputs.anchor.regressors.periods])
