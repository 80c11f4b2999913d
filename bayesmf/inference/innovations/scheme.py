"""Factors in the innovations, for NUTS and EM. The engines differ only in their `Moves`."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from bayesmf.inference.em import averaged_climb
from bayesmf.inference.innovations.sweep import Axes, Chains, Moves, Sweep
from bayesmf.inference.scheme import NutsOptions, Scheme, Stage, Target, collect
from bayesmf.inference.settings import Settings
from bayesmf.models.anchor import Anchor, Directions
from bayesmf.models.component import Sites
from bayesmf.models.components.correlation import Covariances, period_powers
from bayesmf.models.components.factors import FactorDynamics
from bayesmf.models.components.scales import Scales
from bayesmf.models.plan import Draws, Plan
from bayesmf.models.randomness import ClimbingGenerator
from bayesmf.runtime.batches import Tree, take
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.progress import Progress
from bayesmf.statespace.correlation import Correlations

# The other engines begin where so many Gibbs sweeps, from a start of the chain's own, have led.
FIRST_SWEEPS = 10
NUTS_OPTIONS = NutsOptions(step_size=0.01, max_tree_depth=7)

# NumPyro keeps its handlers in one stack for all threads.
HANDLERS = threading.RLock()


def axes_of(anchor: Anchor) -> Axes | None:
    own = anchor.directions.get("factors")
    return None if own is None else (own.row, own.col)


class InnovationsScheme(Scheme[Draws]):
    _sweep: Sweep | None = None

    def __init__(self, plan: Plan, axes: Axes | None, earlier: Correlations | None = None) -> None:
        self.plan, self.axes, self.earlier = plan, axes, earlier

    def __getstate__(self) -> dict[str, object]:
        """The tables are large and quick to make, so each worker makes its own."""
        return {"plan": self.plan, "axes": self.axes, "earlier": self.earlier}

    @property
    def sweep(self) -> Sweep:
        # In Python 3.11 a cached property has one lock for all objects, and a block waits for others in here.
        self._sweep = self._sweep or Sweep(self.plan, self.axes, self.earlier)
        return self._sweep

    @cached_property
    def models(self) -> list["VectorModel"]:
        return [VectorModel(partial(scales_model, self.plan)), VectorModel(covariances_model)]

    @property
    def directions(self) -> dict[str, Directions]:
        axes = self.sweep.directions
        return {"factors": Directions(*axes, np.eye(axes[0].shape[1])[None])}

    def prepare(self, here: bool) -> None:
        if here:
            self.sweep, self.models  # noqa: B018 (before the threads, or each would work them out)

    def chain(self, rng: np.random.Generator, new_stage: Callable[[Target], Stage]) -> Iterator[Draws]:
        start = self.warm_start(rng, FIRST_SWEEPS)
        return kept_draws(
            self.sweep.run(rng, start, _GradientMoves(self.sweep, start, self.models, new_stage))
        )

    def mode(self, settings: Settings, bar: Progress) -> tuple[Draws, np.ndarray, bool]:
        sweep, rng = self.sweep, np.random.default_rng(settings.seed)
        last = self.warm_start(rng, FIRST_SWEEPS)

        def steps(start: Chains) -> Iterator[tuple[tuple[Scales, Covariances, FactorDynamics], float]]:
            nonlocal last
            for last in sweep.run(rng, start, _ClimbingMoves(sweep)):
                yield (
                    (_relative_scales(sweep, last), last.covariances, last.draws.dynamics),
                    _log_density(sweep, last),
                )

        point, trace, settled = averaged_climb(steps(last))
        states = sweep.run(rng, last, _HeldMoves(sweep, *point), settings.draws)
        return (
            collect(kept_draws(states), settings._replace(warmup=FIRST_SWEEPS, chains=1), bar),
            trace,
            settled,
        )

    def warm_start(self, rng: np.random.Generator, sweeps: int) -> Chains:
        return next(islice(self.sweep.run(rng, self.sweep.start(rng, 1)), sweeps - 1, None))


def kept_draws(states: Iterator[Chains]) -> Iterator[Draws]:
    return (state.draws.compact() for state in states)


def _relative_scales(sweep: Sweep, chains: Chains) -> Scales:
    """Each series' log scale less the estimate that goes with its setting."""
    return chains.own_scales.shifted(-sweep.table.log_scales[chains.draws.setting, sweep.series])


def _log_density(sweep: Sweep, chain: Chains) -> float:
    """Of one chain's completed panel after its first period, given its other states."""
    plan, draws, innovations = sweep.plan, chain.draws, chain.innovations
    gradient = draws.innovations(plan.ranks, None).gradient(innovations)
    volume = (
        np.log(np.linalg.diagonal(draws.dynamics.precision_root)).sum()
        - draws.correlations.log_determinant() / 2
    )
    slopes = np.log(draws.multipliers(plan.volatility[0])).sum() - np.log(sweep.sds[draws.setting]).sum()
    squares = (innovations * gradient).sum() + innovations.size * np.log(2 * np.pi)
    return float(slopes + innovations.shape[2] * volume[0] - squares / 2)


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


class VectorModel:
    """A NumPyro model that takes its data as arguments, with its sites as one unconstrained vector."""

    def __init__(self, model: Callable[..., None]) -> None:
        self.model = model
        self.free = compiled(lambda sites, *data: self._call(unconstrain_fn, data, sites))
        self.sites = compiled(
            lambda vector, *data: self._call(
                constrain_fn, data, self._unravel(vector), return_deterministic=True
            )
        )

    def vector(self, sites: Sites, *data: np.ndarray) -> np.ndarray:
        free = self.free(sites, *data)
        self.shapes = {name: own.shape for name, own in free.items()}
        return np.concatenate([own.ravel() for own in free.values()])

    def potential(self, vector: Array, *data: Array) -> Array:
        return self._call(potential_energy, data, self._unravel(vector))

    def _unravel(self, vector: Array) -> Sites:
        parts = jnp.split(vector, np.cumsum(list(map(math.prod, self.shapes.values())))[:-1])
        return {
            name: own.reshape(shape) for (name, shape), own in zip(self.shapes.items(), parts, strict=True)
        }

    def _call(self, function: Callable, data: tuple, sites: Sites, **options: bool) -> Tree:
        with HANDLERS:
            return function(self.model, data, {}, sites, **options)


class _HeldMoves(Moves):
    """EM's draws of the states. The scales are relative to each setting's estimate."""

    def __init__(
        self, sweep: Sweep, scales: Scales, covariances: Covariances, dynamics: FactorDynamics
    ) -> None:
        self.sweep, self.held = sweep, (scales, covariances, dynamics)

    def scales(
        self, rng: np.random.Generator, scales: Scales, sizes: np.ndarray, estimates: np.ndarray
    ) -> Scales:
        return self.held[0].shifted(estimates)

    def covariances(
        self, rng: np.random.Generator, chains: Chains, innovations: np.ndarray
    ) -> tuple[Covariances, np.ndarray]:
        return self.with_precisions(rng, self.held[1], chains, innovations)

    def dynamics(
        self, rng: np.random.Generator, dynamics: FactorDynamics, path: np.ndarray
    ) -> FactorDynamics:
        return self.held[2]


class _ClimbingMoves(Moves):
    def generator(self, rng: np.random.Generator) -> np.random.Generator:
        return ClimbingGenerator(rng.bit_generator)


class _GradientMoves(Moves):
    """A stage for the scales, and one for the covariances. It takes one chain at a time."""

    def __init__(
        self, sweep: Sweep, start: Chains, models: list[VectorModel], new_stage: Callable[[Target], Stage]
    ) -> None:
        self.sweep, self.models, setting = sweep, models, start.draws.setting[0]
        scales, innovations = take(_relative_scales(sweep, start), 0), start.outside_sd * start.innovations
        sites = sweep.plan.prior.to_sites(scales), take(start.covariances.to_sites(), 0)
        data = (
            (
                sweep.table.sizes[setting, sweep.series].astype(float),
                sweep.table.log_scales[setting, sweep.series],
            ),
            (innovations.reshape(*sweep.plan.shape, -1), scales.inverse_df),
        )
        self.stages = [
            new_stage(Target(model.potential, model.vector(own, *given), given, NUTS_OPTIONS))
            for model, own, given in zip(models, sites, data, strict=True)
        ]

    def scales(
        self, rng: np.random.Generator, scales: Scales, sizes: np.ndarray, estimates: np.ndarray
    ) -> Scales:
        return self.sweep.plan.prior.from_sites(
            self._move(0, rng, sizes[0].astype(float), estimates[0])
        ).shifted(estimates)

    def covariances(
        self, rng: np.random.Generator, chains: Chains, innovations: np.ndarray
    ) -> tuple[Covariances, np.ndarray]:
        sites = self._move(1, rng, innovations[0], chains.draws.scales.inverse_df[0])
        return self.with_precisions(
            rng, Covariances.from_sites(sites, self.sweep.plan.shape), chains, innovations
        )

    def _move(self, stage: int, rng: np.random.Generator, *data: np.ndarray) -> Sites:
        return take(self.models[stage].sites(self.stages[stage].move(rng, *data), *data), None)
