"""One-step errors for factors in the levels, from the filters of `inference.levels.one_step`. Scaled units."""

import numpy as np

from bayesmf.inference.levels.one_step import _memory, _Period, published
from bayesmf.models.components.common_volatility import Volatility, VolatilityFilter
from bayesmf.models.inputs import build_problem
from bayesmf.models.parameters import State, pacf_of, state_size
from bayesmf.models.problem import Problem
from bayesmf.models.system import signal_of, system_of, whole_window
from bayesmf.results.record import Record
from bayesmf.runtime.batches import in_batches, take
from bayesmf.statespace.autoregressions import prediction_filters
from bayesmf.statespace.correlation import Correlations
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.one_step.correlation import ErrorCorrelation
from bayesmf.statespace.one_step.filters import OwnFilter, PathFilter
from bayesmf.statespace.system import Common


def one_step_errors(record: Record, positions: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    """(draw, 2, time, series): the errors of the panel ``scaled`` and their variances. A span has those of its sum."""
    exog, times = record.exog.to_numpy(), record.y.get_index(record.y.dims[0])
    problem = build_problem(record.model, record.anchor, scaled, exog, times)
    problem = problem._replace(covariates=record.problem.covariates)
    found = in_batches(
        len(positions), scaled.size, lambda own: _filtered(take(record.draws, positions[own]), problem)
    )
    return np.where(published(problem.pattern), found, np.nan)


def _filtered(draws: State, problem: Problem) -> np.ndarray:
    """Student errors count as normal ones of their variance, which gives the best linear prediction."""
    parameters, (periods, series), whole = draws.parameters, problem.y.shape, whole_window(problem)
    count, states = len(draws.path), state_size(parameters.blocks)
    depth, window = _memory(parameters.blocks, problem.noise_lags, problem.pattern)
    volatility = next(
        (VolatilityFilter(own) for own in parameters.scales if isinstance(own, Volatility)), None
    )
    known = tuple(scale for scale in parameters.scales if not isinstance(scale, Volatility))
    system = system_of(parameters._replace(scales=known), whole, blocks=True)
    if system.df is not None:
        system = system.scaled(np.sqrt(system.df / (system.df - 2))[:, None, None])
    pacf = by_series(pacf_of(parameters.atanh_pacf)).transpose(1, 2, 0)
    own_filter = OwnFilter(*prediction_filters(pacf), problem.pattern, depth)
    blocks = system.blocks or Common(
        *(np.zeros((count, *shape)) for shape in ((series, 0), (0, 0, 0), (0, 0), (0, periods)))
    )
    transitions = np.pad(
        blocks.transitions, ((0, 0), (0, depth - blocks.transitions.shape[1]), (0, 0), (0, 0))
    )
    path_filter = PathFilter(transitions.swapaxes(1, 2).reshape(count, states, depth * states), window)
    design, sides = blocks.loadings.mT, system.innovations.correlation
    correlation = ErrorCorrelation(sides, problem.shape[1:]) if isinstance(sides, Correlations) else None

    residuals, belief = problem.y.T - signal_of(draws, whole, blocks=()), path_filter.start(depth)
    result = np.empty((count, 2, periods, series))
    for time, seen in enumerate(published(problem.pattern)):
        ratio = np.ones(count)
        size = (ratio if volatility is None else np.exp(volatility.expected))[:, None]
        root = blocks.root * (size * blocks.sizes[..., time])[:, None]
        frozen, belief = (belief.mean[:, -1:] @ design).sum(1), path_filter.advance(belief)
        own = own_filter.predict(time, residuals[..., time], size * system.sizes[..., time], frozen)
        errors = own.errors - np.einsum("dls,dls->ds", own.polynomial, belief.mean @ design)
        slopes = (own.polynomial[:, :window, None] * design[:, None]).reshape(count, window * states, series)
        common = (slopes * (belief.cov @ slopes)).sum(1) + ((root.mT @ slopes[:, :states]) ** 2).sum(1)
        result[:, 0, time], result[:, 1, time] = errors, own.earlier + own.latest + common

        columns = np.hstack([errors[:, None], slopes])
        period = _Period(path_filter, belief, root @ root.mT, own, columns, seen, correlation)
        belief, squares, _ = period.given(ratio)
        if volatility is not None:
            ratio = np.exp(2 * volatility.observe(seen.sum(), squares)[1])
            belief = period.given(ratio)[0]
        own_filter.update(time, ratio)
    return result
