"""Each series' slope in time: one that may change at evenly spaced knots, or its damped recent slope."""

from collections.abc import Hashable
from dataclasses import dataclass
from types import EllipsisType
from typing import Self

import numpy as np
import pandas as pd

from bayesmf.data import additive_fit
from bayesmf.models.component import Description, Labels, MeanTerm, Regressors, Variables
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.priors import Priors, shown
from bayesmf.models.specification import Specification, shortest_season

# The half-lives that are tried for the weight of past periods, as shares of the panel's length.
MEMORIES = (1 / 4, 1 / 8, 1 / 16)
# A shorter half-life, or fewer values, would give slopes that are mostly chance.
SHORTEST_MEMORY, FEWEST_VALUES = 4.0, 8
# A slope is judged by the change over the next season, within these numbers of periods.
SHORTEST_TEST, LONGEST_TEST = 4, 12
# Slopes in the panel's first part rest on too little to be judged.
UNJUDGED_SHARE = 1 / 4


@dataclass(frozen=True, eq=False)
class Drift(MeanTerm):
    """The first coefficient is the slope after the last knot, which forecasts continue."""

    periods: int
    changes: int
    recent: np.ndarray | None = None  # (row, col): slopes that are known beforehand, and leave no coefficient
    # Whether it averages zero over the sample. Without an intercept it is zero just before the first period instead.
    centred: bool = True

    name = "drift"
    result_names = ("drift", "drift_change", "knot")

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if model.drift is False:
            return None
        if model.drift == "recent":
            return Description("D", ", a damped share of its recent slope")
        text = f", drift with {model.drift_changes} changes" if model.drift_changes else ", drift"
        sd, change_sd = (shown(model.priors, name) for name in ("drift_sd", "drift_change_sd"))
        prior = f"Normal(0, {sd}); changes Normal(0, {change_sd})"
        return Description(
            "D", text if model.drift else f"{text} or a recent slope if need be", {"drift *": prior}
        )

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        if model.drift == "recent":
            return cls(len(scaled), 0, recent_slopes(scaled, shortest_season(model)), model.intercept)
        return cls(len(scaled), model.drift_changes, None, model.intercept) if model.drift else None

    @classmethod
    def arguments(cls, regressors: Regressors) -> dict[str, object]:
        own = regressors.part(cls)
        if own is None:
            return {"drift": False}
        return {"drift": True, "drift_changes": own.changes} if own.recent is None else {"drift": "recent"}

    @property
    def kinds(self) -> list[str]:
        return ["drift"] + ["drift_change"] * self.changes if self.recent is None else []

    @property
    def knots(self) -> np.ndarray:
        return self.periods * np.arange(1, self.changes + 1) // (self.changes + 1)

    @property
    def origin(self) -> float:
        return (self.periods - 1) / 2 if self.centred else -1.0

    def values(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        time, knots = np.arange(len(exog), dtype=float)[:, None], self.knots
        # Zero on average over the sample, like the line, so that the intercept stays the series' mean.
        bends = np.maximum(knots - time, 0) - (
            knots * (knots + 1) / (2 * self.periods) if self.centred else knots + 1
        )
        return np.hstack([time - self.origin, bends])[:, : len(self.kinds)]

    def known(self, times: np.ndarray, series: tuple[int, int] | EllipsisType) -> np.ndarray | float:
        if self.recent is None:
            return 0.0
        return np.multiply.outer(times - self.origin, self.recent[series])

    def prior_sds(self, priors: Priors) -> list[float]:
        return [priors.drift_sd] + [priors.drift_change_sd] * self.changes if self.kinds else []

    def variables(
        self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...], brief: bool
    ) -> Variables:
        if self.recent is not None:
            coefficients = np.broadcast_to(self.recent, (len(coefficients), 1, *self.recent.shape))
        slopes = coefficients * scaling.scale
        return {"drift": (cells, slopes[:, 0]), "drift_change": (("knot", *cells), slopes[:, 1:])}

    def labels(self, times: pd.Index, brief: bool) -> Labels:
        return {"knot": times[np.minimum(self.knots, len(times) - 1)].rename("knot")}


def recent_slopes(scaled: np.ndarray, season: int | None) -> np.ndarray:
    """A table (row, col) from a panel (time, row, col). It is zero in columns whose slopes do not last."""
    (periods, *table), season = scaled.shape, season or 1
    values = _without_season(scaled.reshape(periods, -1), season)
    ahead = np.clip(season, SHORTEST_TEST, LONGEST_TEST)
    # Without interpolation, a quarterly series in a monthly panel would have no change to be judged by.
    bridged = pd.DataFrame(values).interpolate(limit_area="inside").to_numpy()
    later = pd.DataFrame((bridged[ahead:] - values[:-ahead]) / ahead)
    # Without the floor, a series that is a perfect line would decide for its whole column.
    unit = np.hypot(later.std(), later.mean() / ahead).replace(0.0, np.nan).to_numpy()
    outcome, best, most = later.to_numpy() / unit, np.zeros(table), 0.0
    for memory in MEMORIES:
        slopes = running_slopes(values, max(memory * periods, SHORTEST_MEMORY))
        guess = slopes[:-ahead] / unit
        judged = np.isfinite(guess + outcome) & (np.arange(len(guess)) >= UNJUDGED_SHARE * periods)[:, None]
        cross, squares = (
            np.where(judged, guess * other, 0.0).reshape(-1, table[1]).sum(0) for other in (outcome, guess)
        )
        carried = np.clip(cross / np.where(squares > 0, squares, np.inf), 0, 1)
        if (explained := (carried * (2 * cross - carried * squares)).sum()) > most:
            best, most = carried * _completed(slopes[-1].reshape(table)), explained
    return best


def _completed(slopes: np.ndarray) -> np.ndarray:
    """A series with too few values takes its slope from its row and column."""
    rows, cols = additive_fit(slopes)
    return np.where(np.isnan(slopes), rows[:, None] + cols, slopes)


def running_slopes(values: np.ndarray, half_life: float) -> np.ndarray:
    """At each period, the slope of the discounted least-squares line through the values up to it (Brown 1963)."""
    seen = ~np.isnan(values)
    times = pd.DataFrame(np.where(seen, np.arange(len(values), dtype=float)[:, None], np.nan))
    weighted = times.ewm(halflife=half_life, min_periods=FEWEST_VALUES)
    return (weighted.cov(pd.DataFrame(values), pairwise=False) / weighted.var()).to_numpy()


def _without_season(values: np.ndarray, season: int) -> np.ndarray:
    """The pattern comes from the mean change at each point of the season, which no trend disturbs."""
    phase = np.arange(len(values)) % season
    changes = pd.DataFrame(values).diff().groupby(phase).mean()
    return values - (changes - changes.mean()).fillna(0.0).cumsum().to_numpy()[phase]
