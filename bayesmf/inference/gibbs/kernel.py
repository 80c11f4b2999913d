"""The Gibbs sampler as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from bayesmf.conditionals.randomness import Randomness, normals_needed
from bayesmf.core.multipliers import Scale
from bayesmf.core.parameters import State
from bayesmf.inference.gibbs import sweep
from bayesmf.inference.gibbs.cut_kernel import CutKernel
from bayesmf.inference.numpyro_model import InnovationsModel, NumPyroModel
from bayesmf.models.density import from_sites, to_sites
from bayesmf.models.distribution import require_float64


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
        of the cut posterior if the model has factors in the innovations or correlated noise. The sampler's updates are
        those of that model alone, so it cannot run one that handlers have changed. Use NUTS for those.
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
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """Return the first state, at the model's ``init_values`` or at ``init_params``. ``MCMC`` calls this."""
        require_float64()
        if self._cut:
            return (jax.vmap(self._cut.init) if _is_batch(rng_key) else self._cut.init)(rng_key)
        self._normals = normals_needed(sweep.both_stages, self._model._start.state, self._data)

        def one(key: Array, sites: dict[str, Array] | None) -> GibbsState:
            (_, path), problem = self._model._start
            own = from_sites(jax.device_put(self._model.init_values | (sites or {})), problem)
            return GibbsState(to_sites(own, problem), jax.device_put(path), own.scales, key)

        return (jax.vmap(one) if _is_batch(rng_key) else one)(rng_key, init_params)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        """Return the state after one more sweep over all unknowns. ``MCMC`` calls this."""

        def one(state: GibbsState) -> GibbsState:
            problem, (key, use) = self._data.problem, jax.random.split(state.rng_key)
            current = State(from_sites(state.z, problem)._replace(scales=state.scales), state.path)
            randomness = Randomness(jax.random.normal(use, (self._normals,)))
            parameters, path = sweep.both_stages(current, jax.device_put(self._data), randomness)
            return GibbsState(to_sites(parameters, problem), path, parameters.scales, key)

        step: Any = self._cut.sample if self._cut else one
        return (jax.vmap(step) if _is_batch(state.rng_key) else step)(state)


def _is_batch(key: Array) -> bool:
    return jax.random.key_data(key).ndim > 1
