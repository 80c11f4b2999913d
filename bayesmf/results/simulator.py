"""Draws of one series at a time, from draws of the parameters and the path. Scaled units, NumPy."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesmf.core.parameters import Parameters, State, kron, pacf_of, state_slices
from bayesmf.core.problem import Problem
from bayesmf.core.system import log_period_scale
from bayesmf.runtime.batches import take
from bayesmf.statespace.pattern import known_cells, paired_cells
from bayesmf.terms import block_terms
from bayesmf.terms.noise.simulation import NoiseLaw, fill_noise, first_relevant, prediction_filters


def extend(draws: State, horizon: int, rng: np.random.Generator | None) -> State:
    """Carry the scale terms and the path into the future. Without ``rng``, by their conditional means."""
    count, periods, states = draws.path.shape

    def normal(*shape: int) -> np.ndarray:
        return np.zeros(shape) if rng is None else rng.standard_normal(shape)

    parameters = draws.parameters.map_scales(lambda scale: scale.extended(horizon, normal))
    logs = log_period_scale(parameters)
    sd = 1.0 if logs is None else np.exp(logs[:, periods:, None])
    path = np.hstack([draws.path, sd * normal(count, horizon, states)])
    for name, where in state_slices(parameters.blocks).items():
        block_terms()[name].continue_path(parameters.blocks[name], path[..., where], periods)
    return State(parameters, path)


def series_multipliers(
    parameters: Parameters,
    problem: Problem,
    times: np.ndarray | slice,
    series: int,
    common: np.ndarray | None = None,
) -> np.ndarray | None:
    """(time, draw): the scale terms' multipliers for one series, times ``common``. None if there are none."""
    product = common
    for term in parameters.scales:
        if (own := term.series_scale(problem.covariates, times, series)) is not None:
            product = own if product is None else own * product
    return product


class Simulator:
    """Draws of the periods from ``start`` to the end of ``problem``, which may run past the draws' path.

    ``seed=None`` gives conditional means instead. Each series has its own random stream, so that results do
    not depend on the order of work.
    """

    def __init__(
        self,
        draws: State,
        which: np.ndarray | slice,
        problem: Problem,
        start: int,
        seed: tuple[int, ...] | None,
    ) -> None:
        self.problem, self.regressors, self.start, self.seed = problem, problem.regressors, start, seed
        self.scaled = np.where(problem.pattern.observed, problem.y, np.nan).reshape(problem.shape)
        self.known = known_cells(problem.pattern).reshape(problem.shape)
        self.paired = paired_cells(problem.pattern).reshape(problem.shape)
        self.which, self.all_parameters = which, draws.parameters
        # Only the small arrays are copied; those with an entry for each series are read as needed.
        small = draws.parameters._replace(coefficients=None, log_noise_scale=None, atanh_pacf=None)
        chosen = extend(
            take(State(small, draws.path), which), len(problem.y) - draws.path.shape[1], self._rng()
        )
        self.chosen = chosen
        self.blocks, self.slices = chosen.parameters.blocks, state_slices(chosen.parameters.blocks)
        self.path = np.ascontiguousarray(chosen.path.transpose(2, 1, 0))
        logs = log_period_scale(chosen.parameters)
        self.period_scale = None if logs is None else np.exp(np.ascontiguousarray(logs.T))
        tails = (scale.degrees_of_freedom for scale in chosen.parameters.scales)
        self.df = next((df for df in tails if df is not None), None)

    def signal(
        self, row: int, col: int, times: np.ndarray | slice, columns: np.ndarray | slice, blocks: list[str]
    ) -> np.ndarray:
        """These regressors' and these blocks' part of a series, (time, draw)."""
        coefficients = self.all_parameters.coefficients[self.which, :, row, col]
        total = self.regressors[times][:, columns] @ coefficients[:, columns].T
        for name in blocks:
            block = self.blocks[name]
            loadings = kron(block.row.loadings[:, row, None], block.col.loadings[:, col, None])[:, 0].T
            total += np.einsum(
                "kd,ktd->td", np.ascontiguousarray(loadings), self.path[self.slices[name], times]
            )
        return total

    def missing_cells(self, row: int, col: int) -> np.ndarray:
        """A series from ``start`` on, where its own value is not known, noise included: (period, draw)."""
        values, parameters, known = self.scaled[:, row, col], self.all_parameters, self.known[:, row, col]
        pacf, paired = pacf_of(parameters.atanh_pacf[self.which, :, row, col].T), self.paired[:, row, col]
        wanted = self.start + np.flatnonzero(~known[self.start :])
        window: slice | np.ndarray = wanted
        if len(pacf) or paired.any():
            window = slice(first_relevant(known, max(len(pacf), 1), wanted[0]), None)
        signal = self.signal(row, col, window, slice(None), list(self.blocks))
        noise = np.nan_to_num(values[window])[:, None] - signal
        scale = parameters.noise_scale(parameters.log_noise_scale[self.which, row, col])
        law = NoiseLaw(pacf, scale, self.multipliers(row, col, window), self.df)
        fill_noise(noise, ~np.isnan(values[window]), law, self._rng(row + 1, col + 1), paired[window])
        rows = np.flatnonzero(~known[window])[-len(wanted) :]
        return signal[rows] + noise[rows]

    def mean_innovations(self, row: int, col: int, window: slice) -> np.ndarray:
        """A series' noise innovations after the window's first lags, at a constant size; NaN at and after a gap."""
        values = np.where(self.known[window, row, col], self.scaled[window, row, col], np.nan)
        taps = prediction_filters(pacf_of(self.all_parameters.atanh_pacf[self.which, :, row, col].T))[0][-1]
        noise = values - self.signal(row, col, window, slice(None), list(self.blocks)).mean(1)
        # Only the first lag is too important to be bridged by a straight line.
        known = ~np.isnan(noise if len(taps) == 1 else noise + np.roll(noise, 1))
        bridged = pd.Series(noise).interpolate(limit_area="inside").to_numpy()
        multipliers = self.multipliers(row, col, window)
        innovations = np.convolve(bridged, taps.mean(1))[: len(values)]
        innovations /= 1.0 if multipliers is None else multipliers.mean(1)
        return np.where(known, innovations, np.nan)[len(taps) - 1 :]

    def surprise_sd(self, row: int, col: int, time: int) -> np.ndarray:
        """For each draw, the scale of the sum of a series' innovations in one period."""
        parameters, multipliers = self.all_parameters, self.multipliers(row, col, np.array([time]))
        variance = parameters.noise_scale(parameters.log_noise_scale[self.which, row, col]) ** 2
        variance *= 1.0 if multipliers is None else multipliers[0] ** 2
        for rows, cols in self.block_variances:
            variance += (
                rows[:, row]
                * cols[:, col]
                * (1.0 if self.period_scale is None else self.period_scale[time] ** 2)
            )
        return np.sqrt(variance)

    @cached_property
    def block_variances(self) -> list[list[np.ndarray]]:
        """For each block and side, (draw, label): the diagonal of ``R Q R'``."""
        return [
            [((side.loadings @ np.linalg.inv(side.whitener)) ** 2).sum(-1) for side in block]
            for block in self.blocks.values()
        ]

    def extended_draws(self) -> State:
        """The chosen draws whole, carried to the problem's end."""
        large = take(self.all_parameters._replace(blocks={}, scales=()), self.which)
        return State(
            large._replace(blocks=self.blocks, scales=self.chosen.parameters.scales), self.chosen.path
        )

    def panel(self) -> np.ndarray:
        """The first draw of every cell, for data that are all missing."""
        cells = [self.missing_cells(row, col)[:, 0] for row, col in np.ndindex(self.scaled.shape[1:])]
        return np.transpose(cells).reshape(self.scaled.shape)

    def multipliers(self, row: int, col: int, times: np.ndarray | slice) -> np.ndarray | None:
        """Of the standard deviation of a series' noise innovations, (time, draw)."""
        common = None if self.period_scale is None else self.period_scale[times]
        series = row * self.scaled.shape[2] + col
        return series_multipliers(self.chosen.parameters, self.problem, times, series, common)

    def _rng(self, *stream: int) -> np.random.Generator | None:
        return None if self.seed is None else np.random.default_rng([*self.seed, *stream])
