"""Each series' slope in time: one that may change at evenly spaced knots, or its damped recent slope."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmf.core.multipliers import Variables
from bayesmf.core.priors import Priors
from bayesmf.core.regressors import Regressors
from bayesmf.core.scaling import Scaling
from bayesmf.core.specification import Specification, shortest_season
from bayesmf.terms.base import Description, MeanTerm
from bayesmf.terms.drift.recent_slope import recent_slopes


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
        prior = f"Normal(0, {model.priors.drift_sd:g}); changes Normal(0, {model.priors.drift_change_sd:g})"
        return Description(
            "D", text if model.drift else f"{text} or a recent slope if need be", {"drift *": prior}
        )

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        if model.drift == "recent":
            return cls(len(scaled), 0, recent_slopes(scaled, shortest_season(model)), model.intercept)
        return cls(len(scaled), model.drift_changes, None, model.intercept) if model.drift else None

    @classmethod
    def arguments(cls, regressors: Regressors) -> dict[str, Any]:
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

    def known(self, times: np.ndarray, series: Any) -> Any:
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

    def labels(self, times: pd.Index, brief: bool) -> dict[Hashable, Any]:
        return {"knot": times[np.minimum(self.knots, len(times) - 1)].rename("knot")}
