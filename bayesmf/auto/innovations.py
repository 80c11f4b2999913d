"""Whether the factors may be in the innovations, and the model and the anchor if they are."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.auto.borrowing import borrowed_coefficients
from bayesmf.data.messages import warn
from bayesmf.models.anchor import Anchor
from bayesmf.models.components.correlation import LONGEST_DENSE, LOW_RANK
from bayesmf.models.components.own_dynamics import DRIFT, MOST_SETTINGS, draw_structures
from bayesmf.models.components.season import Season
from bayesmf.models.inputs import Part, learn_regressors
from bayesmf.models.observations.gaps import patterns_of
from bayesmf.models.observations.scaling import Scaling, with_own_scales
from bayesmf.models.observations.series_exog import SeriesExog
from bayesmf.models.priors import Priors
from bayesmf.models.specification import INNOVATIONS, Specification
from bayesmf.statespace.linalg import by_series

# Low ranks keep the factors few enough to read.
USUAL_RANK = 2
# The settings are halved, down to the fewest, until their tables have so few entries and their filters so few steps.
FEWEST_SETTINGS, MOST_ENTRIES, MOST_STEPS = 32, 1.5e8, 1e10
# Over the sample, a setting of the own dynamics wanders by at most so many times the range of the typical series.
REACH = 5.0


def placed_factors(model: Specification, anchor: Anchor | None, quietly: bool = False) -> Specification:
    """The model with its factors in the levels if its other arguments need that, or in its anchor's place."""
    obstacles = [] if model.factors_in == "levels" else obstacles_to_innovations(model)
    if model.factors_in == "auto" and (obstacles or anchor):
        in_levels = obstacles or (anchor is not None and anchor.structures is None)
        return replace(model, factors_in="levels" if in_levels else "innovations")
    if not obstacles:
        return model
    # A variant of a default fit's model is no error. What was chosen for the innovations is then chosen afresh.
    if not quietly:
        warn(
            f"Factors in the innovations cannot go with {' or '.join(obstacles)}, so this fit looks for factors in "
            'the levels instead. Pass factors_in="levels" to ask for that.'
        )
    chosen: dict[str, Any] = {"factors": "auto"} if model.factors == (USUAL_RANK, USUAL_RANK) else {}
    return replace(model, factors_in="levels", **chosen)


def obstacles_to_innovations(model: Specification) -> list[str]:
    """The arguments that only the levels' model has. Under "auto", a given order or drift keeps its exact meaning."""
    defaults, asked = Specification(), model.factors_in == "innovations"
    allowed = {name: [getattr(defaults, name), value] for name, value in INNOVATIONS.items()}
    allowed |= {name: [getattr(defaults, name)] for name in ("shocks", "intercept", "drift_changes")}
    allowed |= {} if asked else {"noise_lags": ["auto"], "drift": [None]}
    allowed |= {"errors": ["auto", "normal", "outliers"], "volatility": ["auto", "series", None]}
    obstacles = [
        f"{name}={getattr(model, name)!r}" for name, own in allowed.items() if getattr(model, name) not in own
    ]
    unused = [own for own in fields(Priors) if own.name not in ("noise_scale", "noise_log_sd")]
    obstacles += [f"Priors.{own.name}" for own in unused if getattr(model.priors, own.name) != own.default]
    return obstacles + ["factors=None"] * (model.factors is None)


def innovations_model(asked: Specification, panel: xr.DataArray) -> Specification:
    sizes = panel.shape[1:]
    ranks = tuple(min(USUAL_RANK, size) for size in sizes) if asked.factors == "auto" else asked.factors
    assert isinstance(ranks, tuple)
    if any(size > LONGEST_DENSE and rank > LOW_RANK for size, rank in zip(sizes, ranks, strict=True)):
        raise ValueError(
            f"factors={ranks} is too high: in the innovations, a side of more than {LONGEST_DENSE} labels has a rank "
            f"of at most {LOW_RANK}."
        )
    chosen: dict[str, Any] = INNOVATIONS | {"factors": ranks, "volatility": asked.volatility and "series"}
    return replace(asked, factors_in="innovations", **chosen)


def innovations_anchor(
    model: Specification,
    panel: xr.DataArray,
    scaling: Scaling,
    scaled: np.ndarray,
    exog: pd.DataFrame,
    learnt: Mapping[str, Any],
    series_exog: SeriesExog | None,
    part: Part | None = None,
) -> Anchor:
    """``scaled`` ends with the data. ``learnt`` holds, by name, the mean terms that a backtest has learnt already."""
    learnt = {name: part for name, part in learnt.items() if name != Season.name or part is not None}
    regressors = learn_regressors(replace(model, drift=True, drift_changes=0), scaled, exog, learnt)
    borrowed = borrowed_coefficients(model, scaling, scaled, regressors, exog)
    scaling = with_own_scales(scaling, scaled)
    published, continues = (
        by_series(own).T for own in (~np.isnan(scaled), scaling.measurement.spread(scaled)[1])
    )
    gap_periods = (~published[published.any(1)]).any(0).sum()
    patterns, traces = patterns_of(published, continues), 0
    if series_exog is not None:  # series share a regressor's trace only if they share their gaps too
        traces = sum(len(np.unique(by_series(series_exog.places)[:, own.series])) for own in patterns)
    multiple = (
        part.all_labels / scaled.shape[1 + part.side] if part else 1
    )  # a part stands for the whole panel
    entries = len(scaled) * (multiple * (2 * len(published) + traces) + gap_periods) / MOST_ENTRIES
    states = DRIFT + len(regressors.kinds) - 1
    steps = len(scaled) * states**2 * multiple * len(patterns) / MOST_STEPS
    count = np.clip(2 ** np.floor(-np.log2(max(entries, steps))), FEWEST_SETTINGS, MOST_SETTINGS)
    labels = panel.get_index(panel.dims[1]), panel.get_index(panel.dims[2])
    ranges = (np.fmax.reduce(scaled) - np.fmin.reduce(scaled)) / scaling.own_scale
    reach = REACH * max(np.nanmedian(ranges), 1)
    structures = draw_structures(int(count), len(scaled), reach)
    return Anchor(
        scaling,
        regressors,
        {},
        labels,
        structures,
        series_exog,
        borrowed if borrowed is None else borrowed / scaling.own_scale,
    )
