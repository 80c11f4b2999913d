"""The stages of the scales and of the correlations as NumPyro models, and NUTS or SVI on them.

The other stages have exact draws, which every engine uses. These sweeps take one chain at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo, constrain_fn, potential_energy, unconstrain_fn

from bayesmf.inference.cut.sweep import Chains, Sweep
from bayesmf.models.components.kronecker import Covariances, period_powers
from bayesmf.models.components.scales import Scales
from bayesmf.models.plan import Plan
from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import compiled

Sites = dict[str, np.ndarray]
MOST_TREE_DEPTH = 7
# SVI takes so many steps, of a size that falls from the first to the second.
SVI_STEPS, STEP_SIZES, FIRST_SD = 1000, (0.03, 0.002), 0.03
FIRST_SWEEPS = 10


def scales_model(plan: Plan, sizes: Array, estimates: Array) -> None:
    scales = plan.prior.sample(len(sizes), estimates)
    law = dist.StudentT(1 / scales.inverse_df, 0, jnp.exp(scales.log_sizes(plan.volatility[0])))
    numpyro.sample("errors", law.mask(plan.scored), obs=sizes)


def covariances_model(innovations: Array, inverse_df: Array) -> None:
    """With the periods' precisions integrated out, each period is multivariate Student, up to a constant."""
    rows, cols, periods = innovations.shape
    own, df, powers = Covariances.sample((rows, cols)), 1 / inverse_df, period_powers(rows, cols, periods)
    volume = cols * own.row.log_determinant() + rows * own.col.log_determinant()
    tails = (df + rows * cols * powers) * jnp.log1p(powers * own.distances(innovations) / df)
    numpyro.factor("innovations", -(powers * volume + tails).sum() / 2)


class Stage(ABC):
    """A model whose data change at every call, with its sites as one unconstrained vector."""

    def __init__(self, model: Callable[..., None]) -> None:
        self.free = compiled(lambda sites, *data: unconstrain_fn(model, data, {}, sites))
        self.potential = lambda vector, *data: potential_energy(model, data, {}, self.unravel(vector))
        self.sites = compiled(
            lambda vector, *data: constrain_fn(
                model, data, {}, self.unravel(vector), return_deterministic=True
            )
        )

    def vector(self, sites: Sites, *data: np.ndarray) -> np.ndarray:
        free = self.free(sites, *data)
        leaves, structure = jax.tree.flatten(free)
        ends = np.cumsum([leaf.size for leaf in leaves])[:-1]
        self.unravel = lambda vector: jax.tree.unflatten(
            structure,
            [own.reshape(like.shape) for own, like in zip(jnp.split(vector, ends), leaves, strict=True)],
        )
        return np.concatenate([leaf.ravel() for leaf in leaves])

    @abstractmethod
    def begin(self, sites: Sites, *data: np.ndarray) -> None: ...

    @abstractmethod
    def move(self, rng: np.random.Generator, *data: np.ndarray) -> Sites: ...


class NutsStage(Stage):
    def __init__(self, model: Callable[..., None], warmup: int, **options: Any) -> None:
        super().__init__(model)
        begin, advance = hmc(potential_fn_gen=lambda *data: lambda vector: self.potential(vector, *data))
        options = {"step_size": 0.01, "max_tree_depth": MOST_TREE_DEPTH, "trajectory_length": None} | options

        @compiled
        def first_state(start: Array, variances: Array, *data: Array) -> HMCState:
            # Every transition works out the energy and its gradient afresh, so they need no compiling here.
            point, key = ParamInfo(start, 0 * start[0], 0 * start), jnp.zeros(2, np.uint32)
            return begin(
                point, warmup, inverse_mass_matrix=variances, model_args=data, rng_key=key, **options
            )

        @compiled
        def transition(state: HMCState, key: Array, *data: Array) -> HMCState:
            energy, gradient = jax.value_and_grad(self.potential)(state.z, *data)
            return advance(state._replace(potential_energy=energy, z_grad=gradient, rng_key=key), data)

        self.first_state, self.transition = first_state, transition

    def begin(self, sites: Sites, *data: np.ndarray, variances: np.ndarray | float = 1.0) -> None:
        """The ``variances`` are a guess at those of the vector, for the mass matrix."""
        start = self.vector(sites, *data)
        self.state: HMCState = self.first_state(start, variances + 0 * start, *data)

    def move(self, rng: np.random.Generator, *data: np.ndarray) -> Sites:
        self.state = self.transition(self.state, rng.integers(2**32, size=2, dtype=np.uint32), *data)
        return self.sites(self.state.z, *data)


class SviStage(Stage):
    """A mean-field normal guide, which Adam fits in the first `SVI_STEPS` calls. Each call returns a draw of it."""

    def __init__(self, model: Callable[..., None]) -> None:
        super().__init__(model)
        first, last = STEP_SIZES
        self.adam = numpyro.optim.ClippedAdam(lambda step: first * (last / first) ** (step / SVI_STEPS))

        def loss(guide: tuple[Array, Array], normal: Array, *data: Array) -> tuple[Array, None]:
            return self.potential(guide[0] + jnp.exp(guide[1]) * normal, *data) - guide[1].sum(), None

        @compiled
        def improve(state: tuple, normal: Array, *data: Array) -> tuple:
            return self.adam.eval_and_stable_update(lambda guide: loss(guide, normal, *data), state)

        self.improve = improve

    def begin(self, sites: Sites, *data: np.ndarray) -> None:
        start = self.vector(sites, *data)
        self.state, self.size = self.adam.init((start, 0 * start + np.log(FIRST_SD))), len(start)
        self.elbo: list[float] = []

    def move(self, rng: np.random.Generator, *data: np.ndarray) -> Sites:
        if len(self.elbo) < SVI_STEPS:
            (value, _), self.state = self.improve(self.state, rng.standard_normal(self.size), *data)
            self.elbo.append(-float(value))
        self.data = data
        return self.sites(self._draw(rng.standard_normal(self.size)), *data)

    def log_weights(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The importance weights of new draws, given the latest data and up to a factor."""
        normals = rng.standard_normal((count, self.size))
        return np.array([own @ own / 2 - self.improve(self.state, own, *self.data)[0][0] for own in normals])

    def _draw(self, normal: np.ndarray) -> np.ndarray:
        mean, log_sd = jax.device_get(self.adam.get_params(self.state))
        return mean + np.exp(log_sd) * normal


Kind = TypeVar("Kind", bound=Stage)


class GradientSweep(Sweep, Generic[Kind]):
    """A Gibbs sweep's tables, with a `Stage` for each of the two moves."""

    def __init__(self, gibbs: Sweep, stage: Callable[[Callable[..., None]], Kind]) -> None:
        vars(self).update(vars(gibbs))
        self.gibbs, self.stages = gibbs, (stage(partial(scales_model, self.plan)), stage(covariances_model))

    def start(self, rng: np.random.Generator, chains: int) -> Chains:
        """The stages begin where a few Gibbs sweeps from a start of the chain's own have led."""
        chain = self.gibbs.start(rng, chains)
        for _ in range(FIRST_SWEEPS):
            chain = self.gibbs.relate(rng, self.gibbs.refresh(rng, chain))
        plan, setting, scales = self.plan, chain.draws.setting[0], take(chain.own_scales, 0)
        estimates = self.table.log_scales[setting, self.series]
        sites = plan.prior.to_sites(scales._replace(log_noise_scale=scales.log_noise_scale - estimates))
        self.stages[0].begin(sites, self.table.sizes[setting, self.series].astype(float), estimates)
        innovations = chain.outside_sd * chain.innovations.reshape(*plan.shape, -1)
        self.stages[1].begin(take(chain.covariances.to_sites(), 0), innovations, scales.inverse_df)
        return chain

    def move_scales(
        self, rng: np.random.Generator, scales: Scales, sizes: np.ndarray, estimates: np.ndarray
    ) -> Scales:
        sites = self.stages[0].move(rng, sizes[0].astype(float), estimates[0])
        scales = self.plan.prior.from_sites(take(sites, None))
        return scales._replace(log_noise_scale=scales.log_noise_scale + estimates)

    def move_covariances(
        self, rng: np.random.Generator, chains: Chains, innovations: np.ndarray
    ) -> tuple[Covariances, np.ndarray]:
        inverse_df = chains.draws.scales.inverse_df
        sites = self.stages[1].move(rng, innovations[0], inverse_df[0])
        covariances = Covariances.from_sites(take(sites, None), self.plan.shape)
        rate = 1 / inverse_df + self.powers * covariances.distances(innovations)
        return covariances, rng.chisquare(1 / inverse_df + len(self.series) * self.powers, rate.shape) / rate
