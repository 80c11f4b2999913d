"""What is new in each published value: a weighted sum of its series' innovations since the value before.

The sum integrates out the gaps in between, whose draws would give the value away.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.models.plan import Draws, Plan
from bayesmf.results.innovations.predicted import predicted_innovations
from bayesmf.results.record import InnovationsRecord
from bayesmf.statespace.filters import Filters
from bayesmf.statespace.linalg import by_series


class CellErrors(NamedTuple):
    """Each is (draw, cell), for the published cells after the first period, series by series."""

    values: np.ndarray
    # Given the earlier periods, at a precision of one.
    means: np.ndarray
    variances: np.ndarray


def cell_errors(record: InnovationsRecord, draws: Draws) -> CellErrors:
    plan, (means, variances) = record.plan, predicted_innovations(draws, record.plan.ranks)
    roots = np.sqrt(draws.precisions)[:, None]
    weights = _weights(plan, record.past[0], draws.setting) * roots / draws.multipliers(plan.volatility[0])
    # The periods after a series' last value have no weight, so they may join the next series' first sum.
    starts = np.r_[0, np.flatnonzero(plan.published[:, 1:])[:-1] + 1]
    terms = record.innovations(draws) / roots, means, weights * variances
    return CellErrors(*(np.add.reduceat(by_series(weights * own), starts, 1) for own in terms))


def _weights(plan: Plan, filters: Filters, setting: np.ndarray) -> np.ndarray:
    """(draw, series, time): the effect of each standardised error after the first on its series' next value."""
    shares = (plan.published | plan.continues) / plan.widths[:, None]
    persistence, weights = filters.persistence[setting], np.empty((*setting.shape, plan.periods))
    later = np.zeros(persistence.shape)
    for time in reversed(range(plan.periods)):
        later *= persistence * ~plan.published[:, time, None]
        weights[..., time] = filters.sds[time][setting] * shares[:, time]
        weights[..., time] += np.vecdot(later, filters.gains[time][setting])
        later += shares[:, time, None] * filters.design[time]
    return weights[..., 1:]
