"""The priors that a user can adjust."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

from numpyro.distributions import Distribution

from bayesmf.models.laws import Law

# Code that computes with the fields reads `Priors.numbers`. mypy cannot follow that.
if TYPE_CHECKING:
    Prior: TypeAlias = Any
else:
    Prior = float | Distribution

# Of the log of each row's or column's innovation scale in a block, relative to the block's own.
RELATIVE_SCALE_SD = 1.0
# The fields whose distribution replaces a log-normal prior, each with the field of that prior's log sd.
LOG_SDS = {"noise_scale": "noise_log_sd", "innovation_scale": "innovation_log_sd"}
# The fields that take numbers alone, with the reason and the remedy.
_NUMBERS_ONLY = {
    sd: f"it only widens the log-normal prior of {name}. Give {name} the distribution"
    for name, sd in LOG_SDS.items()
} | {"transition_sd": "the cut to stable dynamics would distort it by an unknown factor. Give a number"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Priors:
    """The adjustable numbers of the prior, for the ``priors`` argument of `bayesmf.MatrixFactorModel`.

    They refer to scaled data, in which each series has mean 0 and typically changes by about 1 in a period, so the
    defaults suit data in any unit. Each is a keyword argument and takes a positive number, unless stated otherwise.

    The drift, the season, the regressors and the own dynamics have pooled priors. Their fields describe the typical
    series, and each row, column and series differs from that by an amount that is learnt from the data.

    A field also takes a NumPyro distribution of one number, such as ``dist.HalfNormal(1)``. For ``noise_scale``,
    ``noise_persistence`` and ``innovation_scale``, that is the prior of the quantity whose median the number gives. Any
    other field becomes an unknown with that prior. ``transition_sd`` and the two log sds take only numbers.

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
        The median standard deviation of the typical series' idiosyncratic innovations.
    noise_log_sd
        The standard deviation of the log of that scale. With factors in the innovations half of it is used, since each
        series is then scaled to its own changes.
    noise_persistence
        The median of the typical series' first idiosyncratic autocorrelation, between -1 and 1. The partial
        autocorrelations at later lags centre on 0.
    noise_pacf_sd
        The standard deviation of the inverse hyperbolic tangent of each of those partial autocorrelations.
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
        The median of how far rows, columns and single series differ from the typical series, beyond a small floor.
        A larger value pools less.
    """

    loading_sd: Prior = 1.0
    transition_sd: float = 0.5
    innovation_scale: Prior = 0.5
    innovation_log_sd: float = 1.5
    noise_scale: Prior = 0.5
    noise_log_sd: float = 1.5
    noise_persistence: Prior = 0.5
    noise_pacf_sd: Prior = 1.0
    intercept_sd: Prior = 10.0
    drift_sd: Prior = 1.0
    drift_change_sd: Prior = 0.3
    season_sd: Prior = 2.0
    exog_sd: Prior = 2.0
    pooling_spread: Prior = 0.1

    def __post_init__(self) -> None:
        for name, value in self._values().items():
            if name in self.laws:
                continue
            low, high, allowed = _limits(name)
            if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
                other = "" if name in _NUMBERS_ONLY else " or a NumPyro distribution"
                raise ValueError(f"Priors.{name} must be a number {allowed}{other}, not {value!r}.")
            object.__setattr__(self, name, float(value))
        for name, sd in LOG_SDS.items():
            if name in self.laws and getattr(self, sd) != getattr(Priors, sd):
                raise ValueError(
                    f"Priors.{sd} would have no effect, since the distribution of {name} is its whole prior. "
                    f"Leave {sd} at {getattr(Priors, sd):g}."
                )

    @cached_property
    def laws(self) -> dict[str, Law]:
        """The fields that hold distributions, as plain data. It is internal."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: _checked_law(name, own) for name, own in values.items() if isinstance(own, Distribution)
        }

    @cached_property
    def numbers(self) -> "Priors":
        """These priors with each distribution's median in its place, under which fits look for a start."""
        return replace(self, **{name: float(law.quantiles[1]) for name, law in self.laws.items()})

    def _values(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | self.laws

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Priors) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(tuple(self._values().values()))

    def __repr__(self) -> str:
        shown = {name: own for name, own in self._values().items() if own != getattr(Priors, name)}
        shown |= {name: law.written() for name, law in self.laws.items()}
        return f"Priors({', '.join(f'{name}={value}' for name, value in shown.items())})"


def _limits(name: str) -> tuple[float, float, str]:
    if name == "noise_persistence":
        return -1.0, 1.0, "between -1 and 1"
    low = RELATIVE_SCALE_SD if name == "innovation_log_sd" else 0.0
    return low, math.inf, f"above {low:g}"


def _checked_law(name: str, value: Distribution) -> Law:
    opening, (low, high, allowed) = f"Priors.{name} cannot be this {type(value).__name__}", _limits(name)
    if name in _NUMBERS_ONLY:
        raise ValueError(f"Priors.{name} takes no distribution, because {_NUMBERS_ONLY[name]}.")
    if value.shape() or value.is_discrete:
        raise ValueError(f"{opening}. Give a continuous distribution of one number, such as dist.Beta(2, 2).")
    try:
        law = Law.of(value)
        least, most = law.bounds
    except TypeError:
        raise ValueError(
            f"{opening}, which a saved fit could not hold. Give one of NumPyro's own families with numbers for its "
            "arguments, such as dist.Gamma(2, 4). It may be truncated or folded, but not transformed or mixed."
        ) from None
    if least < low or most > high:
        bounds = f"low={low:g}" + f", high={high:g}" * (high < math.inf)
        raise ValueError(
            f"{opening}, since its values must be {allowed}. Cut it, as in dist.TruncatedNormal(0.5, 1, {bounds})."
        )
    if name == "innovation_scale" and (least, most) != (low, high):
        raise ValueError(
            f"{opening}, since the search for a start may reach any positive size. Give a distribution with no "
            "other bound, such as dist.LogNormal(-1, 0.1)."
        )
    if not low < law.quantiles[0] < law.quantiles[2] < high:
        raise ValueError(
            f"{opening}, which has no density to draw from. Check its arguments, or give a number."
        )
    return law


def shown(priors: Priors, name: str) -> str:
    """A field inside a printed prior: its number, or its name if it has a distribution."""
    return name if name in priors.laws else f"{getattr(priors, name):g}"


def shown_scale(priors: Priors, name: str, log_sd: float) -> str:
    """The printed prior of one of the scales in `LOG_SDS`."""
    law = priors.laws.get(name)
    return law.written("g") if law else f"LogNormal(log {getattr(priors, name):g}, {log_sd:g})"


def innovations_log_sd(priors: Priors) -> float:
    """``noise_log_sd``, as factors in the innovations use it."""
    return priors.noise_log_sd / 2
