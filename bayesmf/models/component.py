"""What a component of the model must say for itself. `parameters.Scale` is a further kind.

A component is a class. Its class methods concern the model, and an instance, if it has any, holds what one fit learnt:
a mean term's recipe for its regressors, or a scale's parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from types import EllipsisType
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.priors import Priors
from bayesmf.models.specification import Specification
from bayesmf.runtime.batches import AnyArray

# Values of NumPyro sites, by name.
Sites = dict[str, AnyArray]
# Supplies the value of a site, given its name and prior.
SiteSource = Callable[[str, dist.Distribution], Array]
# By name: the dimensions after that of the draws, and the values.
Variables = dict[str, tuple[tuple[Hashable, ...], np.ndarray]]
# By dimension.
Labels = dict[Hashable, pd.Index | np.ndarray | list[str]]


class Description(NamedTuple):
    """A component's part of the printed model. The texts of those with one symbol join into one line."""

    symbol: str
    text: str
    priors: Mapping[str, str] = {}  # a star marks those that are pooled
    summand: str | None = None  # in the model's equation


class Component(ABC):
    name: ClassVar[str]
    # The variables and dimensions that it adds to results, as shell patterns. A panel cannot use these names.
    result_names: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def describe(cls, model: Specification) -> Description | None:
        """None if the model leaves the component out. The model may still have "auto" in it."""


class MeanTerm(Component):
    """A recipe for regressors at any time, on which each series has its own coefficients.

    In the levels the coefficients are drawn together with the loadings, and all but the intercept's share one NumPyro
    site and one pool. In the innovations they are states of each series' filter. Periods count from the panel's start.
    """

    @classmethod
    @abstractmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        """The recipe for a panel, given up to its last period with data; None if the model leaves the term out."""

    @classmethod
    def arguments(cls, regressors: "Regressors") -> dict[str, object]:
        """The model's arguments that lead to these regressors."""
        return {}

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

    def known(self, times: np.ndarray, series: tuple[int, int] | EllipsisType) -> np.ndarray | float:
        """A part of the mean that needs no coefficient, in scaled units, (time, …). ``series`` indexes a table."""
        return 0.0

    def labels(self, times: pd.Index, brief: bool) -> Labels:
        """Of the dimensions that `variables` adds, unless they count from zero."""
        return {}


OwnTerm = TypeVar("OwnTerm", bound=MeanTerm)


@dataclass(frozen=True, eq=False)
class Regressors:
    """The recipes of the mean terms that a model has, the intercept first."""

    periods: int  # up to the last one with data
    parts: tuple[MeanTerm, ...]

    def __post_init__(self) -> None:
        if self.kinds[:1] != ["intercept"]:
            raise ValueError(
                "The intercept must be the first mean term: all later coefficients are the slopes."
            )

    def part(self, kind: type[OwnTerm]) -> OwnTerm | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def kinds(self) -> list[str]:
        return [kind for part in self.parts for kind in part.kinds]

    @property
    def owners(self) -> np.ndarray:
        """The name of each column's term."""
        return np.array([part.name for part in self.parts for _ in part.kinds])

    def known(self, times: np.ndarray, series: tuple[int, int] | EllipsisType = ...) -> np.ndarray | float:
        return sum(part.known(times, series) for part in self.parts)

    def matrix(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        """The regressors for as many periods as ``exog``, (time, exog), has."""
        return np.hstack([part.values(exog, times) for part in self.parts])


def normal_site(mean: AnyArray | float, sd: AnyArray | float, *shape: int) -> dist.Distribution:
    """Independent normals, as one event."""
    return dist.Normal(jnp.broadcast_to(mean, shape), sd, validate_args=False).to_event(len(shape))


def flat_site(name: str, *shape: int) -> Array:
    """The panel's density covers it, so it has none of its own. It can still be drawn, as a start."""
    return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)).mask(False))
