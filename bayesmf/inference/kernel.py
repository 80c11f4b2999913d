"""The Gibbs sampler as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from bayesmf.inference.innovations.joint import sites_of
from bayesmf.inference.innovations.sweep import Chains, Sweep
from bayesmf.inference.levels import sweep
from bayesmf.inference.numpyro_model import InnovationsModel, NumPyroModel
from bayesmf.models.component import Sites
from bayesmf.models.density import from_sites, to_sites
from bayesmf.models.distribution import require_float64
from bayesmf.models.joint import JointModel
from bayesmf.models.parameters import Scale, State
from bayesmf.models.randomness import Randomness, normals_needed
from bayesmf.runtime.batches import take


class GibbsState(NamedTuple):
    z: dict[str, Array]
    path: Array
    scales: tuple[Scale, ...]  # with what their sites leave out
    rng_key: Array


class Gibbs(MCMCKernel):
    """The package's Gibbs sampler, as a kernel for NumPyro's ``MCMC``.

    Use it as ``MCMC(Gibbs(model.numpyro_model(y)), num_warmup=200, num_samples=1000)``, with 64-bit floats enabled.
    The manual's page on NumPyro has a whole example. Passing ``extra_fields=("path",)`` to ``MCMC.run`` collects the
    paths of the trends, the factors and the shocks too.

    Parameters
    ----------
    model
        What `bayesmf.MatrixFactorModel.numpyro_model` returned. The draws are those that ``fit`` would make, and so
        of the cut posterior if the model has factors in the innovations or a ``noise_correlation``. The sampler's
        updates are those of that model alone, so it cannot run one that handlers have changed. Use NUTS for those.
    """

    def __init__(self, model: NumPyroModel) -> None:
        if not isinstance(model, NumPyroModel):
            raise TypeError(
                "Gibbs samples only what MatrixFactorModel.numpyro_model(y) returns. Use NUTS for other models."
            )
        self._model = model
        self._cut = CutKernel(model._sweep, model._joint) if isinstance(model, InnovationsModel) else None
        if not self._cut:
            self._data = sweep.prepare(model._start.problem)

    @property
    def model(self) -> NumPyroModel:
        """The NumPyro model that is sampled."""
        return self._model

    @property
    def sample_field(self) -> str:
        """The name of the state's field that holds the values of the sites."""
        return "z"

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> Any:
        """Return the first state, at the model's ``init_values`` or at ``init_params``. ``MCMC`` calls this.

        With factors in the innovations, the sampler makes its own start and ignores both.
        """
        require_float64()
        if self._cut:
            return (jax.vmap(self._cut.init) if _is_batch(rng_key) else self._cut.init)(rng_key)
        self._normals = normals_needed(sweep.whole_sweep, self._model._start.state, self._data)

        def one(key: Array, sites: dict[str, Array] | None) -> GibbsState:
            (_, path), problem = self._model._start
            own = from_sites(jax.device_put(self._model.init_values | (sites or {})), problem)
            return GibbsState(to_sites(own, problem), jax.device_put(path), own.scales, key)

        return (jax.vmap(one) if _is_batch(rng_key) else one)(rng_key, init_params)

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict) -> GibbsState:
        """Return the state after one more sweep over all unknowns. ``MCMC`` calls this."""

        def one(state: GibbsState) -> GibbsState:
            problem, (key, use) = self._data.problem, jax.random.split(state.rng_key)
            current = State(from_sites(state.z, problem)._replace(scales=state.scales), state.path)
            randomness = Randomness(jax.random.normal(use, (self._normals,)))
            parameters, path = sweep.whole_sweep(current, jax.device_put(self._data), randomness)
            return GibbsState(to_sites(parameters, problem), path, parameters.scales, key)

        step: Any = self._cut.sample if self._cut else one
        return (jax.vmap(step) if _is_batch(state.rng_key) else step)(state)


def _is_batch(key: Array) -> bool:
    return jax.random.key_data(key).ndim > 1


class CutState(NamedTuple):
    z: dict[str, Array]
    path: Array  # (time, factor)
    chain: Chains
    rng_key: Array


class CutKernel:
    """The callbacks run in threads where JAX may have 32 bits, so the chain crosses as raw bytes."""

    def __init__(self, sweep: Sweep, model: JointModel) -> None:
        self.sweep, self.model = sweep, model
        self.example = self._advance(np.random.default_rng(0), None)

    def init(self, key: Array) -> CutState:
        return self._step(key, None)

    def sample(self, state: CutState) -> CutState:
        return self._step(state.rng_key, state.chain)

    def _advance(self, rng: np.random.Generator, chain: Chains | None) -> tuple[dict, np.ndarray, Chains]:
        sweep, plan = self.sweep, self.sweep.plan
        chain = next(sweep.run(rng, chain or sweep.start(rng, 1)))
        level = (plan.values + plan.gaps.moves(chain.draws.gaps[0])).mean(1).reshape(plan.shape)
        sites = take(sites_of(self.model, chain), 0) | {"intercept": level}
        return sites, np.pad(chain.draws.path[0].T, ((1, 0), (0, 0))), chain

    def _step(self, key: Array, chain: Chains | None) -> CutState:
        def as_bytes(leaf: np.ndarray) -> np.ndarray:
            return (
                np.ascontiguousarray(leaf)[..., None].view(np.uint8).reshape(*np.shape(leaf), leaf.itemsize)
            )

        def callback(seed: Array, raw: Chains | None) -> tuple:
            own = raw and jax.tree.map(
                lambda leaf, like: np.array(leaf).view(like.dtype)[..., 0], raw, self.example[2]
            )
            return jax.tree.map(as_bytes, self._advance(np.random.default_rng(np.asarray(seed)), own))

        key, use = jax.random.split(key)
        shapes, seed = jax.tree.map(as_bytes, self.example), jax.random.bits(use, (4,), np.uint32)
        *raw, chain = jax.pure_callback(callback, shapes, seed, chain, vmap_method="sequential")
        sites, path = jax.tree.map(
            lambda leaf, like: jax.lax.bitcast_convert_type(leaf, like.dtype), tuple(raw), self.example[:2]
        )
        return CutState(sites, path, chain, key)
