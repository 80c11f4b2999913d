"""From a model and a labelled panel to the inputs of a fit: the checks, the choices in their order, and the anchor."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmf.auto.drift import choose_drift
from bayesmf.auto.lags import choose_lags
from bayesmf.auto.ranks import choose_ranks
from bayesmf.auto.rough_fit import rough_noise
from bayesmf.auto.volatility import choose_volatility
from bayesmf.core.anchor import Anchor
from bayesmf.core.scaling import learn_scaling, transformed
from bayesmf.core.specification import Specification
from bayesmf.data import as_panel
from bayesmf.data.exog import exog_at
from bayesmf.estimators.gaps import checked_panel
from bayesmf.models.checks import check_sizes, series_notes, under_anchor
from bayesmf.models.inputs import Inputs, build_problem, learn_regressors
from bayesmf.terms.exog import Exog


def resolve(model: Specification, y: Any, exog: Any, anchor: Anchor | None, method: str) -> Inputs:
    """Only terms that ``method`` can fit are chosen."""
    panel = as_panel(y) if anchor else checked_panel(y)
    if anchor is not None:
        model = under_anchor(model, panel, anchor)
    scaling = anchor.scaling if anchor else learn_scaling(panel, model.transform)
    scaled, (times, rows, cols) = scaling.encode(panel), map(panel.get_index, panel.dims)
    exog = exog_at(exog, times, names=Exog.of(anchor.regressors).names if anchor else None)
    with_data = np.flatnonzero(~np.isnan(scaled).all((1, 2)))
    if not len(with_data):
        raise ValueError("Every series of y is constant or missing, so there is nothing to fit.")
    check_sizes(model, panel, len(with_data), exog.shape[1])

    periods, trends_were_sought = int(with_data[-1]) + 1, model.trends == "auto"
    values = transformed(panel, model.transform)[:periods]
    model, selection = choose_ranks(model, values, exog.to_numpy()[:periods])
    model, on_drift = choose_drift(model, scaled, trends_were_sought)
    notes = [*([selection.reason] if selection else []), *series_notes(panel, scaling), *on_drift]
    check_sizes(model, panel, len(with_data), exog.shape[1])
    anchor = anchor or Anchor(scaling, learn_regressors(model, periods, exog), {}, (rows, cols))
    if "auto" in (model.noise_lags, model.volatility):
        errors = rough_noise(model, build_problem(model, anchor, scaled, exog.to_numpy()))
        model, on_lags = choose_lags(model, errors, len(with_data))
        model, on_volatility = choose_volatility(model, errors, method)
        notes += on_lags + on_volatility
    model = replace(model, lags=model.block_lags["factors"], trend_lags=model.block_lags["trends"])
    return Inputs(model, panel, exog, anchor, selection, tuple(notes))
