"""From a model and a labelled panel to a problem: the checks, the automatic choices and the anchor."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import as_panel, describe_cell
from bayesmf.data.messages import show, show_some
from bayesmf.estimators import RankSelection, select_ranks
from bayesmf.estimators.gaps import checked_panel
from bayesmf.inference import noise_choice, spectral
from bayesmf.models.anchor import Anchor
from bayesmf.models.problem import Problem, build_problem
from bayesmf.models.regressors import exog_at, learn_regressors
from bayesmf.models.scaling import Scaling, learn_scaling, transformed
from bayesmf.models.specification import BLOCK_NAMES, Specification

MOST_STATES = 100
# Periods with data, beyond those that lags and regressors use up.
SPARE_PERIODS = 4
# A line explains 0.44 of a random walk on average, and under 0.3 of any clearly stationary series.
DRIFTING_SHARE = 0.3


class Setup(NamedTuple):
    model: Specification  # with every "auto" resolved
    y: xr.DataArray
    exog: pd.DataFrame
    anchor: Anchor
    problem: Problem
    selection: RankSelection | None
    notes: tuple[str, ...]


def set_up(model: Specification, y: Any, exog: Any, anchor: Anchor | None, *, robust: bool) -> Setup:
    """``robust`` says whether "auto" may choose a stochastic volatility. Nothing here compiles."""
    panel = as_panel(y) if anchor else checked_panel(y)
    if anchor is not None:
        model = _under_anchor(model, panel, anchor)
    scaling = anchor.scaling if anchor else learn_scaling(panel, model.transform)
    scaled = scaling.encode(panel)
    exog = exog_at(
        exog, panel.get_index(panel.dims[0]), names=anchor.regressors.exog_names if anchor else None
    )
    with_data = np.flatnonzero(~np.isnan(scaled).all((1, 2)))
    if not len(with_data):
        raise ValueError("Every series of y is constant or missing, so there is nothing to fit.")
    _check_sizes(model, panel, len(with_data), exog.shape[1])

    periods, selection, notes = int(with_data[-1]) + 1, None, _series_notes(panel, scaling)
    if "auto" in (asked := {name: getattr(model, name) for name in BLOCK_NAMES}).values():
        values = transformed(panel, model.transform)[:periods]
        selection = select_ranks(
            _without_exog(values, exog.to_numpy()[:periods]), season=model.season, **asked
        )
        model = replace(model, **{name: getattr(selection, name) for name in BLOCK_NAMES})
        notes.insert(0, selection.reason)
    if model.drift is None:
        # Series can grow each on its own, with no trend in common.
        if (
            drifting := asked["trends"] == "auto"
            and not model.trends
            and _share_of_lines(scaled) > DRIFTING_SHARE
        ):
            notes.append("drift=True: the series share no trend, but straight lines explain much of them.")
        model = replace(model, drift=model.trends is not None or drifting)
    _check_sizes(model, panel, len(with_data), exog.shape[1])
    anchor = anchor or Anchor(scaling, learn_regressors(model, periods, exog), {}, _labels(panel))
    if "auto" in (model.noise_lags, model.volatility):
        rough = build_problem(model, anchor, scaled, exog.to_numpy())
        model, reasons = _choose_noise(model, rough, len(with_data), robust)
        notes += reasons
    model = replace(model, lags=model.block_lags["factors"], trend_lags=model.block_lags["trends"])
    problem = build_problem(model, anchor, scaled, exog.to_numpy())
    return Setup(model, panel, exog, anchor, problem, selection, tuple(notes))


def _check_sizes(model: Specification, panel: xr.DataArray, periods: int, exog: int) -> None:
    for name, ranks in model.ranks.items():
        if ranks[0] > panel.shape[1] or ranks[1] > panel.shape[2]:
            raise ValueError(
                f"{name}={ranks} exceeds the panel's {panel.shape[1]} rows and {panel.shape[2]} columns. "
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
        "season": model.season or 0,
        "exog": exog,
    }
    name = max(uses, key=uses.__getitem__)
    if periods < uses[name] + SPARE_PERIODS:
        cause = f"{name} takes {uses[name]} of them" if uses[name] > 1 else "that is too few periods"
        raise ValueError(
            f"y has data in {periods} periods, and {cause}: the model needs at least "
            f"{uses[name] + SPARE_PERIODS}. Check that time is the first dimension, or use a smaller model."
        )


def _under_anchor(model: Specification, panel: xr.DataArray, anchor: Anchor) -> Specification:
    """The model with the anchor's ranks and drift, after checking that the two agree."""
    regressors = anchor.regressors
    theirs: dict[str, Any] = dict.fromkeys(BLOCK_NAMES)
    theirs |= {name: (axes.row.shape[1], axes.col.shape[1]) for name, axes in anchor.directions.items()}
    model = replace(
        model, **{name: ranks for name, ranks in theirs.items() if getattr(model, name) == "auto"}
    )
    model = replace(model, drift=regressors.drift if model.drift is None else model.drift)
    theirs |= {"drift": regressors.drift, "season": regressors.season, "transform": anchor.scaling.transform}
    theirs |= {"drift_changes": regressors.drift_changes} if regressors.drift else {}
    for name, argument in (("trends", "trend_lags"), ("factors", "lags")):
        if name in anchor.directions:
            theirs[argument] = len(anchor.directions[name].transition)
            if getattr(model, argument) == "auto":
                model = replace(model, **{argument: theirs[argument]})
    for name, value in theirs.items():
        if getattr(model, name) != value:
            raise ValueError(f"anchor is from a model with {name}={value!r}, not {getattr(model, name)!r}.")
    for own, wanted in zip(_labels(panel), anchor.labels, strict=True):
        if list(own) != list(wanted):
            raise ValueError(
                f"anchor needs the labels {show_some(wanted)}, in that order, not {show_some(own)}."
            )
    for cell in np.argwhere(np.abs(panel.to_numpy() - anchor.scaling.constants) > 0):
        raise ValueError(
            f"anchor takes the series of {describe_cell(panel, cell)} to be constant, but it differs there. "
            "Leave anchor out."
        )
    return model


def _labels(panel: xr.DataArray) -> tuple[pd.Index, pd.Index]:
    return panel.get_index(panel.dims[1]), panel.get_index(panel.dims[2])


def _series_notes(panel: xr.DataArray, scaling: Scaling) -> list[str]:
    notes = []
    for flags, what in (
        (scaling.unobserved, "Never observed, so predicted from row and column alone, with wide intervals"),
        (~np.isnan(scaling.constants), "Constant, so left out of the model and predicted to stay so"),
    ):
        if flags.any():
            first = describe_cell(panel, (0, *np.argwhere(flags)[0]))
            first = first.removeprefix(f"{panel.dims[0]}={show(panel.get_index(panel.dims[0])[0])}, ")
            notes.append(
                f"{what}: {first}" + (f" and {flags.sum() - 1} more series." if flags.sum() > 1 else ".")
            )
    return notes


def _share_of_lines(scaled: np.ndarray) -> float:
    """The mean, over series, of the share of the variance that a straight line explains."""
    series = pd.DataFrame(scaled.reshape(len(scaled), -1))
    series = series.loc[:, (series.count() > SPARE_PERIODS) & (series.std() > 0)]
    return float((series.corrwith(pd.Series(series.index, dtype=float)) ** 2).mean())


def _without_exog(values: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """A regressor that moves every series would pass for a factor."""
    if not exog.size:
        return values
    columns = np.column_stack([np.ones(len(exog)), (exog - exog.mean(0)) / np.maximum(exog.std(0), 1e-300)])
    flat = values.reshape(len(values), -1)
    slopes = spectral.least_squares(columns, np.nan_to_num(flat), ~np.isnan(flat))[1:]
    return values - (columns[:, 1:] @ slopes).reshape(values.shape)


def _choose_noise(
    model: Specification, problem: Problem, periods: int, robust: bool
) -> tuple[Specification, list[str]]:
    errors, reasons = spectral.rough_noise(model, problem), []
    if model.noise_lags == "auto":
        lags = noise_choice.long_lags(model.season, periods)
        memory = noise_choice.longer_memory(errors, lags)
        model = replace(model, noise_lags=lags if memory.present else 1)
        if memory.present:
            reasons.append(
                f"noise_lags={lags}: the later lags cut the noise's variance by about {memory.size:.0%}."
            )
        if memory.present and model.season and lags > model.season:
            # What a block takes from the series would otherwise lose the memory that their noise has.
            arguments = {"lags": model.factors, "trend_lags": model.trends}
            longer: dict[str, Any] = {
                k: model.season for k, on in arguments.items() if on and getattr(model, k) == "auto"
            }
            model = replace(model, **longer)
            reasons += [f"{' and '.join(longer)}: a season's worth, as the noise has."] if longer else []
    if model.volatility == "auto":
        finding = noise_choice.changing_volatility(noise_choice.burg(errors, min(model.noise_order, 2))[1])
        model = replace(model, volatility="common" if finding.present and robust else None)
        if finding.present:
            unused = "" if robust else ' would suit, but only method="gibbs" has it'
            reasons.append(
                f'volatility="common"{unused}: the size of the noise drifts by about {finding.size:.0%}.'
            )
    return model, reasons
