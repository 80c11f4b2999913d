"""The record of a fit with factors in the innovations, with what several answers work out from it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bayesmf.inference.start.warm import LastDraw
from bayesmf.models.components.own_dynamics import DRIFT
from bayesmf.models.draws import Draws
from bayesmf.models.plan import Plan, design_over, plan_of
from bayesmf.results.record import Record
from bayesmf.statespace.innovations import Filters, filters_of


@dataclass(frozen=True, eq=False)
class InnovationsRecord(Record):
    @property
    def draws(self) -> Draws:  # type: ignore[override]
        return self.posterior.draws

    @property
    def draws_without_spikes(self) -> Draws:  # type: ignore[override]
        return self.draws

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self)

    @cached_property
    def past(self) -> tuple[Filters, np.ndarray]:
        """The filters of the periods with data, and the covariance of the state after them."""
        return filters_of(self.plan.systems, self.plan.design)

    @cached_property
    def coefficient_roots(self) -> np.ndarray:
        """For each setting, of the covariance of the last drift, season and regressors' coefficients."""
        values, vectors = np.linalg.eigh(self.past[1][:, DRIFT:, DRIFT:])
        return vectors * np.sqrt(np.maximum(values, 0))[:, None]

    @cached_property
    def innovation_sds(self) -> np.ndarray:
        """(draw, series), of Z."""
        return np.sqrt(self.draws.variances(self.plan.ranks))

    def filters_over(self, exog: np.ndarray, start: int) -> Filters:
        """From period ``start`` to the end of ``exog``, which begins with the panel."""
        key, kept = (exog.shape, exog.tobytes(), start), vars(self).get("latest_filters", (None, None))
        if kept[0] != key:
            whole = filters_of(self.plan.systems, design_over(self, exog))[0]
            kept = vars(self)["latest_filters"] = key, whole.during(slice(start, None))
        return kept[1]

    def final_states(self, draws: Draws) -> np.ndarray:
        """(draw, series, state): what each series' filter expects after the last period with data."""
        plan, gaps = self.plan, self.plan.gaps
        states = plan.final_states[draws.setting, np.arange(len(plan.values))]
        if len(gaps):
            moves = plan.of_gaps(plan.final_states, draws.setting, slice(None)) * draws.gaps[..., None]
            members = csr_array(
                (np.ones(len(gaps)), (gaps.series, np.arange(len(gaps)))), (len(plan.values), len(gaps))
            )
            states += np.stack([members @ own for own in moves])
        return states

    def completed(self, series: int, which: np.ndarray | slice) -> np.ndarray:
        """(time, draw): one series, with its gaps as they were drawn."""
        gaps, own = self.plan.gaps, self.plan.gaps.of_series(series)
        coordinates, paired = self.draws.gaps[which, own].T, gaps.paired[own]
        values = np.repeat(self.plan.values[series, :, None], coordinates.shape[1], 1)
        values[gaps.times[own]] += coordinates
        np.subtract.at(values, gaps.ends[own][paired], coordinates[paired])
        return values

    def innovations(self, draws: Draws) -> np.ndarray:
        """Z (draw, series, time). It is zero for a series with no data."""
        errors = self.past[0].whiten(draws.setting, self.plan.values + self.plan.gaps.moves(draws.gaps))
        return errors[..., 1:] * draws.multipliers(self.plan.volatility[0])

    def last_draw(self) -> LastDraw:
        return LastDraw(self.model, self.anchor, None)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


def of_its_kind(record: Record) -> Record:
    if record.model.factors_in != "innovations":
        return record
    return InnovationsRecord(**{item.name: getattr(record, item.name) for item in fields(record)})
