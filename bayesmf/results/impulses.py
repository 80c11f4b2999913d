"""How one period's innovations spread over series and time, for many draws at once. Scaled units, NumPy."""

import numpy as np

from bayesmf.core.parameters import Blocks, Parameters, kron, state_size, state_slices
from bayesmf.terms import block_terms
from bayesmf.terms.correlation.term import sides_of
from bayesmf.terms.noise.simulation import prediction_filters


def path_from(blocks: Blocks, innovations: np.ndarray) -> np.ndarray:
    """What white ``innovations`` (draw, time, state) add to the path."""
    before = 1 + max([0, *(block.lags for block in blocks.values())])
    path = np.pad(innovations, ((0, 0), (before, 0), (0, 0)))
    for name, where in state_slices(blocks).items():
        block_terms()[name].continue_path(blocks[name], path[..., where], before)
    return path[:, before:]


def path_responses(blocks: Blocks, count: int, horizon: int) -> np.ndarray:
    """(draw, periods later, state, innovation): the path's answer to each white innovation."""
    states = state_size(blocks)
    responses = np.zeros((count, horizon, states, states))
    for innovation in range(states):
        responses[:, 0, innovation, innovation] = 1.0
        responses[..., innovation] = path_from(blocks, responses[..., innovation])
    return responses


def noise_responses(pacf: np.ndarray, horizon: int) -> np.ndarray:
    """(periods later, draw): the noise's answer to an innovation of 1, from ``pacf`` (lag, draw)."""
    taps = prediction_filters(pacf)[0][-1]
    responses = np.zeros((len(pacf) + horizon, pacf.shape[1]))
    responses[len(pacf)] = 1.0
    for time in range(1, horizon):
        responses[len(pacf) + time] = -(taps[:0:-1] * responses[time : time + len(pacf)]).sum(0)
    return responses[len(pacf) :]


def loadings_of(parameters: Parameters, series: np.ndarray) -> np.ndarray:
    """(draw, series, state)."""
    count, _, columns = parameters.log_noise_scale.shape
    rows, cols = np.divmod(series, columns)
    parts = [
        kron(row.loadings[:, rows, None], col.loadings[:, cols, None])[:, :, 0]
        for _, (row, col) in sorted(parameters.blocks.items())
    ]
    return np.concatenate([np.zeros((count, len(series), 0)), *parts], axis=2)


def correlations(
    parameters: Parameters, patterns: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """(draw, first, second): entries of the `CrossSection` of the noise's innovations."""
    (count, _, columns), share = parameters.log_noise_scale.shape, np.sqrt(1 - (patterns**2).sum(0))
    sides, product = {side.axis: side for side in sides_of(parameters)}, np.ones((count, 1, 1))
    for axis, (left, right) in enumerate(
        zip(np.divmod(first, columns), np.divmod(second, columns), strict=True)
    ):
        same = left[:, None] == right
        if axis in sides:
            shared = sides[axis].standardised()[0]
            same = np.where(same, 1.0, shared[:, left] @ shared[:, right].mT)
        product = product * same
    return product * np.outer(share[first], share[second]) + patterns[:, first].T @ patterns[:, second]
