"""Exact moves that choose among candidates. Arrays have the chains on their first axis."""

from collections.abc import Callable

import numpy as np

TRIES = 24


def pick(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """An index along the last axis, in proportion to the weights."""
    return np.argmax(np.nan_to_num(log_weights, nan=-np.inf) + rng.gumbel(size=log_weights.shape), -1)


def move_locally(
    rng: np.random.Generator,
    current: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
    step: np.ndarray | float,
) -> np.ndarray:
    """Tjelmeland's (2004) move. ``log_density`` takes (chain, candidate, coordinate).

    The current point and the candidates lie about one random centre, so they are exchangeable. The size of the step
    is random too, and so needs no tuning.
    """
    chains, size = current.shape
    step = step * np.exp(rng.uniform(-1.5, 1.0, (chains, 1, 1)))
    centre = current[:, None] + step * rng.standard_normal((chains, 1, size))
    candidates = centre + step * rng.standard_normal((chains, TRIES, size))
    candidates[:, 0] = current
    return candidates[np.arange(chains), pick(rng, log_density(candidates))]


def accepts(rng: np.random.Generator, log_ratio: np.ndarray) -> np.ndarray:
    """The Metropolis–Hastings decision. A ratio that is NaN is refused."""
    return -rng.standard_exponential(log_ratio.shape) < log_ratio


def bartlett_factor(rng: np.random.Generator, df: np.ndarray, size: int) -> np.ndarray:
    """The lower Cholesky factor of a standard Wishart matrix, for each of ``df``."""
    factor, diagonal = np.tril(rng.standard_normal((*df.shape, size, size)), -1), np.arange(size)
    factor[..., diagonal, diagonal] = np.sqrt(rng.chisquare(df[..., None] - diagonal))
    return factor
