"""In the levels, the fields of `Priors` that hold distributions, as unknowns. The blocks see to their own scale.

Given these unknowns, every other prior has its usual form, so the engines need only put them in place of the numbers.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.models import pooling
from bayesmf.models.component import Description, Sites, SiteSource, Variables
from bayesmf.models.laws import Law
from bayesmf.models.parameters import Parameters, Scale, State, Window
from bayesmf.models.priors import Priors
from bayesmf.models.problem import Hyperparameters, Problem
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.models.specification import Specification
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.linalg import array_library
from bayesmf.statespace.system import System

# These fields are the overall means of pools, once they have passed through these functions.
CENTRES = {"noise_scale": "log", "noise_persistence": "arctanh"}
# The density grows without bound as one of these goes to zero with what it spreads, so it has no mode.
WITHOUT_MODE = ("loading_sd", "intercept_sd")
# Two values that any field may have. The numbers that differ between them are those that the field sets.
PROBES = 0.5, 0.25
# The data may say nothing of a field or pin it down, so it moves at each of these shares of its prior's spread.
WIDTHS = np.array([1, 1 / 6, 1 / 36])
# What a model must have for a field to play a part.
NEEDS = {
    "loading_sd": "factors, trends or shocks of less than full rank",
    "innovation_scale": "factors, trends or shocks",
    "noise_persistence": "noise_lags of 1 or more",
    "noise_pacf_sd": "noise_lags of 1 or more, or of 2 or more if noise_persistence is a distribution",
    "intercept_sd": "intercept=True",
    "drift_sd": "drift=True",
    "drift_change_sd": "drift=True with drift_changes",
    "season_sd": "a season",
    "exog_sd": "exog",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hyperpriors(Scale):
    """It scales no innovation. As a `Scale` it is drawn by every engine, and is kept and saved with the draws."""

    values: dict[str, AnyArray]  # by field

    name = "hyperpriors"
    result_names = ("priors_*",)
    has_states = False

    @classmethod
    def is_in(cls, model: Specification) -> bool:
        return bool(model.priors.laws.keys() - {"innovation_scale"})

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        return None  # the distributions are printed after all components' priors

    @classmethod
    def visit_sites(cls, site: SiteSource, problem: Problem) -> Self:
        return cls({name: site(f"priors_{name}", law.distribution()) for name, law in problem.prior.laws})

    def to_sites(self) -> Sites:
        return {f"priors_{name}": value for name, value in self.values.items()}

    @classmethod
    def start(cls, problem: Problem) -> Self:
        return cls({name: law.quantiles[1] for name, law in problem.prior.laws})

    def draw(
        self, state: State, problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Self, Array]:
        """``p(field | rest) ∝ its distribution × the parameters' prior``, with the pools' effects integrated out."""
        values = dict(self.values)

        def log_likelihood(name: str, value: Array) -> Array:
            return _log_prior(state.parameters, _given(problem.prior, values | {name: value}))

        for name, law in problem.prior.laws:
            if not (randomness.climbing and name in WITHOUT_MODE):
                values[name] = _move(
                    values[name], law, partial(log_likelihood, name), randomness.of_parameters
                )
        return replace(self, values=values), innovations

    def add_to(self, system: System, window: Window) -> System:
        return system

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        return {name: ((), value) for name, value in self.to_sites().items()}


def with_laws(model: Specification, prior_of: Callable[[Specification], Hyperparameters]) -> Hyperparameters:
    """``prior_of`` takes a model whose priors are all numbers."""
    laws = dict(model.priors.laws)
    if not laws:
        return prior_of(model)

    def at(**values: float) -> Hyperparameters:
        return prior_of(replace(model, priors=replace(model.priors.numbers, **values)))

    def multipliers(name: str) -> object:
        unit, probed = _entry(name, np.float64(PROBES[0])), (at(**{name: own}).learnable for own in PROBES)
        return jax.tree.map(lambda one, other: (one != other) * one / unit, *probed)

    prior, scale_law = at(), laws.pop("innovation_scale", None)
    return replace(
        prior,
        scale_components=(Hyperpriors.name,) * Hyperpriors.is_in(model) + prior.scale_components,
        scale_law=scale_law,
        laws=tuple(laws.items()),
        multipliers={name: multipliers(name) for name in laws},
    )


def under_hyperpriors(problem: Problem, scales: Iterable[Scale]) -> Problem:
    """With the values that one state's ``scales`` hold, if any, in place of the prior's numbers."""
    for scale in scales:
        if isinstance(scale, Hyperpriors):
            return problem._replace(prior=_given(problem.prior, scale.values))
    return problem


def check_laws(model: Specification, prior: Hyperparameters, method: str | None) -> None:
    """Whether each distribution has a part to play in a model with nothing left to choose, and suits the engine."""
    laws, table = model.priors.laws, prior.intercept_sd.shape

    def numbers(name: str, value: float) -> np.ndarray:
        values = {own: np.float64(value if own == name else PROBES[0]) for own in prior.multipliers}
        return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(_given(prior, values).learnable)])

    idle = {
        name: np.array_equal(numbers(name, PROBES[0]), numbers(name, PROBES[1])) for name in prior.multipliers
    }
    idle |= {"innovation_scale": "innovation_scale" in laws and not model.ranks}
    idle |= {"loading_sd": "loading_sd" in laws and all(own == table for own in model.ranks.values())}
    if "noise_persistence" in laws and model.noise_order < 2:
        idle["noise_pacf_sd"] = model.priors.noise_pacf_sd != Priors.noise_pacf_sd
    for name in filter(idle.get, idle):
        raise ValueError(
            f"Priors.{name} would have no effect, because it needs {NEEDS[name]}. Give that, or leave {name} out."
        )
    for name in WITHOUT_MODE:
        if method == "em" and name in laws:
            raise ValueError(
                f'method="em" cannot take a distribution for Priors.{name}, since the density then has no mode. '
                'Use method="gibbs", or give a number.'
            )


def _entry(name: str, value: AnyArray) -> AnyArray:
    """A field's value as the prior's numbers hold it."""
    return getattr(array_library(value), CENTRES[name])(value) if name in CENTRES else value


def _given(prior: Hyperparameters, values: dict[str, AnyArray]) -> Hyperparameters:
    numbers = prior.learnable
    for name, value in values.items():
        put = partial(lambda new, old, times: old * (times == 0) + times * new, _entry(name, value))
        numbers = jax.tree.map(put, numbers, prior.multipliers[name])
    # An overall mean that is given has no spread of its own left.
    pools = dict(numbers["pools"].by_name)
    for name in filter(values.__contains__, CENTRES):
        for key, times in prior.multipliers[name]["pools"].by_name.items():
            pools[key] = pools[key]._replace(sd=pools[key].sd * (times.centre == 0))
    numbers["pools"] = replace(prior.pools, by_name=pools)
    return replace(prior, **numbers)


def _log_prior(parameters: Parameters, prior: Hyperparameters) -> Array:
    """The terms in which the `learnable` numbers appear."""
    pool, table = prior.pools.stacked(), prior.intercept_sd.shape
    spreads, tables = prior.pools.stack(parameters.log_spreads), prior.pools.stack(parameters.pooled)
    squares = pooling.sums_of_squares(tables - pool.centre[:, None, None])
    total = pooling.log_density(squares, pooling.variances(pool, spreads, table), table).sum()
    total += normal_log_density(spreads, jnp.log(pool.typical)[:, None], pooling.LOG_SPREAD_SD).sum()
    total += jax.scipy.stats.norm.logpdf(parameters.coefficients[0], 0, prior.intercept_sd).sum()
    for name, block in parameters.blocks.items():
        for side, anchor in zip(block, prior.directions[name][:2], strict=True):
            free = anchor.size - anchor.shape[1] ** 2
            total += normal_log_density(side.loadings, anchor, prior.loading_sd).sum()
            total -= free * jnp.log(prior.loading_sd)
    return total


def _move(value: Array, law: Law, log_likelihood: Callable[[Array], Array], randomness: Randomness) -> Array:
    """On the unconstrained scale, so that no candidate leaves the support."""
    low, _, high = law.constrain.inv(jnp.asarray(law.quantiles))
    widths = jnp.minimum((high - low) / 2, 1.0) * WIDTHS

    def log_density(free: Array) -> Array:
        return law.free_log_density(free) + jax.vmap(log_likelihood)(law.constrain(free))

    def step(free: Array, which: Array, randomness: Randomness) -> Array:
        return randomness.update_scalars(log_density, free, widths[which])

    return law.constrain(randomness.loop(step, law.constrain.inv(value), len(WIDTHS)))
