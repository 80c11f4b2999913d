"""The regressors, on which every series has its own coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from bayesmf.core.multipliers import Variables
from bayesmf.core.priors import Priors
from bayesmf.core.scaling import Scaling


class Columns(ABC):
    """One mean term's recipe for its regressors at any time. Periods count from the panel's start."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def kinds(self) -> list[str]:
        """What each column is."""

    @abstractmethod
    def values(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        """(time, column), for as many periods as ``exog``, the user's regressors, has. ``times`` are the first."""

    @abstractmethod
    def prior_sds(self, priors: Priors) -> list[float]:
        """For each column that is pooled, of the typical series' coefficient."""

    @abstractmethod
    def variables(
        self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...], brief: bool
    ) -> Variables:
        """Draws (draw, column, p1, p2) as the user sees them. ``cells`` names the last two axes.

        ``brief`` asks for no more of a large variable than it takes to check that the chains agree on it.
        """

    def known(self, times: np.ndarray, series: Any) -> Any:
        """A part of the mean that needs no coefficient, in scaled units, (time, …). ``series`` indexes a table."""
        return 0.0

    def labels(self, times: pd.Index, brief: bool) -> dict[Hashable, Any]:
        """Of the dimensions that `variables` adds, unless they count from zero."""
        return {}


OwnColumns = TypeVar("OwnColumns", bound=Columns)


@dataclass(frozen=True, eq=False)
class Regressors:
    """The recipes of the mean terms that a model has, the intercept first."""

    periods: int  # up to the last one with data
    parts: tuple[Columns, ...]

    def __post_init__(self) -> None:
        if self.kinds[:1] != ["intercept"]:
            raise ValueError(
                "The intercept must be the first mean term: all later coefficients are the slopes."
            )

    def part(self, kind: type[OwnColumns]) -> OwnColumns | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def kinds(self) -> list[str]:
        return [kind for part in self.parts for kind in part.kinds]

    @property
    def owners(self) -> np.ndarray:
        """The name of each column's term."""
        return np.array([part.name for part in self.parts for _ in part.kinds])

    def known(self, times: np.ndarray, series: Any = ...) -> Any:
        return sum(part.known(times, series) for part in self.parts)

    def matrix(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        """The regressors for as many periods as ``exog``, (time, exog), has."""
        return np.hstack([part.values(exog, times) for part in self.parts])
