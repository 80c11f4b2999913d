"""The priors that a user can adjust."""

import math
from dataclasses import dataclass, fields
from numbers import Real

# Of the log of each row's or column's innovation scale in a block, relative to the block's own.
RELATIVE_SCALE_SD = 1.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The adjustable numbers of the prior, for the ``priors`` argument of `bayesmf.MatrixFactorModel`.

    They refer to scaled data, in which each series has mean 0 and typically changes by about 1 in a period, so the
    defaults suit data in any unit. Each is a keyword argument and takes a positive number, unless stated otherwise.

    The drift, the season, the regressors and the noise have pooled priors. Their fields describe the typical series,
    and each row, column and series departs from that by an amount that is learnt from the data.

    Attributes
    ----------
    loading_sd
        The standard deviation of each loading about its first estimate, whose entries have mean square 1.
    transition_sd
        The standard deviation of each entry of the autoregressive matrices A and B at lag 1. At a later lag it is
        divided by the square root of the lag. The prior is then restricted to stable dynamics.
    innovation_scale
        The median size of the innovations of the trends, the factors and the shocks.
    innovation_log_sd
        The standard deviation of the log of that size. It must exceed 1.
    noise_scale
        The median standard deviation of the typical series' noise innovations.
    noise_log_sd
        The standard deviation of the log of that scale. With factors in the innovations half of it is used, since each
        series is then scaled to its own changes.
    noise_persistence
        The median of the typical series' first noise autocorrelation, between -1 and 1. The partial
        autocorrelations at later lags centre on 0.
    noise_pacf_sd
        The standard deviation of the inverse hyperbolic tangent of each partial autocorrelation of the noise.
    intercept_sd
        The standard deviation of a series' intercept about its sample mean. It is in multiples of the series'
        standard deviation, or of the panel's if that is larger.
    drift_sd
        The standard deviation of the typical series' slope per period, under ``drift=True``.
    drift_change_sd
        The standard deviation of each change in that slope.
    season_sd
        The standard deviation of each of the typical series' seasonal coefficients.
    exog_sd
        The standard deviation of the typical series' response to a regressor that rises by one standard deviation.
    pooling_spread
        The median of how far rows, columns and single series depart from the typical series, beyond a small floor.
        A larger value pools less.
    """

    loading_sd: float = 1.0
    transition_sd: float = 0.5
    innovation_scale: float = 0.5
    innovation_log_sd: float = 1.5
    noise_scale: float = 0.5
    noise_log_sd: float = 1.5
    noise_persistence: float = 0.5
    noise_pacf_sd: float = 1.0
    intercept_sd: float = 10.0
    drift_sd: float = 1.0
    drift_change_sd: float = 0.3
    season_sd: float = 2.0
    exog_sd: float = 2.0
    pooling_spread: float = 0.1

    def __post_init__(self) -> None:
        limits = {"noise_persistence": (-1.0, 1.0), "innovation_log_sd": (RELATIVE_SCALE_SD, math.inf)}
        for field in fields(self):
            value = getattr(self, field.name)
            low, high = limits.get(field.name, (0.0, math.inf))
            if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
                allowed = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
                raise ValueError(f"Priors.{field.name} must be a number {allowed}, not {value!r}.")
            object.__setattr__(self, field.name, float(value))


def innovations_log_sd(priors: Priors) -> float:
    """``noise_log_sd``, as factors in the innovations use it."""
    return priors.noise_log_sd / 2
