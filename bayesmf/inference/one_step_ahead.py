"""One-step-ahead log densities under given draws of the parameters. No draw of any path enters.

Each series' own filter takes out what its past says of its noise, and a Kalman filter on the blocks' last values
explains what the errors share. The result is exact but for three things. None of them looks ahead, so it is always
a proper density of a period given the earlier ones.

- Where gaps or aggregates link periods further apart than the filter's window, older values of the blocks are frozen.
- Where they hide a series' past innovations, that part of its error counts as uncorrelated with other series.
- A common volatility is integrated out as if it scaled the whole error, and not just the period's innovations. The
  filters then go on under its filtered mean.

All of it is NumPy, batched over draws, so nothing compiles.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesmf.core.parameters import (
    Blocks,
    Parameters,
    by_series,
    is_integrated,
    kron,
    pacf_of,
    state_size,
    state_slices,
)
from bayesmf.core.problem import Problem
from bayesmf.core.system import START_VARIANCE
from bayesmf.inference.one_step_volatility import VolatilityFilter
from bayesmf.runtime.batches import take
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import cores, in_threads
from bayesmf.statespace import Pattern
from bayesmf.statespace.filter import Belief, PathFilter
from bayesmf.statespace.one_step_correlation import ErrorCorrelation
from bayesmf.statespace.own_filter import OwnErrors, OwnFilter
from bayesmf.statespace.pattern import longest_aggregate, paired_cells
from bayesmf.terms.correlation.term import sides_of
from bayesmf.terms.noise.simulation import prediction_filters
from bayesmf.terms.volatility import Volatility

# A period costs the cube of the window's entries. It may have so many to cover the lags, and so many for gaps.
LARGEST_WINDOW, CHEAP_WINDOW = 400, 64
# Links that gaps make are followed for so many periods beyond the lags.
FURTHER_PERIODS = 12
# The numbers in a batch's largest arrays. More would leave the processor's cache.
BATCH_NUMBERS = 500_000


def one_step_ahead(parameters: Parameters, problem: Problem, progress: bool) -> np.ndarray:
    """``log p(y[t] | y[:t], parameters)`` in scaled units, as (draw, time)."""
    count, (periods, series) = len(parameters.coefficients), problem.y.shape
    lags = parameters.atanh_pacf.shape[1]
    depth, window = _memory(parameters.blocks, lags, problem.pattern)
    size = window * state_size(parameters.blocks)
    numbers = series * max(size, depth, lags + 1) + size**2
    batches = min(max(-(-count * numbers // BATCH_NUMBERS), cores()), count)

    def run(which: np.ndarray) -> np.ndarray:
        densities = np.empty((len(which), periods))
        for time, own in enumerate(_densities(take(parameters, which), problem, depth, window)):
            densities[:, time] = own
            # Whole draws' worth, but in each period, so that an interrupt need not wait for the batch.
            bar.advance(len(which) * (time + 1) // periods - len(which) * time // periods)
        return densities

    with progress_bar("Filtering", count, progress) as bar:
        densities = np.concatenate(in_threads(run, np.array_split(np.arange(count), batches), bar))
    if (aggregates := problem.pattern.aggregates) is not None:  # from sums to means
        densities += (published(problem.pattern) * np.log(aggregates.last + 1 - aggregates.first)).sum(1)
    return densities


def published(pattern: Pattern) -> np.ndarray:
    """The cells at which a value arrives. That of an aggregate is the last of its span."""
    return pattern.observed & ~paired_cells(pattern)


def _memory(blocks: Blocks, lags: int, pattern: Pattern) -> tuple[int, int]:
    """For how many periods the filters keep the blocks' values, and for how many of those they may revise them."""
    if not blocks:
        return 0, 0
    states, longest = state_size(blocks), longest_aggregate(pattern)
    needed = max(lags + 1, longest, *(block.lags + is_integrated(name) for name, block in blocks.items()))
    # An aggregate never reveals the noise, so nothing cuts its links.
    linked = len(pattern.observed) if lags and longest > 1 else pattern.reach + 1
    depth = max(needed, min(linked, lags + longest + FURTHER_PERIODS))
    return depth, min(depth, max(min(needed, LARGEST_WINDOW // states), CHEAP_WINDOW // states))


def _densities(draws: Parameters, problem: Problem, depth: int, window: int) -> Iterator[np.ndarray]:
    """For each period in turn."""
    (count, *table), states = draws.log_noise_scale.shape, state_size(draws.blocks)
    taps, sds = prediction_filters(by_series(pacf_of(draws.atanh_pacf)).transpose(1, 2, 0))
    own_filter = OwnFilter(taps, sds * by_series(draws.noise_scale()).T, problem.pattern, depth)
    design, transitions, covariance, lags = _blocks_system(draws, depth)
    path_filter = PathFilter(transitions, window)
    sides = {side.axis: side.standardised() for side in sides_of(draws)}
    correlation = ErrorCorrelation(sides, tuple(table)) if sides else None
    volatility = next((VolatilityFilter(own) for own in draws.scales if isinstance(own, Volatility)), None)

    belief, coefficients, unchanged = path_filter.start(depth), by_series(draws.coefficients), np.ones(count)
    for time, seen in enumerate(published(problem.pattern)):
        size = unchanged if volatility is None else np.exp(volatility.expected)
        innovation = covariance * np.where(time < lags, START_VARIANCE, 1.0) * size[:, None, None] ** 2
        residuals = problem.y[time] - problem.regressors[time] @ coefficients
        frozen, belief = (belief.mean[:, -1:] @ design).sum(1), path_filter.advance(belief)
        own = own_filter.predict(time, residuals, size[:, None] * _series_sizes(draws, problem, time), frozen)
        columns = np.empty((count, 1 + window * states, len(seen)))
        columns[:, 0] = own.errors - np.einsum("dls,dls->ds", own.taps, belief.mean @ design)
        columns[:, 1:] = (own.taps[:, :window, None] * design[:, None]).reshape(count, -1, len(seen))

        period = _Period(path_filter, belief, innovation, own, columns, seen, correlation)
        belief, squares, log_determinant = period.given(unchanged)
        fit, ratio = -squares / 2, unchanged
        if volatility is not None:
            fit, rise = volatility.observe(seen.sum(), squares)
            ratio = np.exp(2 * rise)
            belief = period.given(ratio)[0] if states else belief
        own_filter.update(time, ratio)
        yield fit - (log_determinant + seen.sum() * np.log(2 * np.pi)) / 2


class _Period(NamedTuple):
    """What the filters expect of a period, and the errors that they make."""

    path_filter: PathFilter
    belief: Belief
    innovation: np.ndarray  # the covariance of the blocks' innovations
    own: OwnErrors
    columns: np.ndarray  # (draw, column, series): the errors, then their loadings on the window
    seen: np.ndarray
    correlation: ErrorCorrelation | None

    def given(self, ratio: np.ndarray) -> tuple[Belief, np.ndarray, np.ndarray]:
        """The new belief, and the errors' quadratic form and log determinant, at ``ratio`` times the variance."""
        latest = self.own.latest * ratio[:, None]
        variance = self.own.earlier + latest
        columns = self.columns * (self.seen / np.sqrt(variance))[:, None]
        if self.correlation is None:
            products, of_correlation = columns @ columns.mT, np.zeros(len(ratio))
        else:
            shares = self.seen * np.sqrt(latest / variance)
            products, of_correlation = self.correlation.products(columns, shares)
        innovation = self.innovation * ratio[:, None, None]
        belief, squares, of_blocks = self.path_filter.condition(self.belief, innovation, products)
        return belief, squares, np.log(variance) @ self.seen + of_correlation + of_blocks


def _series_sizes(draws: Parameters, problem: Problem, time: int) -> Any:
    """What the scale terms multiply each series' noise innovation by, (draw, series)."""
    sizes = (scale.series_scale(problem.covariates, time, slice(None)) for scale in draws.scales)
    return math.prod(own.T for own in sizes if own is not None)


def _blocks_system(draws: Parameters, depth: int) -> tuple[np.ndarray, ...]:
    """The loadings (draw, state, series), the transitions, the innovations' covariance, and each state's lags."""
    (count, series), states = by_series(draws.log_noise_scale).shape, state_size(draws.blocks)
    design, covariance = np.empty((count, states, series)), np.zeros((count, states, states))
    transitions, lags = np.zeros((count, depth, states, states)), np.empty(states)
    for name, own in state_slices(draws.blocks).items():
        row, col = block = draws.blocks[name]
        root = np.linalg.inv(kron(row.whitener, col.whitener))
        design[:, own], covariance[:, own, own] = kron(row.loadings, col.loadings).mT, root @ root.mT
        transitions[:, : block.lags, own, own] = steps = kron(row.transition, col.transition)
        lags[own] = block.lags
        if is_integrated(name):
            transitions[:, 0, own, own] += np.eye(len(root.T))
            transitions[:, 1 : block.lags + 1, own, own] -= steps
    return design, transitions.swapaxes(1, 2).reshape(count, states, depth * states), covariance, lags
