"""From a model and a labelled panel to the inputs of a fit: the checks, the choices in their order, and the anchor."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayesmf.auto.blocks import describe_the_panel, earned_blocks
from bayesmf.auto.correlation import choose_correlation, correlated_sides
from bayesmf.auto.drift import choose_drift, share_of_lines
from bayesmf.auto.evidence import Finding
from bayesmf.auto.frequencies import judged_columns, linking_blocks
from bayesmf.auto.innovations import innovations_anchor, innovations_model, placed_factors
from bayesmf.auto.lags import choose_lags
from bayesmf.auto.observations import events_under, observe
from bayesmf.auto.ranks import choose_ranks, without_exog
from bayesmf.auto.rough_fit import RoughNoise, rough_noise
from bayesmf.auto.season import learn_season, missed_seasons, on_the_calendar
from bayesmf.auto.spikes import choose_spikes
from bayesmf.auto.volatility import choose_volatility
from bayesmf.data import as_panel
from bayesmf.data.exog import ExogLike, exog_at, has_data
from bayesmf.data.panel import PanelLike
from bayesmf.data.series_exog import shared
from bayesmf.estimators import RankSelection
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.ranks.wild import calmed
from bayesmf.models.anchor import Anchor
from bayesmf.models.checks import check_sizes, under_anchor
from bayesmf.models.components.exog import Exog
from bayesmf.models.components.season import Season
from bayesmf.models.inputs import Inputs, Part, build_problem, learn_regressors, periods_with_data
from bayesmf.models.notes import (
    as_one,
    exog_notes,
    missing_options,
    panel_notes,
    warn_of_early_dates,
    warn_of_means,
)
from bayesmf.models.observations.scaling import learn_scaling, usual_changes, with_own_scales
from bayesmf.models.specification import Specification, spikes_of


class Evidence(NamedTuple):
    """What the choices after the ranks are made from."""

    selection: RankSelection | None
    history: np.ndarray  # the scaled panel, without wild periods and without what exog explains
    periods: int  # that have data
    wild_periods: int
    coarse_columns: bool  # whether columns of a lower frequency are left out of the evidence
    # What a rough fit of a model leaves, and whether that is correlated on each side.
    noise_of: Callable[[Specification], tuple[RoughNoise, list[Finding]]]


def resolve(
    asked: Specification,
    y: PanelLike,
    exog: ExogLike | None,
    anchor: Anchor | None,
    learnt: Mapping[str, Any] | None = None,
    part: Part | None = None,
) -> Inputs:
    """Check the inputs and settle every "auto", from the data alone.

    ``learnt`` holds, by name, the mean terms that a backtest has learnt already. A ``part`` may lack whole columns.
    """
    anchor = deepcopy(anchor)  # the caller keeps the original
    asked = placed_factors(asked, anchor)
    panel = as_panel(y) if anchor or part else checked_panel(y)
    times, rows, cols = map(panel.get_index, panel.dims)
    seen = has_data(panel)
    asked, on_season = on_the_calendar(asked, times, seen, anchor)
    if anchor is not None:
        asked = under_anchor(asked, panel, anchor)
    scaling = (
        anchor.scaling
        if anchor
        else learn_scaling(panel, asked.transform, asked.aggregation, asked.intercept)
    )
    measurement = scaling.measurement
    warn_of_early_dates(panel, measurement)
    scaled, all_exog = scaling.encode(panel), exog_at(exog, panel, _exog_names(anchor))
    exog_table = shared(all_exog, panel)
    with_data = np.flatnonzero(~np.isnan(scaled).all((1, 2)))
    if not len(with_data):
        raise ValueError("Every series of y is constant or missing, so there is nothing to fit.")
    check_sizes(asked, panel, part.periods if part else len(with_data), exog_table.shape[1])

    if anchor:
        events, series_exog = events_under(anchor, asked, panel, all_exog), anchor.series_exog
    else:
        scaling, events, series_exog = observe(asked, panel, all_exog, scaling, learnt or {})
    offsets = None if series_exog is None else series_exog.effects(all_exog.to_numpy(), times)
    scaled = scaling.encode(panel, events, offsets)
    with_data = np.flatnonzero(~np.isnan(scaled).all((1, 2)))
    if not asked.intercept:
        warn_of_means(scaled)

    periods = periods_with_data(scaled, part)
    scaled, regressors = scaled[:periods], exog_table.to_numpy()[:periods]
    learnt = {Season.name: anchor.regressors.part(Season)} if anchor else dict(learnt or {})

    def in_innovations(selection: RankSelection | None) -> Inputs:
        model = innovations_model(asked, panel)
        check_sizes(model, panel, part.periods if part else len(with_data), exog_table.shape[1])
        own = anchor or innovations_anchor(
            model, panel, scaling, scaled, exog_table, learnt, series_exog, part
        )
        notes = [
            *missed_seasons(asked, times, scaled, regressors),
            *(missing_options(panel, scaling) if part else panel_notes(panel, scaling, events)),
            *exog_notes(model, own),
            *as_one(on_season),
        ]
        return Inputs(model, panel, all_exog, own, selection, tuple(notes), events=events, part=part)

    # Blocks need a separable scale, and take a linked series' values and the series' own regressors' effects as exact.
    fits_no_blocks = series_exog or len(scaling.linked) or (usual_changes(scaling, scaled) != 1).any()
    if asked.factors_in == "innovations" or (asked.factors_in == "auto" and fits_no_blocks):
        return in_innovations(None)

    season = learn_season(asked, scaled, exog_table, learnt)
    level_terms = learnt | {Season.name: season.term}

    seasonal = season.part_to_remove(scaled)
    calm, wild_periods = calmed(scaled - seasonal, season.plain_length)
    history, calm = without_exog(calm, regressors), calm + seasonal
    judged = judged_columns(asked, scaled, measurement.spans)

    def anchor_of(model: Specification) -> Anchor:
        return anchor or Anchor(
            scaling,
            learn_regressors(model, history, exog_table, level_terms),
            {},
            (rows, cols),
            None,
            series_exog,
        )

    @cache
    def noise_of(model: Specification) -> tuple[RoughNoise, list[Finding]]:
        check_sizes(model, panel, len(with_data), exog_table.shape[1])
        problem = build_problem(model, anchor_of(model), np.where(judged, calm, np.nan), regressors, times)
        return (noise := rough_noise(model, problem)), correlated_sides(noise)

    values = scaling.cleaned(panel, events, offsets)[:periods]
    values = measurement.spread(values)[0] if judged.all() else values[..., judged]
    values = without_exog(values - season.part_to_remove(values), regressors)
    ranked, selection = choose_ranks(asked, values, season.plain_length)
    evidence = Evidence(selection, history, len(with_data), wild_periods, not judged.all(), noise_of)
    if asked.factors_in == "auto" and not _shows_blocks(asked, ranked, evidence):
        return in_innovations(selection)
    model, on_blocks, on_terms = _choose_terms(asked, ranked, evidence, anchor is not None)
    model = replace(
        model,
        errors="outliers" if asked.has_outliers else asked.errors,
        noise_spikes=spikes_of(model),
        lags=model.block_lags["factors"],
        trend_lags=model.block_lags["trends"],
    )
    check_sizes(model, panel, len(with_data), exog_table.shape[1])
    if anchor is None and not model.ranks:
        scaling = with_own_scales(scaling, scaled)
        history = history / scaling.own_scale
    own = anchor_of(model)
    choices = [*([selection.reason] if selection else []), *on_blocks, *on_season, *on_terms]
    notes = (
        *missed_seasons(asked, times, scaled, regressors),
        *panel_notes(panel, scaling, events),
        *exog_notes(model, own),
        *as_one(choices),
    )
    return Inputs(model, panel, all_exog, own, selection, notes, events=events)


def _exog_names(anchor: Anchor | None) -> tuple[str, ...] | None:
    if anchor is None:
        return None
    return Exog.of(anchor.regressors).names + (anchor.series_exog.columns if anchor.series_exog else ())


def _shows_blocks(asked: Specification, found: Specification, evidence: Evidence) -> bool:
    """Whether the panel has trends or factors in its levels that are worth keeping."""
    if not found.ranks or evidence.selection is None:
        return bool(found.ranks)
    model = choose_drift(asked, found, evidence.history, rich_noise=False)[0]
    return describe_the_panel(asked, found, evidence.selection, *evidence.noise_of(model))


def _choose_terms(
    asked: Specification, found: Specification, evidence: Evidence, anchored: bool
) -> tuple[Specification, list[str], list[str]]:
    """Which of the ranks that were ``found`` stay, then the drift and the noise. Returns the notes on each too.

    If a few blocks and independent noise do not describe a panel, it gets the richest noise, and
    the priors then decide how much of that to use.
    """
    selection, history, periods, wild_periods, coarse_columns, noise_of = evidence
    model, on_drift = choose_drift(asked, found, history, rich_noise=False)
    # Blocks can give way to correlated noise only if the model may have that.
    doubted = selection if asked.noise_correlation else None
    open_choices: tuple[object, ...] = asked.noise_lags, asked.volatility, asked.noise_correlation
    open_choices += (asked.noise_spikes,) if asked.noise_correlation and asked.factors else ()
    if doubted is None and asked.drift is not None and "auto" not in open_choices:
        return model, [], on_drift

    (noise, sides), kept, on_blocks = noise_of(model), found, list[str]()
    if doubted is not None:
        kept, on_blocks = earned_blocks(asked, found, doubted, noise, sides)
    rich_noise = bool(on_blocks) or any(side.present for side in sides)
    if rich_noise and doubted is not None and coarse_columns:
        kept, on_links = linking_blocks(asked, found, kept, share_of_lines(history))
        on_blocks = on_links or on_blocks
    if rich_noise:
        # A recent slope is fitted beforehand, outside the NumPyro model, so the default does without it.
        model, on_drift = choose_drift(asked, kept, history, asked.factors_in == "levels")
        noise, sides = noise_of(model)
    model, on_correlation = choose_correlation(model, sides, coarse_columns)
    model, on_lags = choose_lags(model, noise.errors, periods, rich_noise)
    model, on_volatility = choose_volatility(model, noise.errors, rich_noise, wild_periods)
    model, on_spikes = (model, []) if anchored else choose_spikes(model, noise)
    return model, on_blocks, on_drift + on_correlation + on_spikes + on_lags + on_volatility
