"""Each series' level. Its prior is wide, and is not pooled."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesmf.models.component import Description, MeanTerm, Regressors, Variables
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.parameters import State, state_slices
from bayesmf.models.priors import Priors, shown
from bayesmf.models.specification import Specification
from bayesmf.statespace.linalg import by_series, kron

# In scaled units, where the noise has a scale of at least 1e-4.
HELD_SD = 1e-6


@dataclass(frozen=True, eq=False)
class Intercept(MeanTerm):
    """Several updates integrate it out, so a model without it keeps the column, and holds it at zero by its prior."""

    free: bool = True

    name = "intercept"
    result_names = ("intercept",)

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if not model.intercept:
            return Description("D", "no intercept")
        prior = f"Normal(0, {shown(model.priors, 'intercept_sd')} × the series' sd)"
        return Description("D", "each series' intercept", {"intercept": prior})

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        return cls(model.intercept)

    @classmethod
    def arguments(cls, regressors: Regressors) -> dict[str, object]:
        own = regressors.part(cls)
        return {"intercept": own is not None and own.free}

    @property
    def kinds(self) -> list[str]:
        return ["intercept"]

    def values(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        return np.ones((len(exog), 1))

    def prior_sds(self, priors: Priors) -> list[float]:
        return []

    def variables(
        self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...], brief: bool
    ) -> Variables:
        return (
            {"intercept": (cells, coefficients[:, 0] * scaling.scale + scaling.centre)} if self.free else {}
        )


def intercept_sd(model: Specification, scaling: Scaling) -> np.ndarray:
    """Of each series. For one that is never observed, it is the error of the guess at its level."""
    if not model.intercept:
        return np.full(scaling.centre.shape, HELD_SD)
    usual_spread = max(1.0, np.sqrt(np.mean(scaling.spread[~scaling.unobserved] ** 2)))
    wide = model.priors.intercept_sd * np.maximum(scaling.spread, usual_spread)
    return np.where(scaling.unobserved, np.maximum(scaling.spread, 1.0), wide)


def level_unobserved(draws: State, unobserved: np.ndarray, regressors: np.ndarray) -> State:
    """For a series never observed the prior is about its mean, so take the other terms' means off its intercept.

    ``unobserved`` is (row, col), and ``regressors`` covers the periods over which that mean is taken.
    """
    unseen, parameters = unobserved.reshape(-1), draws.parameters
    if not unseen.any():
        return draws
    coefficients = by_series(np.array(parameters.coefficients))
    means = regressors[:, 1:].mean(0) @ coefficients[:, 1:, unseen]
    rows, cols = np.nonzero(unobserved)
    for name, where in state_slices(parameters.blocks).items():
        row, col = parameters.blocks[name]
        loadings = kron(row.loadings[:, rows, None], col.loadings[:, cols, None])[:, :, 0]
        means += (loadings * draws.path[:, None, : len(regressors), where].mean(2)).sum(2)
    coefficients[:, 0, unseen] -= means
    return State(
        parameters._replace(coefficients=coefficients.reshape(parameters.coefficients.shape)), draws.path
    )
