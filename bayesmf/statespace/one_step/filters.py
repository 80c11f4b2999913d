"""Each series' error given its own earlier values, a period at a time. In NumPy, for a batch of draws.

The unknowns are the Gibbs sampler's: the value in each gap, and the transfer from each cell of an aggregate to the
next. Only those within reach of the lags are in the state of a series' Kalman filter, so the cost follows their number.

The filter is linear. Applied to ``signal + noise``, it leaves the noise's own error plus ``Σ_l c[l] signal[t - l]``.
The coefficients c come from running it on a unit signal in each recent period, beside the data (de Jong 1991).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmf.statespace.pattern import Pattern, paired_cells


class OwnErrors(NamedTuple):
    """Arrays are (draw, …, series). The noise's part of the errors has the variance ``earlier + latest``.

    They are those of an aggregate's sum, and not of its mean.
    """

    errors: np.ndarray
    polynomial: np.ndarray  # (draw, lag, series)
    earlier: np.ndarray  # from past innovations that gaps and aggregates hide
    latest: np.ndarray  # from this period's innovation


class _Unknowns(NamedTuple):
    """Each array has a row for each unknown, of whatever series."""

    series: np.ndarray
    lag: np.ndarray
    transfer: np.ndarray  # whether it is one
    means: np.ndarray  # (unknown, draw, input): under the data, then under each unit signal
    cov: np.ndarray  # (unknown, draw, lag): with its series' unknown at that lag, if there is one


class OwnFilter:
    """Call `predict` and then `update` for each period in turn.

    ``polynomial`` (order, lag, series, draw) and ``sds`` (order, series, draw) are the autoregression's, for each
    order. The errors have ``depth`` coefficients: none if there is no signal, and else more than the lags.
    """

    def __init__(self, polynomial: np.ndarray, sds: np.ndarray, pattern: Pattern, depth: int) -> None:
        self.polynomial_by_order = polynomial
        self.sds_by_order = sds
        self.pattern = pattern
        self.depth = depth
        self.paired = paired_cells(pattern)
        (self.width, series, draws), none = polynomial.shape[1:], np.zeros(0, int)
        # A transfer reaches one period further than a gap does.
        self.polynomial, self.residuals = np.zeros((2, series, draws, self.width + 1))
        self.order, self.sds = np.full(series, -1), np.empty((series, draws))
        means, cov = np.zeros((0, draws, 1 + depth)), np.zeros((0, draws, self.width + 1))
        self.unknowns = _Unknowns(none, none, none > 0, means, cov)

    def predict(self, time: int, residuals: np.ndarray, sizes: np.ndarray, frozen: np.ndarray) -> OwnErrors:
        """``sizes`` multiply this period's innovations. ``frozen`` stands for the signal ``depth`` periods ago."""
        moved, self.order = np.flatnonzero(self.pattern.order[time] != self.order), self.pattern.order[time]
        self.polynomial[moved, :, :-1] = self.polynomial_by_order[self.order[moved], :, moved].mT
        self.sds[moved] = self.sds_by_order[self.order[moved], moved]
        self.residuals = _delayed(self.residuals)
        self.residuals[..., 0] = residuals.T

        self.errors = np.zeros((*self.sds.shape, 1 + self.depth))
        self.errors[..., 0] = np.einsum("sdl,sdl->sd", self.polynomial, self.residuals)
        if self.depth:
            self.errors[..., 1 : 1 + self.width] = self.polynomial[..., :-1]
        self.earlier, self.latest = np.zeros_like(self.sds), (self.sds * sizes.T) ** 2
        if len(self.unknowns.series):
            self._age(frozen.T)
            self._add_unknowns()
        by_draw = self.errors.transpose(1, 2, 0).copy()
        return OwnErrors(by_draw[:, 0], by_draw[:, 1:], self.earlier.T, self.latest.T)

    def update(self, time: int, variance_ratio: np.ndarray) -> None:
        """The period's innovations turned out to have ``variance_ratio`` (draw,) times the variance expected."""
        own, variance = self.unknowns, self.earlier + self.latest * variance_ratio
        hidden = self.pattern.span[time] & ~self.pattern.observed[time] | self.paired[time]
        new = np.flatnonzero(hidden)
        # The error is the innovation less the new unknown.
        cov = np.zeros((len(new), *own.cov.shape[1:]))
        if len(own.series):
            cross = np.zeros_like(self.polynomial)
            cross[own.series, :, own.lag] = self.cross
            seen = self.pattern.observed[time] & ~hidden
            gain = (self.cross * (seen[:, None] / variance)[own.series])[..., None]
            own.means[:] -= gain * self.errors[own.series]
            own.cov[:] -= gain * cross[own.series]
            own.cov[..., 0], cov = -self.cross * hidden[own.series, None], -cross[new]
        cov[..., 0] = variance[new]
        added = new, np.zeros_like(new), self.paired[time, new], -self.errors[new], cov
        kept = own.lag < self.width - 1 + own.transfer
        self.unknowns = _Unknowns(
            *(np.concatenate([old[kept], more]) for old, more in zip(own, added, strict=True))
        )

    def _age(self, frozen: np.ndarray) -> None:
        """One period on. The oldest signal is taken as known, and out of the data."""
        own = self.unknowns
        means = _delayed(own.means)
        means[..., 0], means[..., 1:2] = own.means[..., 0], 0.0
        if self.depth:
            means[..., 0] -= own.means[..., -1] * frozen[own.series]
        self.unknowns = own._replace(lag=own.lag + 1, means=means, cov=_delayed(own.cov))

    def _add_unknowns(self) -> None:
        """Add their means to the errors, and work out their covariance with them."""
        own, count = self.unknowns, len(self.unknowns.series)
        effect = (
            self.polynomial[own.series, :, own.lag]
            - own.transfer[:, None] * self.polynomial[own.series, :, own.lag - 1]
        )
        effects = np.zeros_like(self.polynomial)
        effects[own.series, :, own.lag] = effect
        self.cross = np.einsum("udl,udl->ud", own.cov, effects[own.series])
        total = sparse.csc_array(
            (np.ones(count), own.series, np.arange(count + 1)), (len(self.polynomial), count)
        )
        self.errors += (total @ (effect[..., None] * own.means).reshape(count, -1)).reshape(self.errors.shape)
        self.earlier = np.maximum(total @ (effect * self.cross), 0.0)


def _delayed(values: np.ndarray) -> np.ndarray:
    """Moved one place along the last axis, with zeros in the first."""
    moved = np.roll(values, 1)  # flat, which is faster, since what wraps round is overwritten
    moved[..., 0] = 0.0
    return moved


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
