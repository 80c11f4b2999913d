"""From a model and a labelled panel to the inputs of a fit: the checks, the choices in their order, and the anchor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmf.auto.blocks import earned_blocks
from bayesmf.auto.correlation import choose_correlation, correlated_sides
from bayesmf.auto.drift import choose_drift, share_of_lines
from bayesmf.auto.frequencies import judged_columns, linking_blocks
from bayesmf.auto.lags import choose_lags
from bayesmf.auto.ranks import choose_ranks, without_exog
from bayesmf.auto.rough_fit import RoughNoise, rough_noise
from bayesmf.auto.season import missed_seasons, on_the_calendar
from bayesmf.auto.spikes import choose_spikes
from bayesmf.auto.volatility import choose_volatility
from bayesmf.core.anchor import Anchor
from bayesmf.core.scaling import learn_scaling, with_own_scales
from bayesmf.core.specification import Specification, shortest_season, spikes_of
from bayesmf.data import as_panel
from bayesmf.data.exog import exog_at, has_data
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.ranks.wild import calmed
from bayesmf.models.checks import check_sizes, under_anchor
from bayesmf.models.inputs import Inputs, build_problem, learn_regressors
from bayesmf.models.notes import panel_notes, warn_of_early_dates, warn_of_means
from bayesmf.terms.correlation.term import RowCorrelation
from bayesmf.terms.exog import Exog
from bayesmf.terms.season.term import Season


def resolve(
    asked: Specification,
    y: Any,
    exog: Any,
    anchor: Anchor | None,
    method: str,
    learnt: Mapping[str, Any] | None = None,
) -> Inputs:
    """Only terms that ``method`` can fit are chosen. ``learnt`` has recipes of mean terms that are settled, by name."""
    panel = as_panel(y) if anchor else checked_panel(y)
    times, rows, cols = map(panel.get_index, panel.dims)
    on_season: list[str] = []
    if anchor is None or Season.arguments(anchor.regressors)["season"] != asked.season:
        asked, on_season = on_the_calendar(asked, times, has_data(panel))
    if anchor is not None:
        asked = under_anchor(asked, panel, anchor)
    scaling = (
        anchor.scaling
        if anchor
        else learn_scaling(panel, asked.transform, asked.aggregation, asked.intercept)
    )
    measurement = scaling.measurement
    warn_of_early_dates(panel, measurement)
    scaled, names = scaling.encode(panel), Exog.of(anchor.regressors).names if anchor else None
    exog = exog_at(exog, times, has_data(panel), names)
    with_data = np.flatnonzero(~np.isnan(scaled).all((1, 2)))
    if not len(with_data):
        raise ValueError("Every series of y is constant or missing, so there is nothing to fit.")
    check_sizes(asked, panel, len(with_data), exog.shape[1])

    if not asked.intercept:
        warn_of_means(scaled)

    periods = int(with_data[-1]) + 1
    scaled, regressors = scaled[:periods], exog.to_numpy()[:periods]
    learnt = {Season.name: anchor.regressors.part(Season)} if anchor else dict(learnt or {})
    if Season.name not in learnt:
        learnt[Season.name] = Season.learn(asked, scaled, exog)
    # The choices allow for a plain season themselves. Any other is taken out of what they see.
    season = learnt[Season.name]
    plain = season is None or season.is_plain(times)
    counted = shortest_season(asked) if plain else None

    def seasonal_part(values: np.ndarray) -> np.ndarray | float:
        return 0.0 if plain else season.rough_fit(values, exog)

    calm, wild_periods = calmed(scaled - (seasonal := seasonal_part(scaled)), counted)
    history, calm = without_exog(calm, regressors), calm + seasonal
    judged = judged_columns(asked, scaled, measurement.spans)

    def anchor_of(model: Specification) -> Anchor:
        return anchor or Anchor(scaling, learn_regressors(model, history, exog, learnt), {}, (rows, cols))

    def noise_of(model: Specification) -> RoughNoise:
        check_sizes(model, panel, len(with_data), exog.shape[1])
        return rough_noise(
            model, build_problem(model, anchor_of(model), np.where(judged, calm, np.nan), regressors, times)
        )

    values = measurement.forward(panel)[:periods]
    values = measurement.spread(values)[0] if judged.all() else values[..., judged]
    ranked, selection = choose_ranks(asked, without_exog(values - seasonal_part(values), regressors), counted)
    model, on_drift = choose_drift(asked, ranked, history, intricate=False)
    on_blocks: list[str] = []
    on_noise: list[str] = []
    doubted = selection if asked.noise_correlation and method in RowCorrelation.methods else None
    open_choices: tuple[Any, ...] = asked.noise_lags, asked.volatility, asked.noise_correlation
    open_choices += (asked.noise_spikes,) if asked.noise_correlation and asked.factors else ()
    if doubted is not None or asked.drift is None or "auto" in open_choices:
        noise = noise_of(model)
        sides, found = correlated_sides(noise), ranked
        if doubted is not None:
            ranked, on_blocks = earned_blocks(asked, ranked, doubted, noise, sides, share_of_lines(history))
        # A panel that a few blocks and simple noise do not describe gets the richest noise, whose priors then decide.
        intricate = bool(on_blocks) or any(side.present for side in sides)
        if intricate and doubted is not None and not judged.all():
            ranked, on_links = linking_blocks(asked, found, ranked, share_of_lines(history))
            on_blocks = on_links or on_blocks
        if intricate:
            model, on_drift = choose_drift(asked, ranked, history, intricate)
            noise = noise_of(model)
            sides = correlated_sides(noise)
        model, on_correlation = choose_correlation(model, sides, method, not judged.all())
        model, on_lags = choose_lags(model, noise.errors, len(with_data), intricate)
        model, on_volatility = choose_volatility(model, noise.errors, method, intricate, wild_periods)
        model, on_spikes = choose_spikes(model, noise) if anchor is None else (model, [])
        on_noise = on_correlation + on_spikes + on_lags + on_volatility
    model = replace(
        model,
        noise_spikes=spikes_of(model),
        lags=model.block_lags["factors"],
        trend_lags=model.block_lags["trends"],
    )
    check_sizes(model, panel, len(with_data), exog.shape[1])
    if anchor is None and not model.ranks:
        scaling = with_own_scales(scaling, scaled)
        history = history / scaling.own_scale
    notes = (
        *([selection.reason] if selection else []),
        *on_blocks,
        *panel_notes(panel, scaling),
        *on_season,
        *missed_seasons(asked, times, without_exog(scaled, regressors)),
        *on_drift,
        *on_noise,
    )
    return Inputs(model, panel, exog, anchor_of(model), selection, notes)
