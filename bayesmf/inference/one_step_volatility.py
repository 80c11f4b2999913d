"""The common log volatility h given earlier periods, by a filter on a grid (Kitagawa 1987). For a batch of draws.

Each period has a grid of its own around its posterior, which thousands of series make very narrow.
"""

import numpy as np
from scipy.special import wrightomega

from bayesmf.core.parameters import pacf_of
from bayesmf.terms.volatility import Volatility

# A grid reaches so many standard deviations from the mode. A wild period draws on the far tail of the one before.
REACH = 12.0
FEWEST_NODES, MOST_NODES = 41, 401


class VolatilityFilter:
    """The law of the coming period's h is the mixture ``Σ weights × N(centres, variance)``."""

    def __init__(self, volatility: Volatility) -> None:
        self.persistence = pacf_of(volatility.atanh_persistence)[:, None]
        self.innovation = np.exp(2 * volatility.log_scale)[:, None]
        self.variance = self.innovation / (1 - self.persistence**2)
        self.centres, self.log_weights = np.zeros((2, *self.variance.shape))

    @property
    def expected(self) -> np.ndarray:
        return (np.exp(self.log_weights) * self.centres).sum(1)

    def observe(self, count: int, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``log E exp(-count × x - squares × exp(-2x) / 2)``, and the posterior mean of x, for ``x = h - expected``.

        The filter then moves on to the next period.
        """
        expected, squares = self.expected[:, None], np.maximum(squares, np.finfo(float).tiny)[:, None]
        centres = self.centres - expected
        spread = self.variance + (np.exp(self.log_weights) * centres**2).sum(1, keepdims=True)
        # Under a normal law of that spread the mode solves u exp(u) = c, for u = 2 (x + count × spread).
        u = wrightomega(np.log(2 * spread) + np.log(squares) + 2 * count * spread)
        sd = np.sqrt(spread / (1 + u))
        # Nodes further apart than a step of h would leave dents in the next period's law.
        wanted = np.clip(2 * REACH * (sd / np.sqrt(self.innovation)).max(), FEWEST_NODES, MOST_NODES)
        grid, step = np.linspace(-REACH, REACH, int(wanted), retstep=True)
        nodes = u / 2 - count * spread + sd * grid

        distances = (nodes[..., None] - centres[:, None]) ** 2 / self.variance[..., None]
        logs = _log_sum(self.log_weights[:, None] - distances / 2) - np.log(2 * np.pi * self.variance) / 2
        logs += np.log(sd * step) - count * nodes - squares * np.exp(-2 * nodes) / 2
        total = _log_sum(logs)
        self.log_weights = logs - total[:, None]
        self.centres, self.variance = self.persistence * (expected + nodes), self.innovation
        return total, (np.exp(self.log_weights) * nodes).sum(1)


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """SciPy's ``logsumexp`` takes several times as long."""
    top = logs.max(-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(-1))
