"""The priors that a user can adjust."""

import math
from dataclasses import dataclass, fields
from numbers import Real

# Of the log of each row's or column's innovation scale in a block, relative to the block's own.
RELATIVE_SCALE_SD = 1.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors in scaled units, in which each series has mean 0 and changes of about 1 from period to period.

    Attributes
    ----------
    loading_sd
        Of each loading about its anchor, whose entries have mean square 1.
    transition_sd
        Of each entry of A and B at lag 1, and that over √lag later, before the prior is cut to the stable region.
    innovation_scale, innovation_log_sd
        Median, and standard deviation of the log, of the size of a block's innovations.
    noise_scale, noise_log_sd
        The same for the noise innovations of a typical series.
    noise_persistence, noise_pacf_sd
        The median of a typical series' first partial autocorrelation (later ones centre on 0), and the
        standard deviation of the inverse hyperbolic tangent of each.
    intercept_sd
        In multiples of the series' standard deviation, or the panel's if that is larger.
    drift_sd, drift_change_sd, season_sd, exog_sd
        Of a typical series' slope per period, changes in it, seasonal terms, and response to a
        standardised regressor.
    pooling_spread
        The median of how far rows, columns and single series stray from the typical series. Each such
        spread is learnt.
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
