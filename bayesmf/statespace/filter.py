"""A Kalman filter on the state and its recent past. In NumPy, for a batch of draws."""

from typing import NamedTuple

import numpy as np


class Belief(NamedTuple):
    mean: np.ndarray  # (draw, lag, state)
    cov: np.ndarray  # of the first lags, flattened


class PathFilter(NamedTuple):
    """For ``s[t] = Σ_l transitions[l] s[t - 1 - l] + innovation``, which is zero before the sample.

    Only the last ``window`` values are uncertain. Older ones are frozen at their fixed-lag estimates.
    """

    transitions: np.ndarray  # (draw, state, lag × state), with as many lags as the belief's mean
    window: int

    def start(self, depth: int) -> Belief:
        draws, states, _ = self.transitions.shape
        return Belief(np.zeros((draws, depth, states)), np.zeros((draws, *(self.window * states,) * 2)))

    def advance(self, belief: Belief) -> Belief:
        """One period on, without its innovation."""
        (draws, states, _), size = self.transitions.shape, belief.cov.shape[1]
        if not states:
            return belief
        newest = self.transitions @ belief.mean.reshape(draws, -1, 1)
        top, cov = self.transitions[..., :size], np.empty_like(belief.cov)
        row = top @ belief.cov
        cov[:, :states, :states] = row @ top.mT
        cov[:, :states, states:], cov[:, states:, :states] = row[..., :-states], row[..., :-states].mT
        cov[:, states:, states:] = belief.cov[:, :-states, :-states]
        return Belief(np.concatenate([newest.mT, belief.mean[:, :-1]], axis=1), cov)

    def condition(
        self, belief: Belief, innovation: np.ndarray, products: np.ndarray
    ) -> tuple[Belief, np.ndarray, np.ndarray]:
        """On errors ``v = H (s - mean) + N(0, V)``, where ``products`` is ``[v, H]' V⁻¹ [v, H]``.

        ``innovation`` is the covariance that `advance` left out. With S for the covariance of v, the other results
        are ``v' S⁻¹ v`` and ``log |S| - log |V|``.
        """
        (draws, _, states), mean, cov = belief.mean.shape, belief.mean.copy(), belief.cov.copy()
        cov[:, :states, :states] += innovation
        score, inflation = products[:, 1:, :1], np.eye(cov.shape[1]) + cov @ products[:, 1:, 1:]
        cov = np.linalg.solve(inflation, cov)
        cov = (cov + cov.mT) / 2
        step = cov @ score
        mean[:, : self.window] += step.reshape(draws, self.window, states)
        squares = products[:, 0, 0] - (score * step).sum((1, 2))
        return Belief(mean, cov), squares, np.linalg.slogdet(inflation)[1]
