"""What the published cells say, before any choice of a model: the outliers, the jumps and the links."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.auto.events import find_events
from bayesmf.auto.links import learn_links
from bayesmf.auto.references import References
from bayesmf.auto.series_exog import learn_series_exog
from bayesmf.data.series_exog import shared
from bayesmf.models.anchor import Anchor
from bayesmf.models.component import MeanTerm
from bayesmf.models.inputs import learn_regressors
from bayesmf.models.observations.events import NO_EVENTS, Events
from bayesmf.models.observations.scaling import Scaling, learn_scaling
from bayesmf.models.observations.series_exog import SeriesExog
from bayesmf.models.specification import Specification


def observe(
    model: Specification,
    panel: xr.DataArray,
    exog: pd.DataFrame,
    scaling: Scaling,
    learnt: Mapping[str, MeanTerm | None],
) -> tuple[Scaling, Events, SeriesExog | None]:
    """With the ``scaling`` learnt again, from what the events leave."""

    @cache
    def references() -> References:
        scaled = scaling.encode(panel)
        scaled = scaled[: np.flatnonzero(~np.isnan(scaled).all((1, 2)))[-1] + 1]
        plain = Specification(factors_in="innovations", season=model.season, drift=True, drift_changes=0)
        return References.of(learn_regressors(plain, scaled, shared(exog, panel), learnt), exog)

    term = learn_series_exog(model, panel, exog, scaling, references)
    offsets = None if term is None else term.effects(exog.to_numpy(), exog.index)
    events = find_events(panel, scaling, references(), offsets) if model.has_outliers else NO_EVENTS
    own = scaling
    if len(events.sizes):
        own = learn_scaling(panel, model.transform, model.aggregation, model.intercept, events)
    links = learn_links(
        panel, own, own.cleaned(panel, events, offsets), model.factors_in == "levels", references
    )
    return replace(own, links=links), events, term


def events_under(anchor: Anchor, model: Specification, panel: xr.DataArray, exog: pd.DataFrame) -> Events:
    if not model.has_outliers:
        return NO_EVENTS
    offsets = anchor.offsets(exog.to_numpy(), exog.index, borrowed=False)
    return find_events(panel, anchor.scaling, References.of(anchor.regressors, exog), offsets)
