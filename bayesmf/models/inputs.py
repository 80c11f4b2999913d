"""A model with nothing left to choose, with its panel; and both as the arrays that the engines see."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.estimators import RankSelection
from bayesmf.models.anchor import Anchor
from bayesmf.models.component import MeanTerm, Regressors
from bayesmf.models.components.autoregression import Noise
from bayesmf.models.components.hyperpriors import with_laws
from bayesmf.models.components.intercept import intercept_sd
from bayesmf.models.components.registry import mean_terms, scale_components
from bayesmf.models.observations.events import NO_EVENTS, Events
from bayesmf.models.parameters import SLOPES, Scale
from bayesmf.models.pooling import Pool, PooledQuantity, Pools
from bayesmf.models.problem import Hyperparameters, Problem
from bayesmf.models.specification import Specification
from bayesmf.statespace.aggregates import Aggregates
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.pattern import missing_pattern, round_length


class Part(NamedTuple):
    """Where some rows, or some columns, lie in a panel that is split."""

    side: int
    first: int  # of its labels
    all_labels: int
    periods: int  # up to the panel's last with data


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a fit knows before it samples."""

    model: Specification  # with every "auto" resolved
    y: xr.DataArray
    exog: pd.DataFrame
    anchor: Anchor
    rank_selection: RankSelection | None
    notes: tuple[str, ...]
    events: Events = field(default=NO_EVENTS, kw_only=True)
    part: Part | None = field(default=None, kw_only=True)

    def scaled(self) -> np.ndarray:
        return self.anchor.scaling.encode(self.y, self.events, self.offsets())

    def offsets(self, exog: np.ndarray | None = None, borrowed: bool = True) -> np.ndarray | None:
        """`Anchor.offsets`, in the panel's own periods or in those of a longer ``exog``."""
        exog = self.exog.to_numpy() if exog is None else exog
        return self.anchor.offsets(exog, self.y.get_index(self.y.dims[0]), borrowed)

    def expected_shifts(self, exog: np.ndarray, borrowed: bool = True) -> np.ndarray:
        """(time, row, col): all that `scaled` takes off on the transform's scale, with each event at its mean."""
        shifts, offsets = (
            self.events.expected(np.arange(len(exog)), self.y.shape[1:]),
            self.offsets(exog, borrowed),
        )
        return shifts if offsets is None else shifts + offsets

    @cached_property
    def problem(self) -> Problem:
        return self.lengthened_problem(0)

    @property
    def padded_problem(self) -> Problem:
        """With empty periods up to a round length, so that a panel that has grown shares its compiled code."""
        return self.lengthened_problem(round_length(len(self.y)) - len(self.y))

    @property
    def history(self) -> int:
        """The periods whose cells are data. Later ones would be those of a scenario."""
        return len(self.y)

    def lengthened_problem(self, horizon: int, exog: np.ndarray | None = None) -> Problem:
        """With so many empty periods, whose regressors are ``exog``, or else stay as they last were."""
        added, own = (0, horizon), self.exog.to_numpy()
        scaled = np.pad(self.scaled(), (added, (0, 0), (0, 0)), constant_values=np.nan)
        exog = np.pad(own, (added, (0, 0)), "edge") if exog is None else np.vstack([own, exog])
        return build_problem(
            self.model, self.anchor, scaled, exog, self.y.get_index(self.y.dims[0]), self.history
        )


def periods_with_data(scaled: np.ndarray, part: Part | None) -> int:
    """Up to the last one, which for a part is the whole panel's."""
    return part.periods if part else int(np.flatnonzero(~np.isnan(scaled).all((1, 2)))[-1]) + 1


def build_problem(
    model: Specification,
    anchor: Anchor,
    scaled: np.ndarray,
    exog: np.ndarray,
    times: pd.Index,
    history: int | None = None,
) -> Problem:
    """The scale terms derive their covariates from the first ``history`` periods alone."""
    measurement, known = anchor.scaling.measurement, anchor.regressors.known(np.arange(len(scaled)))
    past, spans = by_series(scaled - known), np.tile(measurement.spans, scaled.shape[1])
    past[len(past) if history is None else history :] = np.nan
    derived = {
        term.name: term.covariates(model, past, anchor.regressors.periods, spans) for term in scales_in(model)
    }
    aggregates = None
    if measurement.is_mixed:
        scaled, paired = measurement.spread(scaled)
        aggregates = Aggregates.of(by_series(paired), int(measurement.widths.max()))
    observed = by_series(~np.isnan(scaled))
    return Problem(
        np.where(observed, by_series(scaled - known), 0.0),
        replace(missing_pattern(observed, model.noise_order), aggregates=aggregates),
        anchor.regressors.matrix(exog, times),
        with_laws(model, lambda numbers: _hyperparameters(numbers, anchor)),
        {name: values for name, values in derived.items() if values is not None},
    )


def learn_regressors(
    model: Specification, scaled: np.ndarray, exog: pd.DataFrame, learnt: Mapping[str, MeanTerm | None]
) -> Regressors:
    """``scaled`` ends at the last period with data. The terms in ``learnt`` have their recipes already."""
    parts = (
        learnt[name] if name in learnt else term.learn(model, scaled, exog)
        for name, term in mean_terms().items()
    )
    return Regressors(len(scaled), tuple(part for part in parts if part is not None))


def scales_in(model: Specification) -> list[type[Scale]]:
    return [term for term in scale_components().values() if term.is_in(model)]


def pooled_priors(model: Specification, regressors: Regressors) -> dict[str, list[PooledQuantity]]:
    """By pool, in the order in which they are stacked."""
    kinds = regressors.kinds[1:]
    labels = [
        kind if kinds.count(kind) == 1 else f"{kind}_{kinds[:k].count(kind) + 1}"
        for k, kind in enumerate(kinds)
    ]
    sds = [sd for part in regressors.parts for sd in part.prior_sds(model.priors)]
    pools = {SLOPES: [PooledQuantity(label, 0.0, sd) for label, sd in zip(labels, sds, strict=True)]}
    return pools | Noise.pooled_priors(model)


def _hyperparameters(model: Specification, anchor: Anchor) -> Hyperparameters:
    priors, (rows, cols) = model.priors, anchor.scaling.centre.shape
    # Spreads much below an effect's standard error change no prediction, and samplers stick in them.
    standard_errors = (anchor.regressors.periods * np.array([1, cols, rows])) ** -0.5
    pools = {
        name: _pool(quantities, standard_errors, priors.pooling_spread)
        for name, quantities in pooled_priors(model, anchor.regressors).items()
    }
    return Hyperparameters(
        anchor.directions,
        np.float64(priors.loading_sd),
        np.float64(priors.transition_sd),
        np.log(priors.innovation_scale),
        np.float64(priors.innovation_log_sd),
        intercept_sd(model, anchor.scaling),
        Pools(pools, tuple(pools)),
        tuple(term.name for term in scales_in(model)),
    )


def _pool(quantities: list[PooledQuantity], usual_floors: np.ndarray, spread: float) -> Pool:
    floor = np.tile(usual_floors, (len(quantities), 1))
    for own, quantity in zip(floor, quantities, strict=True):
        if quantity.side_floor is not None:
            own[1:] = quantity.side_floor
    centre = np.array([quantity.centre for quantity in quantities])
    sd = np.array([quantity.sd for quantity in quantities])
    return Pool(centre, sd, floor, np.full(len(quantities), spread))
