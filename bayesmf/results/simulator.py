"""Draws of one series at a time, from draws of the parameters and the path. Scaled units, NumPy."""

import numpy as np

from bayesmf.core.parameters import State, kron, pacf_of, state_slices
from bayesmf.core.system import log_period_scale
from bayesmf.runtime.batches import take
from bayesmf.terms import block_terms
from bayesmf.terms.noise.simulation import NoiseLaw, fill_noise, first_relevant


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


class Simulator:
    """Draws of the periods from ``start`` to the end of ``scaled``, which may run past the draws' path.

    ``seed=None`` gives conditional means instead. Each series has its own random stream, so that results do
    not depend on the order of work.
    """

    def __init__(
        self,
        draws: State,
        which: np.ndarray | slice,
        scaled: np.ndarray,
        regressors: np.ndarray,
        start: int,
        seed: tuple[int, ...] | None,
    ) -> None:
        self.scaled, self.regressors, self.start, self.seed = scaled, regressors, start, seed
        self.which, self.all_parameters = which, draws.parameters
        # Only the small arrays are copied; those with an entry for each series are read as needed.
        small = draws.parameters._replace(coefficients=None, log_noise_scale=None, atanh_pacf=None)
        chosen = extend(take(State(small, draws.path), which), len(scaled) - draws.path.shape[1], self._rng())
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
        """A series at its missing periods from ``start`` on, noise included, (period, draw)."""
        values, parameters = self.scaled[:, row, col], self.all_parameters
        pacf = pacf_of(parameters.atanh_pacf[self.which, :, row, col].T)
        wanted = self.start + np.flatnonzero(np.isnan(values[self.start :]))
        window = slice(first_relevant(~np.isnan(values), len(pacf), wanted[0]), None) if len(pacf) else wanted
        signal, observed = (
            self.signal(row, col, window, slice(None), list(self.blocks)),
            ~np.isnan(values[window]),
        )
        noise = np.nan_to_num(values[window])[:, None] - signal
        scale = parameters.noise_scale(parameters.log_noise_scale[self.which, row, col])
        period_scale = None if self.period_scale is None else self.period_scale[window]
        fill_noise(noise, observed, NoiseLaw(pacf, scale, period_scale, self.df), self._rng(row + 1, col + 1))
        rows = np.flatnonzero(~observed)[-len(wanted) :]
        return signal[rows] + noise[rows]

    def panel(self) -> np.ndarray:
        """The first draw of every cell, for data that are all missing."""
        cells = [self.missing_cells(row, col)[:, 0] for row, col in np.ndindex(self.scaled.shape[1:])]
        return np.transpose(cells).reshape(self.scaled.shape)

    def _rng(self, *stream: int) -> np.random.Generator | None:
        return None if self.seed is None else np.random.default_rng([*self.seed, *stream])
