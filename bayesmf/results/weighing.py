"""How likely each draw makes some future cells.

Given a draw's parameters, its path so far and the sizes of its future innovations, those cells are jointly normal.
Each is its mean plus a weighted sum of white innovations: the blocks' future ones, and those of its own noise that
the data leave unknown. The weights give the covariance.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.core.multipliers import Scale
from bayesmf.core.parameters import Parameters, State, by_series, pacf_of
from bayesmf.core.problem import Problem
from bayesmf.core.system import log_period_scale
from bayesmf.results import impulses
from bayesmf.results.expectation import Expectation
from bayesmf.results.joint_simulator import edge_length
from bayesmf.results.simulator import Simulator, extend, series_multipliers
from bayesmf.runtime.batches import some_of, take
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace import Pattern, missing_pattern
from bayesmf.statespace.pattern import cut_pattern, known_cells, paired_cells
from bayesmf.terms.correlation.term import sides_of
from bayesmf.terms.noise.simulation import first_relevant, prediction_filters

# Draws are worked through in batches whose largest array has about so many entries.
BATCH_ENTRIES = 2_000_000
EDGE_DRAWS = 8


class Cells(NamedTuple):
    """Given cells, in the order of their series. Each is the mean of ``widths`` periods that end at its time."""

    times: np.ndarray
    series: np.ndarray
    widths: np.ndarray
    values: np.ndarray  # in the units of the problem's y


class Edge(NamedTuple):
    """Where the given series have unpublished cells, correlated noise tells more of those than their own past does."""

    shift: np.ndarray  # of the given cells' means
    covariance: np.ndarray  # that is left for the unpublished cells to add to theirs


class Weighed(NamedTuple):
    """For each draw: the cells' log density, and a future of the path and of the scale terms that goes with it."""

    log_density: np.ndarray
    path: np.ndarray  # drawn given the cells
    scales: tuple[Scale, ...]  # drawn without them, so that the density is that of an importance weight


def expected(draws: State, problem: Problem, cells: Cells) -> np.ndarray:
    """(draw, cell). ``problem`` runs on into the future, and has no value there."""
    start = int((cells.times + 1 - cells.widths).min())
    simulator = Simulator(draws, slice(None), problem, start, None)
    unknown = ~known_cells(problem.pattern)[start:]
    averaging = _averaging(cells, start, len(problem.y))

    def means(series: int) -> np.ndarray:
        drawn = simulator.missing_cells(*divmod(series, problem.shape[2]))
        return averaging[cells.series == series][:, unknown[:, series]] @ drawn

    return np.vstack(in_threads(means, np.unique(cells.series).tolist())).T


def ragged_edge(draws: State, problem: Problem, cells: Cells, patterns: np.ndarray) -> Edge | None:
    """The `Edge`, or None if it adds nothing. It hardly varies with the parameters, so a few draws give it."""
    periods, lags, pattern = draws.path.shape[1], problem.noise_lags, problem.pattern
    reach = lags + int(cells.widths.max()) - 1
    open_cells = ~known_cells(pattern)[max(periods - reach, 0) : periods, cells.series].all(0)
    if not sides_of(draws.parameters) or not open_cells.any():
        return None
    begin = min(_first_period(pattern, own, periods, lags) for own in cells.series[open_cells])
    window, past = problem.cut(slice(begin, None)), np.arange(begin, len(problem.y))[:, None] < periods
    settled = window._replace(pattern=missing_pattern(past & np.ones_like(window.pattern.observed), lags))
    targets = _averaging(cells, begin, len(problem.y))[open_cells, :, None]
    targets = targets * (cells.series[open_cells, None, None] == np.arange(problem.y.shape[1]))
    some = extend(some_of(draws, EDGE_DRAWS), len(problem.y) - periods, None)
    some, shift = some.cut(slice(begin, None)), np.zeros(len(open_cells))
    signals = some.path @ impulses.loadings_of(some.parameters, np.arange(problem.y.shape[1])).mT
    covariance = np.zeros((len(shift), len(shift)))
    for draw, signal in enumerate(signals):
        own = take(some.parameters, draw)._replace(blocks={}).resumed(window.y.shape, window.covariates)
        apart = own._replace(scales=tuple(scale for scale in own.scales if not scale.second_stage))
        joint, alone = Expectation(own, window, patterns), Expectation(apart, window, patterns)
        shift[open_cells] += np.tensordot(
            targets, joint.completed(window.y, signal) - alone.completed(window.y, signal)
        )
        of_future = Expectation(apart, settled, patterns).noise_covariance(targets)
        covariance[np.ix_(open_cells, open_cells)] += joint.noise_covariance(targets) - of_future
    return Edge(shift / EDGE_DRAWS, covariance / EDGE_DRAWS)


def weigh(
    draws: State,
    problem: Problem,
    cells: Cells,
    surprises: np.ndarray,
    patterns: np.ndarray,
    edge: Edge | None,
    rng: np.random.Generator,
) -> Weighed:
    """``surprises`` (draw, cell) are the cells less what each draw `expected`."""
    (count, periods, _), end, lags = draws.path.shape, len(problem.y), problem.noise_lags
    surprises = surprises if edge is None else surprises - edge.shift
    series, owner = np.unique(cells.series, return_inverse=True)
    begin = min(_first_period(problem.pattern, own, periods, lags) for own in series)
    pattern, averaging = cut_pattern(problem.pattern, slice(begin, None), lags), _averaging(cells, begin, end)
    free = [_free_directions(pattern, own) for own in series]
    mean_path = extend(draws, end - periods, None).path[:, periods:]
    parameters = extend(draws, end - periods, rng).parameters

    def batch(item: tuple[slice, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        which, rng = item
        own, on_noise = take(parameters, which), np.empty((len(surprises[which]), *averaging.shape))
        for k, directions in enumerate(free):
            sds = _innovation_sds(own, problem, series[k], slice(begin, None), rng)
            pacf = pacf_of(by_series(own.atanh_pacf)[:, :, series[k]].T)
            on_noise[:, owner == k] = _on_noise(pacf, sds, directions, averaging[owner == k])
        on_noise = on_noise if edge is None else on_noise[..., periods - begin :]
        noise = on_noise @ on_noise.mT * impulses.correlations(own, patterns, cells.series, cells.series)
        noise += 0.0 if edge is None else edge.covariance
        logs = log_period_scale(own)
        sizes = 1.0 if logs is None else np.exp(logs[:, periods:, None])
        on_blocks = _on_blocks(own, cells, averaging[:, periods - begin :], sizes)
        covariance, surprise = noise + on_blocks @ on_blocks.mT, surprises[which, :, None]
        # Matheron's rule: a free draw of the innovations, moved by the regression on what it misses.
        white = rng.standard_normal((len(noise), on_blocks.shape[2], 1))
        missed = surprise - on_blocks @ white
        if white.size:
            missed -= np.linalg.cholesky(noise) @ rng.standard_normal(missed.shape)
        solved = np.linalg.solve(covariance, np.concatenate([surprise, missed], axis=2))
        white = (white + on_blocks.mT @ solved[..., 1:]).reshape(mean_path[which].shape)
        density = -((surprise * solved[..., :1]).sum((1, 2)) + np.linalg.slogdet(covariance)[1]) / 2
        return density, mean_path[which] + impulses.path_from(own.blocks, sizes * white)

    step = max(BATCH_ENTRIES // max(*averaging.shape, mean_path[0].size) ** 2, 1)
    batches = [slice(first, first + step) for first in range(0, count, step)]
    densities, paths = zip(
        *in_threads(batch, zip(batches, rng.spawn(len(batches)), strict=True)), strict=True
    )
    scales = tuple(scale.cut(slice(periods, None)) for scale in parameters.scales)
    return Weighed(np.concatenate(densities), np.concatenate(paths), scales)


def _averaging(cells: Cells, begin: int, end: int) -> np.ndarray:
    """(cell, time): each cell's weights on the periods of its series."""
    back = cells.times[:, None] - np.arange(begin, end)
    return ((back >= 0) & (back < cells.widths[:, None])) / cells.widths[:, None]


def _first_period(pattern: Pattern, series: int, periods: int, lags: int) -> int:
    """The first period that bears on a series' future noise, but at most `edge_length` before its last lags."""
    last = int(np.flatnonzero(pattern.observed[:, series]).max(initial=0))
    return max(
        first_relevant(known_cells(pattern)[:, series], max(lags, 1), periods),
        last - lags - edge_length(pattern),
    )


def _free_directions(pattern: Pattern, series: int) -> np.ndarray:
    """B (time, unknown): how a series can change without changing what is observed of it."""
    unseen, paired = ~pattern.observed[:, series], paired_cells(pattern)[:, series]
    return (np.eye(len(unseen)) - np.eye(len(unseen), k=-1) * paired)[:, unseen | paired]


def _innovation_sds(
    parameters: Parameters, problem: Problem, series: int, periods: slice, rng: np.random.Generator
) -> np.ndarray:
    """(time, draw), with Student weights from their prior."""
    sds = parameters.noise_scale(by_series(parameters.log_noise_scale)[:, series]) * np.ones(
        (len(problem.y[periods]), 1)
    )
    if (logs := log_period_scale(parameters)) is not None:
        sds *= np.exp(logs[:, periods].T)
    if (own := series_multipliers(parameters, problem, periods, series)) is not None:
        sds *= own
    for scale in parameters.scales:
        if (df := scale.degrees_of_freedom) is not None:
            sds *= np.sqrt(df / rng.chisquare(df, sds.shape))
    return sds


def _on_noise(pacf: np.ndarray, sds: np.ndarray, free: np.ndarray, averaging: np.ndarray) -> np.ndarray:
    """(draw, cell, time): the weights on one series' standardised innovations, ``a'B(M'M)⁻¹M'`` with ``M = KB``."""
    (taps, relative), order = prediction_filters(pacf), np.minimum(np.arange(len(free)), len(pacf))
    filters = (taps[order] / (sds * relative[order])[:, None]).transpose(0, 2, 1)
    lagged = np.stack([np.eye(len(free), k=-lag) @ free for lag in range(len(pacf) + 1)], axis=1)
    white = (filters @ lagged).swapaxes(0, 1)
    return (white @ np.linalg.solve(white.mT @ white, (averaging @ free).T[None])).mT


def _on_blocks(
    parameters: Parameters, cells: Cells, averaging: np.ndarray, sizes: np.ndarray | float
) -> np.ndarray:
    """(draw, cell, future period × state): the weights on the blocks' white innovations."""
    loadings, horizon = impulses.loadings_of(parameters, cells.series), averaging.shape[1]
    answers = loadings[:, None] @ impulses.path_responses(parameters.blocks, len(loadings), horizon)
    later = np.stack([averaging @ np.eye(horizon, k=-lag) for lag in range(horizon)], axis=2)
    weights = later @ answers.swapaxes(1, 2) * np.expand_dims(sizes * np.ones((1, 1, 1)), 1)
    return weights.reshape(*loadings.shape[:2], horizon * loadings.shape[2])
