"""The user's regressors, standardised. All series share them, each with its own coefficients."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesmf.models.component import Description, Labels, MeanTerm, Regressors, Variables
from bayesmf.models.observations.scaling import Scaling, rounding_error
from bayesmf.models.priors import Priors
from bayesmf.models.specification import Specification


@dataclass(frozen=True, eq=False)
class Exog(MeanTerm):
    names: tuple[str, ...]
    centre: np.ndarray
    scale: np.ndarray

    name = "exog"
    result_names = ("exog", "regressor")

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        return None  # regressors come with the data, so the model does not know of them

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        """In a backtest a regressor may not have moved yet.

        It then takes its scale from the later periods, and its coefficients keep their prior. One that moves by
        rounding alone gets an infinite scale, and so no effect.
        """
        whole, values = exog.to_numpy(), exog.to_numpy()[: len(scaled)]
        for name in exog.columns[np.ptp(whole, axis=0) == 0]:
            raise ValueError(
                f"exog {name!r} is constant, as an intercept is. Drop it, and keep intercept=True."
            )
        scale = np.where(moves(values), values.std(0), np.where(moves(whole), whole.std(0), np.inf))
        return cls(tuple(exog.columns), values.mean(0) * model.intercept, scale) if values.size else None

    @classmethod
    def of(cls, regressors: Regressors) -> "Exog":
        """The term, with no columns if the regressors lack it."""
        return regressors.part(cls) or cls((), np.zeros(0), np.ones(0))

    @property
    def kinds(self) -> list[str]:
        return ["exog"] * len(self.names)

    def values(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        return (exog[:, : len(self.names)] - self.centre) / self.scale

    def prior_sds(self, priors: Priors) -> list[float]:
        return [priors.exog_sd] * len(self.names)

    def variables(
        self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...], brief: bool
    ) -> Variables:
        return {"exog": (("regressor", *cells), coefficients * scaling.scale / self.scale[:, None, None])}

    def labels(self, times: pd.Index, brief: bool) -> Labels:
        return {"regressor": list(self.names)}


def moves(exog: np.ndarray) -> np.ndarray:
    """Which regressors (time, regressor) vary by more than rounding."""
    return np.ptp(exog, axis=0) > rounding_error(exog)


def standardised(exog: np.ndarray) -> np.ndarray:
    """Regressors (time, regressor) with mean 0 and variance 1, for a rough fit. A constant one becomes zero."""
    return (exog - exog.mean(0)) / np.where(moves(exog), exog.std(0), np.inf)
