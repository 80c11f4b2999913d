"""Student t errors, as a scale mixture of normals (Geweke 1993).

Each noise innovation's precision is multiplied by its own weight ``w ~ Gamma(df / 2, rate df / 2)``.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from bayesmf.models.component import Description, SiteSource, Variables, normal_site
from bayesmf.models.parameters import Scale, State, Window
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, draw_gamma, normal_log_density
from bayesmf.models.specification import Specification
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.lags import widen
from bayesmf.statespace.linalg import array_library
from bayesmf.statespace.system import System

# Student errors collapse on a series that is exact most of the time, as an interpolated one is. These two
# floors, of the degrees of freedom and of the noise's scale, prevent that.
SMALLEST_DF = 4.0
STUDENT_NOISE_FLOOR = 1e-2
# The mean and sd of the normal prior of log(df - SMALLEST_DF).
LOG_EXCESS_DF = (math.log(4.0), 1.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StudentTails(Scale):
    log_excess_df: Float[AnyArray, "*draw"]
    weights: Float[AnyArray, "time series"]  # None in draws, as they are as many as the cells

    name = "student"
    request = ("errors", "student")
    site_names: ClassVar = {"log_excess_df": "log_excess_df", "weights": "noise_weights"}
    result_names = ("df",)
    noise_floor = STUDENT_NOISE_FLOOR

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        return Description("E", "; Student t" if cls.is_in(model) else "; normal")

    @classmethod
    def visit_sites(cls, site: SiteSource, problem: Problem) -> Self:
        log_excess_df = site("log_excess_df", normal_site(*LOG_EXCESS_DF))
        df = cls(log_excess_df, None).degrees_of_freedom
        # Weights outside the spans touch nothing. Their law is the one that is cheapest for Gibbs.
        law = dist.Gamma((df + ~problem.pattern.span) / 2, df / 2).to_event(2)
        return cls(log_excess_df, site("noise_weights", law))

    @classmethod
    def start(cls, problem: Problem) -> Self:
        return cls(np.float64(LOG_EXCESS_DF[0]), np.ones_like(problem.y))

    def draw(
        self, state: State, problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Self, Array]:
        """The degrees of freedom with the weights integrated out, then the weights."""
        squares, cells = innovations**2 / self.weights, problem.pattern.span.sum()
        moved = replace(
            self, log_excess_df=_draw_df(self.log_excess_df, squares, cells, randomness.of_parameters)
        )
        return moved.draw_states(state, problem, innovations, 0, randomness)

    def draw_states(
        self, state: State, problem: Problem, innovations: Array, held: int, randomness: Randomness
    ) -> tuple[Self, Array]:
        """``w ~ Gamma((df + 1) / 2, rate (df + z²) / 2)``, where z is the innovation at weight 1.

        Draws keep no weights, so those of the held periods are drawn too.
        """
        df, squares = self.degrees_of_freedom, innovations**2 / self.weights
        weights = (
            2 * draw_gamma((df + 1) / 2, squares.size, randomness).reshape(squares.shape) / (df + squares)
        )
        return replace(self, weights=weights), innovations * jnp.sqrt(weights / self.weights)

    def add_to(self, system: System, window: Window) -> System:
        return system._replace(df=self.degrees_of_freedom)

    @property
    def cell_weights(self) -> AnyArray | None:
        return self.weights

    @property
    def degrees_of_freedom(self) -> AnyArray:
        return SMALLEST_DF + array_library(self.log_excess_df).exp(self.log_excess_df)

    def kept(self) -> Self:
        return replace(self, weights=None)

    def resumed(self, problem: Problem) -> Self:
        return replace(self, weights=np.ones(problem.y.shape))

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        return {"df": ((), self.degrees_of_freedom)}

    def summary_lines(self) -> dict[str, np.ndarray]:
        return {"noise: degrees of freedom": self.degrees_of_freedom}

    def variance_ratio(self, problem: Problem) -> np.ndarray:
        return self.degrees_of_freedom / (self.degrees_of_freedom - 2)


def _draw_df(log_excess_df: Array, squares: Array, cells: Array, randomness: Randomness) -> Array:
    """``p(df | z) ∝ prior × Π t(z; df)`` over the ``cells`` in spans. ``squares`` holds z², and 0 elsewhere."""

    def log_density(value: Array) -> Array:
        df = SMALLEST_DF + jnp.exp(value)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df) / 2
        # Logs are dear, so cells are multiplied together in eights first.
        groups = widen(squares.reshape(-1), -(-squares.size // 8) * 8).reshape(8, -1)
        logs = jnp.log(math.prod(1 + group / df[:, None] for group in groups)).sum(1)
        return cells * constant - (df + 1) / 2 * logs + normal_log_density(value, *LOG_EXCESS_DF)

    return randomness.update_scalars(log_density, log_excess_df, jnp.minimum(10 / jnp.sqrt(cells), 0.7))
