"""The papers' simulation designs."""

from typing import NamedTuple

import numpy as np

Pair = tuple[int, int]
Shape = tuple[int, int, int]


class Block(NamedTuple):
    row: np.ndarray
    col: np.ndarray
    factors: np.ndarray

    def signal(self) -> np.ndarray:
        return self.row @ self.factors @ self.col.T


def autoregress(shocks: np.ndarray, coefficient: float | np.ndarray) -> np.ndarray:
    """Elementwise AR(1) from zero, in place."""
    for t in range(1, len(shocks)):
        shocks[t] += coefficient * shocks[t - 1]
    return shocks


def _uniform_block(rng: np.random.Generator, shape: Shape, factors: np.ndarray, bound: float = 1) -> Block:
    row, col = (rng.uniform(-bound, bound, size) for size in zip(shape[1:], factors.shape[1:], strict=True))
    return Block(row, col, factors)


def common_trends(
    rng: np.random.Generator, shape: Shape, factors: Pair, trends: Pair, bound: float = 1, variance: float = 1
) -> tuple[np.ndarray, Block, Block]:
    """CGGT (31): the panel, its trends and its stationary part. The paper leaves the noise open: N(0, 1)."""
    trend = _uniform_block(rng, shape, rng.standard_normal((shape[0], *trends)).cumsum(axis=0), bound)
    stationary = _uniform_block(rng, shape, rng.normal(0, np.sqrt(variance), (shape[0], *factors)), bound)
    return trend.signal() + stationary.signal() + rng.standard_normal(shape), trend, stationary


def split_stationary(rng: np.random.Generator, shape: Shape, psi: float) -> tuple[np.ndarray, Block]:
    """JLG (5.2)."""
    block = _uniform_block(rng, shape, autoregress(rng.normal(0, np.sqrt(0.99), (shape[0], 3, 3)), 0.1))
    return block.signal() + autoregress(rng.normal(0, np.sqrt(1 - psi**2), shape), psi), block


def split_normal(rng: np.random.Generator, shape: Shape) -> tuple[np.ndarray, Block]:
    """JLG (5.4): independent factors with mean 3I."""
    block = _uniform_block(rng, shape, 3 * np.eye(3) + rng.standard_normal((shape[0], 3, 3)))
    return block.signal() + rng.standard_normal(shape), block


def split_unit_root(rng: np.random.Generator, shape: Shape) -> tuple[np.ndarray, Block]:
    """JLG (5.5) and (5.6)."""
    block = _uniform_block(rng, shape, autoregress(rng.standard_normal((shape[0], 3, 3)), 0.3).cumsum(axis=0))
    return block.signal() + autoregress(rng.standard_normal(shape), 0.1), block


def transformed(
    rng: np.random.Generator, shape: Shape, deltas: tuple[float, float], parameter_seed: int | None = None
) -> tuple[np.ndarray, Block]:
    """GT Example 1, with ranks (2, 3) and (1, 2) noise spikes. `parameter_seed` holds L, R, Φ and Ψ fixed."""
    parameters = rng if parameter_seed is None else np.random.default_rng(parameter_seed)
    left, right = (
        parameters.uniform(-2, 2, (size, size))
        / size ** np.repeat([deltas[0] / 2, deltas[1] / 2, 1], [rank, spikes, size - rank - spikes])
        for size, rank, spikes in zip(shape[1:], (2, 3), (1, 2), strict=True)
    )
    coefficients = np.outer(parameters.uniform(0.5, 0.9, 2), parameters.uniform(0.5, 0.9, 3))
    latent = rng.standard_normal(shape)
    latent[:, :2, :3] = autoregress(rng.standard_normal((100 + shape[0], 2, 3)), coefficients)[100:]
    return left @ latent @ right.T, Block(left[:, :2], right[:, :3], latent[:, :2, :3])


def weak_factors(
    rng: np.random.Generator, shape: Shape, weakness: tuple[float, float]
) -> tuple[np.ndarray, Block]:
    """Our own design for XLL, whose supplement has none: 3 × 3 AR(1) factors in N(0, 1) noise."""
    factors = autoregress(rng.standard_normal((100 + shape[0], 3, 3)), rng.uniform(0.5, 0.9, (3, 3)))[100:]
    row, col, _ = _uniform_block(rng, shape, factors)
    block = Block(row / len(row) ** (weakness[0] / 2), col / len(col) ** (weakness[1] / 2), factors)
    return block.signal() + rng.standard_normal(shape), block
