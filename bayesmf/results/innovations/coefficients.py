"""Draws of the drift, the season and the regressors' coefficients. Scaled units.

The filters integrate them out. They are drawn here as they stand in the last period, given a draw's setting and gaps.
"""

from collections.abc import Callable

import numpy as np

from bayesmf.models.components.own_dynamics import DRIFT
from bayesmf.models.plan import Draws
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import storage_type
from bayesmf.statespace.linalg import by_series


def coefficient_sampler(record: InnovationsRecord, which: np.ndarray | slice) -> Callable[[int], np.ndarray]:
    """It gives a series' draws (draw, regressor), which are joint with those of the others.

    The intercept leaves what the other terms do not explain a mean of zero.
    """
    plan, draws, scaling = record.plan, record.draws, record.anchor.scaling
    states, setting = plan.final_states[..., DRIFT:], draws.setting[which]
    errors, roots = _standardised_errors(record, which), record.coefficient_roots

    def coefficients(series: int) -> np.ndarray:
        own, own_effects = plan.gaps.of_series(series), np.flatnonzero(plan.effects.series == series)
        gaps, lines = draws.gaps[which, own], plan.of_effects(states, setting, own_effects)
        slopes = states[setting[:, series], series]
        slopes += (gaps[:, None] @ plan.of_gaps(states, setting, own))[:, 0]
        slopes += (draws.effects[:, None, own_effects][which] @ lines)[:, 0]
        volatility = draws.scales.volatility_exponents[which] @ plan.volatility[0][:, series].mean(1)
        size = np.exp(draws.scales.log_noise_scale[which, series] + volatility)
        slopes += size[:, None] * (roots[setting[:, series]] @ errors[:, series, :, None])[..., 0]
        mean = plan.values[series].mean() + gaps @ ~plan.gaps.paired[own] / plan.periods
        if scaling.unobserved.flat[series]:
            normals = np.random.default_rng([record.settings.seed, series]).standard_normal(record.count)
            mean += max(scaling.spread.flat[series], 1.0) * normals[which]
        borrowed = 0.0 if record.anchor.borrowed is None else by_series(record.anchor.borrowed)[:, series]
        return np.column_stack([mean - slopes @ plan.design[:, DRIFT:].mean(0), slopes]) + borrowed

    return coefficients


def _standardised_errors(record: InnovationsRecord, which: np.ndarray | slice) -> np.ndarray:
    """(draw, series, regressor), with the covariance across series that Z has along the factors' path.

    An estimate's error is a weighted sum of its series' innovations, so the errors are correlated as those are.
    """
    plan = record.plan
    shape = len(plan.values), plan.design.shape[1] - DRIFT
    precision = storage_type(np.arange(record.count)[which].size * shape[0] * shape[1])

    def batch(draws: Draws, first: int) -> np.ndarray:
        rng, (count, _, periods) = np.random.default_rng([record.settings.seed, first, 1]), draws.path.shape
        sides = draws.correlations
        noise = sides.draw(rng.standard_normal, (count, *shape))
        factors = draws.path @ rng.standard_normal((count, periods, shape[1])) / np.sqrt(periods)
        in_corner = sides.projection(plan.ranks).mT @ noise
        return (noise + sides.loadings(plan.ranks) @ (factors - in_corner)).astype(precision)

    return record.in_batches(which, plan.periods * shape[1], batch)
