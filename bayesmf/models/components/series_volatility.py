"""A volatility for each series, which follows the size of its own recent changes.

The standard deviation of a series' noise innovations is multiplied by ``exp(κ' x[t])``. The covariates x are logs
of running averages of the series' absolute naive forecast errors before t, as in the GARCH models of Taylor (1986) and
Schwert (1989), and all series share the sensitivities κ. Such an error is a change less the usual change at that point
of the season, so x depends on earlier data alone. The model is therefore Gaussian given its parameters, no path has to
be stored, new data move the volatility at once, and its forecast only ever falls back towards the slow average.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float

from bayesmf.models.component import Description, SiteSource, Variables
from bayesmf.models.observations.scaling import mean_square, span_changes
from bayesmf.models.parameters import Scale, State, Window
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.models.specification import Specification, shortest_season
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.lags import materialise
from bayesmf.statespace.linalg import array_library, cholesky, solve_root
from bayesmf.statespace.system import System

# The weights of the latest error in the two averages, which remember about 3 and 20 periods.
FAST, SLOW = 0.3, 0.05
# The usual change is an average over about so many past seasons, or past periods if there is no season.
USUAL_OVER = 5
# An error counts as at most so many slow averages, so that one wild value cannot rule the next twenty periods.
LARGEST_ERROR = 10.0
# Added to each average, where a typical error is 1, so that a series that has not moved keeps some spread.
SMALLEST_SIZE = 0.02
# The mean and sd of each sensitivity's normal prior. At 0 the noise is constant, and at 1 it follows in full.
# The prior is cut at 0, below which a series that stands still would pass for one with large noise.
SENSITIVITY = (0.4, 0.3)
FIRST_SENSITIVITY = 0.01
HORIZONS = ("recent", "lasting")
# The degrees of freedom of the proposal for κ, and the steps towards its centre.
PROPOSAL_DF, MODE_STEPS = 8, 6
# So many cells give the mean variance closely enough for a summary.
AVERAGED_CELLS = 20_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeriesVolatility(Scale):
    sensitivity: Float[AnyArray, "*draw average"]  # κ
    weights: Float[AnyArray, "time series"]  # from κ; None in draws

    name = "series_volatility"
    request = ("volatility", "series")
    site_names: ClassVar = {"sensitivity": "volatility_sensitivity"}
    result_names = ("volatility_*",)
    has_states = False

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if not cls.is_in(model):
            return None
        prior = {"sensitivities": "Normal({:g}, {:g}) above 0, to the log of that size".format(*SENSITIVITY)}
        return Description(
            "", "The size of each series' innovations follows that of its recent changes", prior
        )

    @classmethod
    def covariates(
        cls, model: Specification, scaled: np.ndarray, periods: int, spans: np.ndarray | int = 1
    ) -> np.ndarray:
        """Centred on each series' sample, so that the noise's scale stays that of a typical period."""
        errors = naive_errors(scaled, shortest_season(model) or 1, spans)
        seen = ~np.isnan(scaled[:periods, :, None])
        logs = log_sizes(errors / np.maximum(np.sqrt(mean_square(errors[:periods])), SMALLEST_SIZE))
        centred = logs - (logs[:periods] * seen).sum(0) / np.maximum(seen.sum(0), 1)
        return centred * seen.any(0)

    @classmethod
    def visit_sites(cls, site: SiteSource, problem: Problem) -> Self:
        prior = dist.TruncatedNormal(
            jnp.full(len(HORIZONS), SENSITIVITY[0]), SENSITIVITY[1], low=0.0
        ).to_event(1)
        sensitivity = site(cls.site_names["sensitivity"], prior)
        return cls(sensitivity, None).resumed(problem)

    @classmethod
    def start(cls, problem: Problem) -> Self:
        return cls(np.full(len(HORIZONS), FIRST_SENSITIVITY), None).resumed(problem)

    def draw(
        self, state: State, problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Self, Array]:
        """``p(κ + δ | rest) ∝ prior × Π exp(-δ'x - z² exp(-2δ'x) / 2)``, over the cells in spans.

        Metropolis-Hastings in √κ, with a Student t proposal about the mode of a quadratic expansion in κ. That is
        nearly the density even where it piles up at 0, and its long tails let a chain that is far away come in.
        In log κ the density has a tail towards 0 that is seldom proposed, and a chain that lands there sticks.
        """
        squares = (innovations**2).reshape(-1)
        x = jnp.moveaxis(problem.covariates[self.name], 2, 0) * problem.pattern.span
        x, (mean, sd), here = materialise(x.reshape(len(HORIZONS), -1)), SENSITIVITY, self.sensitivity
        powers = materialise(jnp.vstack([jnp.ones_like(squares), x, x[0] * x, x[1] ** 2]))
        total = x @ powers[0]

        def expand(value: Array, scaled: Array) -> tuple[Array, Array, Array]:
            """The log density of √κ; and the centre and the precision of the proposal from there."""
            sums = powers @ materialise(scaled)
            density = normal_log_density(value, mean, sd) + jnp.log(value) / 2 - value * total
            slope = sums[1:3] - total - (value - mean) / sd**2
            curvature = 2 * sums[np.array([[3, 4], [4, 5]])] + np.eye(len(x)) / sd**2
            return density.sum() - sums[0] / 2, *_root_mode(value, slope, curvature)

        def log_proposal(value: Array, centre: Array, root: Array) -> Array:
            distance = ((root.T @ (jnp.sqrt(value) - centre)) ** 2).sum() / PROPOSAL_DF
            return jnp.log(jnp.diag(root).prod()) - (PROPOSAL_DF + len(x)) / 2 * jnp.log1p(distance)

        density, centre, root = expand(here, squares)
        proposed, climbing = centre, randomness.of_parameters.at_mode
        if not climbing:
            step = randomness.normal(len(x), 1) / jnp.sqrt((randomness.normal(PROPOSAL_DF) ** 2).mean())
            proposed += solve_root(root, step, transposed=True)[:, 0]
        there = proposed**2
        ratio = materialise(jnp.exp(-sum(change * row for change, row in zip(there - here, x, strict=True))))
        new_density, *back = expand(there, squares * ratio**2)
        correction = log_proposal(here, *back) - log_proposal(there, centre, root)
        accept = (proposed > 0).all() & (
            jnp.log(randomness.uniform()) < new_density - density + correction
        ) | climbing
        moved = replace(self, sensitivity=jnp.where(accept, there, here)).resumed(problem)
        return moved, innovations * jnp.where(accept, ratio, 1.0).reshape(innovations.shape)

    @property
    def cell_weights(self) -> AnyArray | None:
        return self.weights

    def kept(self) -> Self:
        return replace(self, weights=None)

    def resumed(self, problem: Problem) -> Self:
        logs = sum(self.sensitivity[k] * problem.covariates[self.name][..., k] for k in range(len(HORIZONS)))
        return replace(self, weights=array_library(logs).exp(-2 * logs))

    def add_to(self, system: System, window: Window) -> System:
        covariates = window.problem.covariates[self.name][window.periods, window.series[:, None]]
        return system.scaled(np.exp(np.tensordot(self.sensitivity, covariates, (1, 2))))

    def variance_ratio(self, problem: Problem) -> np.ndarray:
        cells = problem.covariates[self.name][problem.pattern.observed]
        return np.exp(2 * cells[:: -(-len(cells) // AVERAGED_CELLS)] @ self.sensitivity.T).mean(0)

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        return {f"volatility_{name}": ((), self.sensitivity[:, k]) for k, name in enumerate(HORIZONS)}

    def summary_lines(self) -> dict[str, np.ndarray]:
        return {f"volatility: {name} sensitivity": self.sensitivity[:, k] for k, name in enumerate(HORIZONS)}


def _root_mode(value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
    """For a log density that is quadratic in κ: the mode of √κ, and the Cholesky root of the curvature there."""
    linear, diagonal = slope + curvature @ value, jnp.diag(curvature)

    def improve(_: int, mode: Array) -> Array:
        own = linear - curvature @ mode + diagonal * mode
        return (own + jnp.sqrt(own**2 + 2 * diagonal)) / (2 * diagonal)

    mode = lax.fori_loop(0, MODE_STEPS, improve, value)
    centre = jnp.sqrt(mode)
    return centre, cholesky(4 * jnp.outer(centre, centre) * curvature + jnp.diag(2 / mode))


def naive_errors(scaled: np.ndarray, season: int, spans: np.ndarray | int = 1) -> np.ndarray:
    """Each change less the usual one so far at that point of the season; NaN until there is a usual one.

    That of a series which is published once in several periods stands until the next is due.
    """
    usual, seasons_seen = np.zeros((2, season, scaled.shape[1]))
    found = span_changes(scaled, spans)
    for time, change in enumerate(found):
        mean, seen, known = usual[time % season], seasons_seen[time % season], ~np.isnan(change)
        error = np.where(known, change - mean, 0.0)
        found[time] = np.where(known & (seen > 0), error, np.nan)
        seen += known
        mean += error / np.clip(seen, 1, USUAL_OVER)
    for late in range(1, np.max(spans)):
        found[1:] = np.where(np.isnan(found[1:]) & (late < spans), found[:-1], found[1:])
    return found


def log_sizes(errors: np.ndarray) -> np.ndarray:
    """(time, series, 2): the logs of the fast average over the slow one, and of the slow one, before each period.

    Both averages start at 1, and are plain means at first. A missing error counts as the slow average.
    """
    series = errors.shape[1]
    averages, count, logs = np.ones((2, series)), np.zeros(series), np.empty((*errors.shape, 2))
    for time, error in enumerate(np.abs(errors)):
        (fast, slow), counted = averages + SMALLEST_SIZE, ~np.isnan(error)
        logs[time] = np.log([fast / slow, slow]).T
        size = np.where(counted, np.minimum(error, LARGEST_ERROR * slow), averages[1])
        count += counted
        averages += np.maximum([[FAST], [SLOW]], 1 / (count + 2)) * (size - averages)
    return logs
