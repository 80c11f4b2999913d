"""What a term of the model must say for itself.

A term is a class. Its class methods concern the model, and an instance, if it has any, holds what one fit
learnt: a mean term's recipe for its regressors, or a scale term's parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from bayesmf.conditionals.pooled_effects import Effects
from bayesmf.conditionals.randomness import Randomness
from bayesmf.core.multipliers import Scale
from bayesmf.core.parameters import Parameters, State
from bayesmf.core.pooling import PooledQuantity
from bayesmf.core.problem import Problem
from bayesmf.core.regressors import Columns, Regressors
from bayesmf.core.specification import Specification

METHODS = ("gibbs", "nuts", "svi", "em")

# Values of NumPyro sites, by name.
Sites = dict[str, Array]
# Supplies the value of a site, given its name and prior.
SiteSource = Callable[[str, dist.Distribution], Any]


class Description(NamedTuple):
    """A term's part of the printed model. The texts of terms with one symbol join into one line."""

    symbol: str
    text: str
    priors: Mapping[str, str] = {}  # a star marks those that are pooled
    summand: str | None = None  # in the model's equation


class Term(ABC):
    name: ClassVar[str]
    # The variables and dimensions that it adds to results, as shell patterns. A panel cannot use these names.
    result_names: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def describe(cls, model: Specification) -> Description | None:
        """None if the model leaves the term out. The model may still have "auto" in it."""


class MeanTerm(Columns, Term):
    """Regressors on which each series has its own coefficients.

    The coefficients of all mean terms are drawn together with the loadings, in `conditionals.regression`,
    and all but the intercept's share one NumPyro site and one pool.
    """

    @classmethod
    @abstractmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        """The recipe for a panel, given up to its last period with data; None if the model leaves the term out."""

    @classmethod
    def arguments(cls, regressors: Regressors) -> dict[str, Any]:
        """The model's arguments that lead to these regressors."""
        return {}


class ScaleTerm(Scale, Term):
    """Multipliers of the size of innovations. Given them, the model is Gaussian."""

    # The engines that can fit it. All of them can fit the other kinds of term.
    methods: ClassVar[tuple[str, ...]] = ("gibbs",)
    # The model's argument, and then the values of it that ask for the term.
    request: ClassVar[tuple[str, ...]]
    # The NumPyro site of each field.
    site_names: ClassVar[dict[str, str]]

    @classmethod
    def is_in(cls, model: Specification) -> bool:
        return getattr(model, cls.request[0]) in cls.request[1:]

    @classmethod
    def as_argument(cls, model: Specification) -> str:
        return f'{cls.request[0]}="{getattr(model, cls.request[0])}"'

    @classmethod
    def covariates(
        cls, model: Specification, scaled: np.ndarray, periods: int, spans: np.ndarray | int = 1
    ) -> np.ndarray | None:
        """What it derives from the scaled panel (time, series), whose first ``periods`` the fit has learnt from.

        Each series is published once in ``spans`` periods.
        """
        return None

    @classmethod
    def pooled_priors(cls, model: Specification) -> dict[str, list[PooledQuantity]]:
        """Its own pools, by name, for a model that has the term."""
        return {}

    @classmethod
    @abstractmethod
    def visit_sites(cls, site: SiteSource, problem: Problem, pooled: dict[str, Array]) -> Self:
        """State the prior of each site, and gather the values that ``site`` gives. Pools are visited already."""

    def to_sites(self) -> Sites:
        return {site: getattr(self, name) for name, site in self.site_names.items()}

    @classmethod
    @abstractmethod
    def start(cls, problem: Problem) -> Self:
        """Values at which the term changes nothing, or next to nothing."""

    @classmethod
    @abstractmethod
    def draw(
        cls,
        state: State,
        problem: Problem,
        innovations: Array,
        effects: dict[str, Effects],
        randomness: Randomness,
    ) -> tuple[Parameters, Array]:
        """Its Gibbs update. ``innovations`` (time, series) are the noise's, standardised.

        ``effects`` are those of its own pools. Returns the new parameters, and the innovations under them.
        """

    @classmethod
    def draw_states(
        cls, state: State, problem: Problem, innovations: Array, held: int, randomness: Randomness
    ) -> tuple[Parameters, Array]:
        """As `draw`, but only what varies in time, and of that only what comes after ``held`` periods."""
        return state.parameters, innovations


def normal_site(mean: Any, sd: Any, *shape: int) -> dist.Distribution:
    """Independent normals, as one event."""
    return dist.Normal(jnp.broadcast_to(mean, shape), sd, validate_args=False).to_event(len(shape))
