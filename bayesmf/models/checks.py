"""Whether a model suits a panel and an anchor."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data import describe_cell
from bayesmf.data.messages import show_some
from bayesmf.models.anchor import Anchor
from bayesmf.models.components.registry import block_components, mean_terms
from bayesmf.models.components.season import Season
from bayesmf.models.observations.measurement import Measurement
from bayesmf.models.specification import BLOCK_NAMES, Specification, season_lengths, spikes_of

# Each series' moments take the square of the state's size, and the path's draw its cube.
MOST_STATES = 100
# Periods with data, beyond those that lags and regressors use up.
SPARE_PERIODS = 4


def check_sizes(model: Specification, panel: xr.DataArray, periods: int, exog: int) -> None:
    for name, ranks in model.ranks.items():
        if ranks[0] > panel.shape[1] or ranks[1] > panel.shape[2]:
            spikes = ", with its noise_spikes," if name == "factors" and spikes_of(model) else ""
            raise ValueError(
                f"{name}={ranks}{spikes} exceeds the panel's {panel.shape[1]} rows and {panel.shape[2]} columns. "
                f"The ranks must be from (1, 1) to {panel.shape[1:]}."
            )
    if (states := sum(rows * cols for rows, cols in model.ranks.values())) > MOST_STATES:
        raise ValueError(
            f"The ranks {model.ranks} make a state of {states} series, past the limit of {MOST_STATES}: its "
            f"moments alone would take {8e-9 * states**2 * panel[0].size:.2g} GB in each chain. Lower the ranks."
        )
    uses = {
        "lags": model.block_lags["factors"] if "factors" in model.ranks else 0,
        "trend_lags": model.block_lags["trends"] if "trends" in model.ranks else 0,
        "noise_lags": model.noise_order,
        "season": round(max(season_lengths(model.season), default=0)),
        "exog": exog,
    }
    name = max(uses, key=uses.__getitem__)
    if periods < uses[name] + SPARE_PERIODS:
        cause = f"{name} takes {uses[name]} of them" if uses[name] > 1 else "that is too few periods"
        raise ValueError(
            f"y has data in {periods} periods, and {cause}: the model needs at least "
            f"{uses[name] + SPARE_PERIODS}. Check that time is the first dimension, or use a smaller model."
        )


def under_anchor(model: Specification, panel: xr.DataArray, anchor: Anchor) -> Specification:
    """The model with the anchor's ranks and drift, after checking that the two agree."""
    model, theirs = (_as_innovations if model.factors_in == "innovations" else _as_levels)(model, anchor)
    for name, value in theirs.items():
        if getattr(model, name) != value:
            raise ValueError(f"anchor is from a model with {name}={value!r}, not {getattr(model, name)!r}.")
    for own, wanted in zip(map(panel.get_index, panel.dims[1:]), anchor.labels, strict=True):
        if list(own) != list(wanted):
            raise ValueError(
                f"anchor needs the labels {show_some(wanted)}, in that order, not {show_some(own)}."
            )
    countries = model.holidays.values() if isinstance(model.holidays, dict) else [model.holidays]
    known = set(anchor.series_exog.holidays if anchor.series_exog else ())
    if known != set(countries) - {None}:
        raise ValueError(
            f"anchor is from a model with the holidays of {show_some(sorted(known)) or 'no country'}."
        )
    ours = Measurement.of(model.transform, model.aggregation, panel)
    if not ours.equals(anchor.scaling.measurement):
        name = "transform" if ours.transforms != anchor.scaling.measurement.transforms else "aggregation"
        other = getattr(anchor.scaling, name)
        other = (
            {anchor.labels[1][col]: own for col, own in other.items()} if isinstance(other, dict) else other
        )
        raise ValueError(f"anchor is from a model with {name}={other!r}, not {getattr(model, name)!r}.")
    for cell in np.argwhere(anchor.scaling.departs(panel)):
        raise ValueError(
            f"anchor takes the series of {describe_cell(panel, cell)} to be constant, but it differs there. "
            "Leave anchor out."
        )
    return model


def _as_innovations(model: Specification, anchor: Anchor) -> tuple[Specification, dict[str, Any]]:
    """The model, and the arguments that it must have."""
    if anchor.structures is None:
        return model, {"factors_in": "levels"}
    axes = anchor.directions["factors"]
    theirs: dict[str, Any] = {"factors": (axes.row.shape[1], axes.col.shape[1])} | Season.arguments(
        anchor.regressors
    )
    return replace(model, factors=theirs["factors"] if model.factors == "auto" else model.factors), theirs


def _as_levels(model: Specification, anchor: Anchor) -> tuple[Specification, dict[str, Any]]:
    if anchor.structures is not None:
        return model, {"factors_in": "innovations"}
    theirs: dict[str, Any] = dict.fromkeys(BLOCK_NAMES)
    theirs |= {name: (axes.row.shape[1], axes.col.shape[1]) for name, axes in anchor.directions.items()}
    if (spikes := spikes_of(model)) and theirs["factors"]:
        theirs["factors"] = tuple(np.subtract(theirs["factors"], spikes).tolist())
    model = replace(
        model, **{name: ranks for name, ranks in theirs.items() if getattr(model, name) == "auto"}
    )
    for term in mean_terms().values():
        theirs |= term.arguments(anchor.regressors)
    model = replace(model, drift=theirs["drift"] if model.drift is None else model.drift)
    for name, block in block_components().items():
        if name in anchor.directions and (argument := block.lags_argument):
            theirs[argument] = len(anchor.directions[name].transition)
            if getattr(model, argument) == "auto":
                model = replace(model, **{argument: theirs[argument]})
    return model, theirs
