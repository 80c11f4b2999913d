"""The probability of each setting for each series.

A series scores a setting by the Student density of its one-step errors, as if it were independent of the others and
its volatility had the prior's exponents. Older errors count for less, since dynamics change. A series of sums or means
says little of its dynamics by itself, so it is scored by the part of its errors that the finer series leave.
Counts are scored by their transformed values, each blurred by the spread of its latent value. Their own probabilities
would not reject a setting whose forecasts wander, since a run of zeros suits any level that is low enough.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.models.components.own_dynamics import setting_probabilities
from bayesmf.models.components.scales import EXPONENT_MEANS, NORMAL_TAIL
from bayesmf.models.components.volatility import USUAL
from bayesmf.models.observations.gaps import in_groups, patterns_of
from bayesmf.models.observations.scaling import CONSTANT_AFTER
from bayesmf.models.plan import Plan
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace.filters import Filtered, filters_of

DF = 5.0
# The weight of the latest error. That of the others fades over so many errors, or this share of them if it is more.
POWER, MEMORY, MEMORY_SHARE = 0.8, 50, 0.2
# Errors are blurred by this share of their mean size. Exact zeros would otherwise make a Student scale collapse.
RESOLUTION, SMALLEST_ERROR = 0.05, 1e-5
FEWEST_ERRORS = 3
# The settings are scored in chunks of at most so many, and of about so many entries.
CHUNK, CHUNK_ENTRIES = 32, 500_000


class SettingTable(NamedTuple):
    probabilities: np.ndarray  # (series, setting)
    log_scales: np.ndarray  # (setting, series): the estimate under each
    sizes: np.ndarray  # (setting, series, time): of the errors that are scored, else zero

    def draw(self, rng: np.random.Generator, cumulative: np.ndarray, chains: int) -> np.ndarray:
        """``cumulative`` is the running sum of all the probabilities, series after series."""
        series, count = self.probabilities.shape
        places = np.searchsorted(cumulative, np.arange(series) + rng.random((chains, series)))
        return (places - count * np.arange(series)).clip(0, count - 1)


def tabulate(plan: Plan, complete: Filtered, expected: np.ndarray | None = None) -> SettingTable:
    """``complete`` is `Plan.without_gaps`, which serves the series that have no gaps before their end.

    ``expected`` (series, time) has the errors that the finer series imply for those of sums and means.
    """
    scores, log_scales, sizes = plan.split.kept(_scored(plan, complete, expected))
    informed = plan.split.kept(plan).scored.sum(1) >= FEWEST_ERRORS
    likelihood = plan.split.kept((scores * informed).T.reshape(*plan.shape, -1))
    probabilities = setting_probabilities(likelihood, informed.reshape(plan.shape), plan.split)
    return SettingTable(probabilities.reshape(len(informed), -1), log_scales, sizes)


def _scored(plan: Plan, complete: Filtered, expected: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """The log likelihoods (setting, series), and the last two fields of the table."""
    sizes, counts = np.abs(complete.errors[:, : len(plan.values)]), plan.scored.sum(1)
    later = counts[:, None] - plan.scored.cumsum(1)
    weights = POWER * plan.scored * (1 - 1 / np.maximum(MEMORY, MEMORY_SHARE * counts))[:, None] ** later
    divisors = np.exp(-2 * plan.prior.volatile * np.tensordot(EXPONENT_MEANS, plan.volatility[0], 1))
    scores = -np.log(complete.sds) @ weights.T
    gappy = [own.series for own in patterns_of(plan.published, plan.continues) if not own.seen.all()]
    for series in in_groups(np.concatenate([np.zeros(0, int), *gappy]), plan.count * plan.periods):
        errors, sds = plan.given_the_past(plan.systems, series)
        if expected is not None and (summed := plan.continues[series].any(1)).any():
            implied = _implied_errors(plan, series[summed], expected[series[summed]])
            weighted = implied * (divisors * plan.scored)[series[summed]]
            slope = np.vecdot(weighted, errors[:, summed]) / (np.vecdot(weighted, implied) + 1e-12)
            errors[:, summed] -= np.maximum(slope, 0)[..., None] * implied
        sizes[:, series], scores[:, series] = np.abs(errors), -np.vecdot(np.log(sds), weights[series])
    divisors, weights, scored = (own.astype(np.float32) for own in (divisors, weights, plan.scored))
    log_scales, count = np.zeros(scores.shape), np.maximum(counts, 1).astype(np.float32)[:, None]
    df = DF if plan.prior.heavy_tails else 1 / NORMAL_TAIL
    # A few values may be equal by chance, so a short series' errors are blurred more, and most if it has never moved.
    least = np.where(np.ptp(plan.values, axis=1)[:, None] > 0, (count + 1) ** -2, USUAL)
    long = counts >= CONSTANT_AFTER  # their errors show how large that blur should be under each setting
    within = np.zeros(scored.shape, np.float32)
    within[plan.linked] = np.ptp(plan.bounds, axis=0) ** 2 / 12

    chunk = int(np.clip(CHUNK_ENTRIES // scored.size, 1, CHUNK))

    def score(first: int) -> None:
        own, rows = sizes[first : first + chunk], slice(first, first + chunk)
        means = np.vecdot(own, scored)[..., None] / count
        usual = np.median(means[:, long], 1, keepdims=True).clip(max=USUAL) / USUAL if long.any() else 1
        blur = RESOLUTION * means + (least * usual + SMALLEST_ERROR).astype(np.float32)
        # A latent value is spread over its bounds, but no more widely than the series' errors.
        spread = np.minimum(within, np.vecdot(own**2, scored)[..., None] / count) if len(plan.linked) else 0
        own[...] = np.sqrt(own**2 + blur**2 + spread) * scored
        squares = own**2 * divisors
        variance = 1.2 * (np.sqrt(squares).sum(2, keepdims=True) / count) ** 2 + 1e-12
        for _ in range(2):
            variance = (df + 1) * (squares / (df + squares / variance)).sum(2, keepdims=True) / count + 1e-12
        log_scales[rows] = np.log(variance[..., 0]) / 2 * (counts > 0)
        scores[rows] -= (df + 1) / 2 * np.vecdot(np.log1p(squares / (df * variance)), weights)
        scores[rows] -= log_scales[rows] * weights.sum(1)

    in_threads(score, range(0, plan.count, chunk))
    return scores, log_scales, sizes


def _implied_errors(plan: Plan, series: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(setting, series, time): the published sums' errors, if the single periods had the ``expected`` ones."""
    shape = plan.count, *expected.shape
    settings = np.broadcast_to(np.arange(plan.count)[:, None], shape[:2])
    sums = filters_of(plan.systems, plan.design)[0].colour(settings, np.broadcast_to(expected, shape))[0]
    for time in np.flatnonzero((continues := plan.continues[series]).any(0)):
        sums[..., time + 1] += continues[:, time] * sums[..., time]
    return plan.given_the_past(plan.systems, series, sums)[0]
