"""Which components a model has."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Literal

import numpy as np

from bayesmf.data.arguments import check_choice, check_count, is_count
from bayesmf.data.public_holidays import checked_country
from bayesmf.models.observations.measurement import AggregationChoice, checked_aggregation, checked_by_column
from bayesmf.models.observations.transforms import TransformChoice, checked_transform
from bayesmf.models.priors import Priors

Ranks = tuple[int, int]
RankChoice = Ranks | Literal["auto"] | None
SeasonChoice = float | tuple[float, ...] | None

BLOCK_NAMES = ("trends", "factors", "shocks")
# What the other options come to with factors in the innovations.
INNOVATIONS: dict[str, Any] = {
    "trends": None,
    "lags": 1,
    "trend_lags": 0,
    "noise_lags": 1,
    "drift": "recent",
    "volatility": "series",
    "noise_correlation": "both",
    "noise_spikes": None,
}


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The fields of `bayesmf.MatrixFactorModel`, which documents them."""

    factors: RankChoice = "auto"
    factors_in: Literal["auto", "innovations", "levels"] = "auto"
    trends: RankChoice = "auto"
    shocks: RankChoice = None
    lags: int | Literal["auto"] = "auto"
    trend_lags: int | Literal["auto"] = "auto"
    noise_lags: int | Literal["auto"] = "auto"
    intercept: bool = True
    drift: bool | Literal["recent"] | None = None
    drift_changes: int = 2
    season: SeasonChoice = None
    holidays: str | Mapping[Hashable, str | None] | None = field(default=None, hash=False)
    transform: TransformChoice | Mapping[Hashable, TransformChoice] = field(default=None, hash=False)
    aggregation: AggregationChoice | Mapping[Hashable, AggregationChoice] = field(default=None, hash=False)
    errors: Literal["auto", "normal", "outliers", "student"] = "auto"
    volatility: Literal["common", "series", "auto"] | None = "auto"
    noise_correlation: Literal["rows", "cols", "both", "auto"] | None = "auto"
    noise_spikes: RankChoice = "auto"
    priors: Priors = field(default_factory=Priors)

    def __post_init__(self) -> None:
        for name in BLOCK_NAMES:
            object.__setattr__(self, name, _checked_ranks(name, getattr(self, name)))
        counts = {"lags": 1, "trend_lags": 0, "noise_lags": 0, "drift_changes": 0}
        unset = {"lags": "auto", "trend_lags": "auto", "noise_lags": "auto"}
        for name, least in counts.items():
            if getattr(self, name) != unset.get(name, object()):
                object.__setattr__(self, name, check_count(name, getattr(self, name), least))
        object.__setattr__(self, "season", _checked_season(self.season))
        object.__setattr__(self, "noise_spikes", _checked_spikes(self.noise_spikes, self.factors))
        check_choice("intercept", self.intercept, (True, False))
        check_choice("drift", self.drift, (None, True, False, "recent"))
        checks = {
            "transform": checked_transform,
            "aggregation": checked_aggregation,
            "holidays": checked_country,
        }
        for name, check in checks.items():
            object.__setattr__(self, name, checked_by_column(name, getattr(self, name), check))
        check_choice("errors", self.errors, ("auto", "normal", "outliers", "student"))
        check_choice("factors_in", self.factors_in, ("auto", "innovations", "levels"))
        if self.factors_in == "auto" and self.factors != "auto":
            object.__setattr__(self, "factors_in", "levels")
        if self.factors_in == "levels" and self.errors == "auto":
            object.__setattr__(self, "errors", "normal")
        check_choice("volatility", self.volatility, ("auto", None, "common", "series"))
        check_choice("noise_correlation", self.noise_correlation, ("auto", None, "rows", "cols", "both"))
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a bayesmf.Priors, not {type(self.priors).__name__}.")

    @property
    def ranks(self) -> dict[str, Ranks]:
        """Of the blocks that are present, once "auto" is resolved. The factors' block holds the noise's spikes too."""
        ranks = {name: value for name in BLOCK_NAMES if isinstance(value := getattr(self, name), tuple)}
        if (spikes := spikes_of(self)) and "factors" in ranks:
            ranks["factors"] = ranks["factors"][0] + spikes[0], ranks["factors"][1] + spikes[1]
        return ranks

    @property
    def has_outliers(self) -> bool:
        return self.errors in ("auto", "outliers")

    @property
    def noise_order(self) -> int:
        """``noise_lags``, or the least that "auto" chooses."""
        return 1 if self.noise_lags == "auto" else self.noise_lags

    def options(self) -> str:
        """The arguments that make this model, without those that add nothing."""
        idle: dict[str, object] = {"shocks": None, "season": None, "holidays": None, "transform": None}
        idle |= {"errors": "normal" if self.factors_in == "levels" else "auto"}
        idle |= {"factors_in": "auto" if self.factors == "auto" else "levels"}
        idle |= {"aggregation": None, "volatility": "auto", "noise_correlation": None, "priors": Priors()}
        idle |= {"intercept": True, "noise_spikes": None if spikes_of(self) else self.noise_spikes}
        idle |= {} if self.trends else {"trend_lags": self.trend_lags}
        idle |= {} if self.factors else {"lags": self.lags}
        idle |= {"drift_changes": self.drift_changes} if self.drift in (False, "recent") else {}
        idle |= INNOVATIONS if self.factors_in == "innovations" else {}
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return ", ".join(f"{k}={v!r}" for k, v in values.items() if k not in idle or v != idle[k])

    @property
    def block_lags(self) -> dict[str, int]:
        """Of each block, or the least that "auto" chooses."""
        return {
            "trends": 0 if self.trend_lags == "auto" else self.trend_lags,
            "factors": 1 if self.lags == "auto" else self.lags,
            "shocks": 0,
        }


def spikes_of(model: Specification) -> Ranks | None:
    """``noise_spikes``, where "auto" counts as none until it is resolved."""
    return None if model.noise_spikes == "auto" else model.noise_spikes


def or_lower_ranks(model: Specification) -> str:
    """The end of a piece of advice. Only blocks in the levels can have ranks that cause trouble."""
    return ", or try lower ranks" if model.factors_in == "levels" and model.ranks else ""


def has_sums_or_means(model: Specification) -> bool:
    """Whether some column is observed as a sum or a mean of several periods."""
    choices = model.aggregation.values() if isinstance(model.aggregation, Mapping) else [model.aggregation]
    return any(own is not None and own[0] != "last" and own[1] > 1 for own in choices)


def season_lengths(season: SeasonChoice) -> tuple[float, ...]:
    """A model's ``season`` as a tuple, from the shortest."""
    return season if isinstance(season, tuple) else (season,) if season else ()


def shortest_season(model: Specification) -> int | None:
    """In whole periods."""
    return round(season_lengths(model.season)[0]) if model.season else None


def _checked_season(value: Any) -> SeasonChoice:
    if value is None:
        return None
    lengths = list(value) if isinstance(value, tuple | list | np.ndarray) else [value]
    if not lengths or not all(isinstance(own, Real) and 2 <= float(own) < np.inf for own in lengths):
        raise ValueError(
            "season must be a number of periods of at least 2, such as 12 or 52.18; or several, such as (24, 168); "
            f"or None. It is {value!r}."
        )
    distinct = sorted({float(own) if own % 1 else int(own) for own in lengths})
    return tuple(distinct) if len(distinct) > 1 else distinct[0]


def _checked_ranks(name: str, value: object) -> RankChoice:
    wanted = f'ranks (rows, columns), each at least 1, such as (2, 2); or "auto"; or None for no {name}'
    return _checked_pair(name, value, 1, wanted)


def _checked_spikes(value: object, factors: RankChoice) -> RankChoice:
    wanted = 'counts (rows, columns), such as (1, 2) or (0, 1); or "auto"; or None'
    spikes = _checked_pair("noise_spikes", value, 0, wanted)
    if isinstance(spikes, tuple) and not isinstance(factors, tuple):
        raise ValueError(
            "noise_spikes share the factors' loadings, so give their ranks too, as in factors=(2, 2)."
        )
    return spikes


def _checked_pair(name: str, value: object, least: int, wanted: str) -> RankChoice:
    """None, "auto", or two whole numbers that are not both zero."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value  # type: ignore[return-value]
    pair = tuple(value) if hasattr(value, "__iter__") else ()
    if len(pair) != 2 or not all(is_count(count, least) for count in pair) or not any(pair):
        raise ValueError(f"{name} must be a pair of {wanted}. It is {value!r}.")
    return int(pair[0]), int(pair[1])
