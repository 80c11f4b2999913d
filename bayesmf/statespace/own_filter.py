"""Each series' error given its own earlier values, a period at a time. In NumPy, for a batch of draws.

The filter is linear. Applied to ``r = signal + noise``, it leaves the noise's own error, plus ``Σ_l taps[l] ×
signal[t - l]``. Arrays are (draw, …, series).
"""

from typing import NamedTuple

import numpy as np

from bayesmf.statespace.pattern import Pattern


class OwnErrors(NamedTuple):
    """The noise's part of the errors has the variance ``earlier + latest``."""

    errors: np.ndarray
    taps: np.ndarray  # (draw, lag, series)
    earlier: np.ndarray  # from past innovations that gaps and aggregates hide
    latest: np.ndarray  # from this period's innovation


class OwnFilter:
    """Call `predict` and then `update` for each period in turn.

    ``taps`` (order, lag, draw, series) and ``sds`` (order, draw, series) are the autoregression's, for each order.
    The result has ``depth`` taps, which must cover the lags and the aggregates unless there is no signal.
    """

    def __init__(self, taps: np.ndarray, sds: np.ndarray, pattern: Pattern, depth: int) -> None:
        self.pattern, self.depth, (width, draws, series) = pattern, depth, taps.shape[1:]
        self.taps_by_order, self.sds_by_order = taps, sds
        self.order, self.taps, self.sds = np.zeros(series, int), taps[0].swapaxes(0, 1).copy(), sds[0].copy()
        longest = 1 if pattern.aggregates is None else pattern.aggregates.longest
        self.residuals = np.zeros((draws, max(width, longest), series))
        # In any other series, the autoregression's own taps give the error.
        self.broken = np.flatnonzero((pattern.span & ~pattern.known).any(0))
        self.kalman = _Kalman(draws, max(width - 1, longest), 1 + depth, len(self.broken))

    def predict(self, time: int, residuals: np.ndarray, sizes: np.ndarray, frozen: np.ndarray) -> OwnErrors:
        """``sizes`` multiply this period's innovations. ``frozen`` stands for the signal ``depth`` periods ago."""
        moved = np.flatnonzero(self.pattern.order[time] != self.order)
        self.order = self.pattern.order[time]
        self.taps[..., moved] = self.taps_by_order[self.order[moved], :, :, moved].T
        self.sds[:, moved] = self.sds_by_order[self.order[moved], :, moved].T
        self.residuals = _pushed(residuals, self.residuals)

        width, taps = self.taps.shape[1], np.zeros((len(residuals), self.depth, len(self.order)))
        taps[:, :width] = self.taps[:, : self.depth]
        errors = np.einsum("dls,dls->ds", self.taps, self.residuals[:, :width])
        own = OwnErrors(errors, taps, np.zeros_like(errors), (self.sds * sizes) ** 2)
        if len(broken := self.broken):
            self.innovation, shares = own.latest[:, broken], self._shares(time)
            inputs = np.zeros((len(errors), 1 + self.depth, len(broken)))
            inputs[:, 0] = (shares * self.residuals[:, : len(shares), broken]).sum(1)
            inputs[:, 1 : 1 + len(shares)] = shares[: self.depth]
            if self.depth:
                self.kalman.retire(frozen[:, broken])
            found, earlier = self.kalman.predict(-self.taps[:, 1:, broken], shares, inputs)
            errors[:, broken], taps[..., broken] = found[:, 0], found[:, 1:]
            own.earlier[:, broken], own.latest[:, broken] = earlier, self.innovation * shares[0] ** 2
        return own

    def update(self, seen: np.ndarray, variance_ratio: np.ndarray) -> None:
        """The period's innovations turned out to have ``variance_ratio`` (draw,) times the variance expected."""
        if len(self.broken):
            self.kalman.update(seen[self.broken], self.innovation * variance_ratio[:, None])

    def _shares(self, time: int) -> np.ndarray:
        """(lag, broken series): of each recent value in what is published."""
        if (aggregates := self.pattern.aggregates) is None:
            return np.ones((1, len(self.broken)))
        widths = time + 1 - aggregates.first[time, self.broken]
        return (np.arange(aggregates.longest)[:, None] < widths) / widths


class _Kalman:
    """On the noise's last values. Several inputs share its gains: the data, then a unit signal in each recent period.

    This is the augmented filter of de Jong (1991).
    """

    def __init__(self, draws: int, values: int, inputs: int, series: int) -> None:
        self.means = np.zeros((draws, values, inputs, series))
        self.cov = np.zeros((draws, values, values, series))

    def retire(self, signal: np.ndarray) -> None:
        """Take the oldest input's signal as known, and out of the data."""
        self.means[:, :, 0] -= self.means[:, :, -1] * signal[:, None]

    def predict(
        self, coefficients: np.ndarray, shares: np.ndarray, inputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each input's error, and its variance without this period's innovation."""
        lags, width = coefficients.shape[1], len(shares)
        ahead = np.einsum("dls,dlis->dis", coefficients, self.means[:, :lags])
        means = np.empty_like(self.means)
        means[:, 0, 0], means[:, 1:, 0], means[:, :, 1:2] = ahead[:, 0], self.means[:, :-1, 0], 0.0
        means[:, 0, 2:], means[:, 1:, 2:] = ahead[:, 1:-1], self.means[:, :-1, 1:-1]

        row, cov = np.einsum("dls,dlks->dks", coefficients, self.cov[:, :lags]), np.empty_like(self.cov)
        cov[:, 0, 0] = np.einsum("dls,dls->ds", coefficients, row[:, :lags])
        cov[:, 0, 1:] = cov[:, 1:, 0] = row[:, :-1]
        cov[:, 1:, 1:] = self.cov[:, :-1, :-1]

        self.means, self.cov, self.shares = means, cov, shares
        self.errors = inputs - np.einsum("ls,dlis->dis", shares, means[:, :width])
        self.cross = np.einsum("ls,dlks->dks", shares, cov[:, :width])
        self.variance = np.maximum(np.einsum("ls,dls->ds", shares, self.cross[:, :width]), 0.0)
        return self.errors, self.variance

    def update(self, seen: np.ndarray, innovation: np.ndarray) -> None:
        self.cov[:, 0, 0] += innovation
        self.cross[:, 0] += innovation * self.shares[0]
        gain = self.cross * (seen / (self.variance + innovation * self.shares[0] ** 2))[:, None]
        self.means += gain[:, :, None] * self.errors[:, None]
        self.cov -= gain[:, :, None] * self.cross[:, None]


def _pushed(newest: np.ndarray, history: np.ndarray) -> np.ndarray:
    return np.concatenate([newest[:, None], history[:, :-1]], axis=1)
