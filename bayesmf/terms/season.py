"""Each series' fixed seasonal pattern."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmf.core.multipliers import Variables
from bayesmf.core.priors import Priors
from bayesmf.core.regressors import Regressors
from bayesmf.core.scaling import Scaling
from bayesmf.core.specification import Specification
from bayesmf.terms.base import Description, MeanTerm

# A season longer than twice this keeps only its slowest waves.
MOST_HARMONICS = 12


@dataclass(frozen=True, eq=False)
class Season(MeanTerm):
    """Cosines and sines in turn. All ``length - 1`` of them span the same space as dummies."""

    length: int

    name = "season"
    result_names = ("seasonal", "season_period")

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if not model.season:
            return None
        prior = f"Normal(0, {model.priors.season_sd:g})"
        return Description("D", f", season of {model.season} periods", {"season *": prior})

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        return cls(model.season) if model.season else None

    @classmethod
    def arguments(cls, regressors: Regressors) -> dict[str, Any]:
        own = regressors.part(cls)
        return {"season": None if own is None else own.length}

    @property
    def kinds(self) -> list[str]:
        return ["season"] * min(self.length - 1, 2 * MOST_HARMONICS)

    def values(self, exog: np.ndarray) -> np.ndarray:
        return self.waves(len(exog))

    def waves(self, periods: int) -> np.ndarray:
        time, column = np.arange(periods, dtype=float)[:, None], np.arange(len(self.kinds))
        angle = 2 * np.pi * (time % self.length) * (column // 2 + 1) / self.length
        return np.where(column % 2 == 0, np.cos(angle), np.sin(angle))

    def prior_sds(self, priors: Priors) -> list[float]:
        return [priors.season_sd] * len(self.kinds)

    def variables(self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...]) -> Variables:
        seasonal = np.einsum(
            "sq,dqij->dsij", self.waves(self.length), coefficients * scaling.scale, optimize=True
        )
        return {"seasonal": (("season_period", *cells), seasonal)}
