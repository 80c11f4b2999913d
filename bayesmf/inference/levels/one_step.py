"""One-step-ahead log densities under given draws of the parameters. No draw of any path enters.

Each series' own filter takes out what its past says of its noise, and a Kalman filter on the blocks' last values
explains what the errors share. The result is exact but for three things. None of them looks ahead, so it is always
a proper density of a period given the earlier ones.

- Where gaps or aggregates link periods further apart than the filter's window, older values of the blocks are frozen.
- Where they hide a series' past innovations, that part of its error counts as uncorrelated with other series.
- A common volatility is integrated out as if it scaled the whole error, and not just the period's innovations. The
  filters then go on under its filtered mean.

Conditioning the system afresh for each period would cost the square of the periods. All of it is NumPy, batched over
draws, so nothing compiles.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesmf.models.components.common_volatility import Volatility, VolatilityFilter
from bayesmf.models.parameters import Blocks, Parameters, Scale, is_integrated, pacf_of, state_size
from bayesmf.models.problem import Problem
from bayesmf.models.system import system_of, whole_window
from bayesmf.runtime.batches import take
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import cores, in_threads
from bayesmf.statespace import Pattern
from bayesmf.statespace.autoregressions import prediction_filters
from bayesmf.statespace.correlation import Correlations
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.one_step.correlation import ErrorCorrelation
from bayesmf.statespace.one_step.filters import Belief, OwnErrors, OwnFilter, PathFilter
from bayesmf.statespace.pattern import longest_aggregate, paired_cells
from bayesmf.statespace.system import Common

# A period costs the cube of the window's entries. It may have so many to cover the lags, and so many for gaps.
LARGEST_WINDOW, CHEAP_WINDOW = 400, 64
# Links that gaps make are followed for so many periods beyond the lags.
FURTHER_PERIODS = 12
# The numbers in a batch's largest arrays. More would leave the processor's cache.
BATCH_NUMBERS = 500_000
# A single cell's density is integrated over a common volatility at so many nodes.
VOLATILITY_NODES = 15


def one_step_ahead(
    parameters: Parameters, problem: Problem, progress: bool, by_cell: bool = False
) -> np.ndarray:
    """``log p(y[t] | y[:t], parameters)`` in scaled units, as (draw, time); or that of each series by itself."""
    count, (periods, series) = len(parameters.coefficients), problem.y.shape
    lags = parameters.atanh_pacf.shape[1]
    depth, window = _memory(parameters.blocks, lags, problem.pattern)
    size = window * state_size(parameters.blocks)
    numbers = series * max(size, depth, lags + 1, periods * bool(problem.covariates) // 16) + size**2
    batches = min(max(-(-count * numbers // BATCH_NUMBERS), cores()), count)

    def run(which: np.ndarray) -> np.ndarray:
        densities = np.empty((len(which), periods, *[series] * by_cell))
        read = _Period.by_cell if by_cell else None
        for time, own in enumerate(_densities(take(parameters, which), problem, depth, window, read)):
            densities[:, time] = own
            # It counts draws, but moves in each period, so that an interrupt need not wait for the batch.
            bar.advance(len(which) * (time + 1) // periods - len(which) * time // periods)
        return densities

    with progress_bar("Filtering", count, progress) as bar:
        densities = np.concatenate(in_threads(run, np.array_split(np.arange(count), batches), bar))
    if (aggregates := problem.pattern.aggregates) is not None:  # from sums to means
        logs = published(problem.pattern) * np.log(aggregates.last + 1 - aggregates.first)
        densities += logs if by_cell else logs.sum(1)
    return densities


def errors_and_variances(parameters: Parameters, problem: Problem) -> np.ndarray:
    """(draw, 2, time, series). Under Student errors it is the best linear prediction."""

    def read(period: _Period, volatility: VolatilityFilter | None) -> np.ndarray:
        return np.stack([period.columns[:, 0], period.variances()], 1)

    memory = _memory(parameters.blocks, problem.noise_lags, problem.pattern)
    return np.stack([*_densities(parameters, problem, *memory, read)], 2)


def is_filtered(scale: Scale) -> bool:
    """Whether the filters can integrate its states out, if it has any."""
    return isinstance(scale, Volatility) or not scale.has_states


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


def _densities(
    draws: Parameters,
    problem: Problem,
    depth: int,
    window: int,
    read: Callable[["_Period", VolatilityFilter | None], np.ndarray] | None,
) -> Iterator[np.ndarray]:
    """For each period in turn; or what ``read`` makes of it."""
    (count, *table), states = draws.log_noise_scale.shape, state_size(draws.blocks)
    volatility = next((VolatilityFilter(own) for own in draws.scales if isinstance(own, Volatility)), None)
    known = tuple(scale for scale in draws.scales if not isinstance(scale, Volatility))
    system = system_of(draws._replace(scales=known), whole_window(problem), blocks=True)
    if system.df is not None:
        system = system.scaled(np.sqrt(system.df / (system.df - 2))[:, None, None])
    own_filter = OwnFilter(
        *prediction_filters(by_series(pacf_of(draws.atanh_pacf)).transpose(1, 2, 0)), problem.pattern, depth
    )
    shapes = (problem.y.shape[1], 0), (0, 0, 0), (0, 0), (0, len(problem.y))
    blocks = system.blocks or Common(*(np.zeros((count, *shape)) for shape in shapes))
    transitions = np.pad(
        blocks.transitions, ((0, 0), (0, depth - blocks.transitions.shape[1]), (0, 0), (0, 0))
    )
    path_filter = PathFilter(transitions.swapaxes(1, 2).reshape(count, states, depth * states), window)
    design, sides = blocks.loadings.mT.copy(), system.innovations.correlation
    correlation = ErrorCorrelation(sides, tuple(table)) if isinstance(sides, Correlations) else None

    belief, coefficients, unchanged = path_filter.start(depth), by_series(draws.coefficients), np.ones(count)
    for time, seen in enumerate(published(problem.pattern)):
        size = unchanged if volatility is None else np.exp(volatility.expected)
        root = blocks.root * (size[:, None] * blocks.sizes[..., time])[:, None]
        residuals = problem.y[time] - problem.regressors[time] @ coefficients
        frozen, belief = (belief.mean[:, -1:] @ design).sum(1), path_filter.advance(belief)
        own = own_filter.predict(time, residuals, size[:, None] * system.sizes[..., time], frozen)
        columns = np.empty((count, 1 + window * states, len(seen)))
        columns[:, 0] = own.errors - np.einsum("dls,dls->ds", own.polynomial, belief.mean @ design)
        columns[:, 1:] = (own.polynomial[:, :window, None] * design[:, None]).reshape(count, -1, len(seen))

        period = _Period(path_filter, belief, root @ root.mT, own, columns, seen, correlation)
        cells = read(period, volatility) if read else None
        belief, squares, log_determinant = period.given(unchanged)
        fit, ratio = -squares / 2, unchanged
        if volatility is not None:
            fit, rise = volatility.observe(seen.sum(), squares)
            ratio = np.exp(2 * rise)
            belief = period.given(ratio)[0] if states else belief
        own_filter.update(time, ratio)
        yield fit - (log_determinant + seen.sum() * np.log(2 * np.pi)) / 2 if cells is None else cells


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

    def variances(self) -> np.ndarray:
        """Of each error by itself, at the expected volatility."""
        loadings, latest = self.columns[:, 1:], self.columns[:, 1 : 1 + self.innovation.shape[1]]
        variance = self.own.earlier + self.own.latest + (loadings * (self.belief.cov @ loadings)).sum(1)
        return variance + (latest * (self.innovation @ latest)).sum(1)

    def by_cell(self, volatility: VolatilityFilter | None) -> np.ndarray:
        """Each error's own log density. The log of a common volatility is taken as normal."""
        variance = self.variances()
        logs, weights = np.zeros((1, 1, 1)), np.ones(1)
        if volatility is not None:
            nodes, weights = np.polynomial.hermite_e.hermegauss(VOLATILITY_NODES)
            away = volatility.centres - volatility.expected[:, None]
            spread = volatility.variance + (np.exp(volatility.log_weights) * away**2).sum(1, keepdims=True)
            logs = nodes[:, None, None] * np.sqrt(spread)
        fit = -logs - self.columns[:, 0] ** 2 / variance * np.exp(-2 * logs) / 2
        return logsumexp(fit, 0, weights[:, None, None] / weights.sum()) - np.log(2 * np.pi * variance) / 2
