"""Each series' autoregression as a filter of the system. In NumPy, for a batch of draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayesmf.statespace.system import Table


class Autoregressions(NamedTuple):
    """``Σ_l coefficients[order, l] value[t - l]`` is the standardised error of a prediction from ``order`` lags.

    The order rises from ``first_order`` by one each period, so that from zero a series starts in its stationary law.
    """

    coefficients: Float[np.ndarray, "draw series order lag"]
    first_order: int = 0

    @classmethod
    def of(cls, pacf: Float[np.ndarray, "lag draw series"]) -> "Autoregressions":
        coefficients, sds = prediction_filters(pacf)
        return cls((coefficients / sds[:, None]).transpose(2, 3, 0, 1))

    @property
    def memory(self) -> int:
        return self.coefficients.shape[3] - 1

    def part(self, series: np.ndarray | slice, periods: slice) -> "Autoregressions":
        return Autoregressions(self.coefficients[:, series], self.first_order + (periods.start or 0))

    def entries(self, series: np.ndarray, times: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """(draw, …): how the value so many ``lags`` earlier enters the error at these ``times``."""
        order = np.minimum(self.first_order + times, self.memory)
        return self.coefficients[:, series, order, lags.clip(0, self.memory)] * (
            (lags >= 0) & (lags <= self.memory)
        )

    def whiten(self, values: Table) -> Table:
        errors = self.coefficients[..., -1, :1] * values
        for lag in range(1, self.memory + 1):
            errors[..., lag:] += self.coefficients[..., -1, lag, None] * values[..., :-lag]
        for time in range(self._settling(values)):
            errors[..., time] = np.vecdot(self._at(time), values[..., : time + 1])
        return errors

    def whiten_transposed(self, weights: Table) -> Table:
        later, settling = weights.copy(), self._settling(weights)
        later[..., :settling] = 0.0
        result = self.coefficients[..., -1, :1] * later
        for lag in range(1, self.memory + 1):
            result[..., :-lag] += self.coefficients[..., -1, lag, None] * later[..., lag:]
        for time in range(settling):
            result[..., : time + 1] += self._at(time) * weights[..., time, None]
        return result

    def colour(self, errors: Table, state: np.ndarray | float = 0.0) -> Table:
        """It has no ``state`` but its last values, whose errors come first."""
        values = np.moveaxis(errors, -1, 0).copy()
        for time in range(len(values)):
            own = np.moveaxis(self._at(time), -1, 0)
            values[time] -= np.einsum("l...,l...->...", own[:-1], values[time + 1 - len(own) : time])
            values[time] /= own[-1]
        return np.moveaxis(values, 0, -1)

    def colour_transposed(self, weights: Table) -> Table:
        result = np.moveaxis(weights, -1, 0).copy()
        for time in reversed(range(len(result))):
            own = np.moveaxis(self._at(time), -1, 0)
            result[time] /= own[-1]
            result[time + 1 - len(own) : time] -= own[:-1] * result[time]
        return np.moveaxis(result, 0, -1)

    def _at(self, time: int) -> np.ndarray:
        """The coefficients of the values up to ``time``, the oldest first."""
        return self.coefficients[..., min(self.first_order + time, self.memory), min(time, self.memory) :: -1]

    def _settling(self, values: Table) -> int:
        return int(np.clip(self.memory - self.first_order, 0, values.shape[-1]))


def prediction_filters(pacf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each order from 0 up: the prediction error's coefficients (order, lag, …) and relative sd (Durbin 1960)."""
    lags = len(pacf)
    coefficients = np.zeros((lags + 1, lags + 1, *pacf.shape[1:]))
    coefficients[:, 0] = 1.0
    for order, (own, lower) in enumerate(zip(coefficients[1:], coefficients, strict=False), 1):
        own[1 : order + 1] = lower[1 : order + 1] - pacf[order - 1] * lower[order - 1 :: -1]
    inflation = np.concatenate([1 / (1 - pacf**2), np.ones((1, *pacf.shape[1:]))])
    return coefficients, np.sqrt(np.cumprod(inflation[::-1], axis=0)[::-1])
