"""One-step errors for factors in the innovations. Scaled units.

What the factors' past predicts is taken out of each series, and the series' own filter predicts the rest. That is exact
without gaps. Across a gap the filter knows only its own series, and the earlier innovations have the latest one's size.
"""

import numpy as np

from bayesmf.models.plan import Draws
from bayesmf.results.innovations.predicted import predicted_innovations
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import take
from bayesmf.statespace.filters import run_filters
from bayesmf.statespace.linalg import by_series


def one_step_errors(record: InnovationsRecord, positions: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    """(draw, 2, time, series): the errors of the panel ``scaled`` and their variances. A span has those of its sum."""
    plan, filters = record.plan, record.past[0]
    spread, continues = (
        by_series(own).T for own in record.anchor.scaling.measurement.spread(scaled[: plan.periods])
    )
    seen = ~np.isnan(spread) & ~continues
    gappy = np.flatnonzero(~seen.all(1))

    def batch(draws: Draws, first: int) -> np.ndarray:
        unexpected, variances = _less_the_factors(record, draws)
        completed = plan.values + plan.gaps.moves(draws.gaps)
        values = np.nan_to_num(filters.colour(draws.setting, unexpected)[0] + spread - completed)
        errors, sds = filters.whiten(draws.setting, values), filters.sds.T[draws.setting]
        for time in np.flatnonzero(continues.any(0)):
            values[..., time + 1] += continues[:, time] * values[..., time]
        if len(gappy):
            systems, shape = take(plan.systems, draws.setting[:, gappy].ravel()), (len(sds), len(gappy), -1)
            at, summed = (np.tile(own[gappy], (len(sds), 1)) for own in (seen, continues))
            own = run_filters(systems, plan.design, values[:, gappy].reshape(-1, 1, plan.periods), at, summed)
            errors[:, gappy], sds[:, gappy] = own.errors.reshape(shape), own.sds.reshape(shape)
        return np.stack([errors * sds, variances * sds**2], 1)

    found = record.in_batches(positions, 4 * plan.values.size, batch)
    # A series' first value only sets its level.
    found = np.where(seen & (seen.cumsum(1) > 1), found, np.nan).mT
    return np.pad(found, ((0, 0), (0, 0), (0, len(scaled) - plan.periods), (0, 0)), constant_values=np.nan)


def _less_the_factors(record: InnovationsRecord, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """(draw, series, time): the filters' errors less their expectation given the factors' past; and their variances."""
    means, variances = predicted_innovations(draws, record.plan.ranks)
    multipliers = draws.multipliers(record.plan.volatility[0])
    sizes = np.sqrt(draws.precisions)[:, None] / multipliers
    # The period's own scale is not known beforehand.
    first = draws.scales.mean_period_scale()[:, None, None]
    second = draws.scales.period_sd()[:, None, None] ** 2
    errors = record.innovations(draws) / multipliers - sizes * first * means
    variances = sizes**2 * (second * variances + (second - first**2) * means**2)
    return np.insert(errors, 0, 0.0, 2), np.insert(variances, 0, 1.0, 2)
