"""The model and the Gibbs sampler, for NumPyro's own machinery."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from bayesmf.inference import gibbs
from bayesmf.inference.start import Start
from bayesmf.models.density import from_sites, joint_model, to_sites
from bayesmf.models.distribution import require_float64


class NumPyroModel:
    """A plain NumPyro model of one panel. Call it with no argument, or with ``observed=False`` to draw ``y``.

    ``init_values`` holds EM's estimate of every site, for ``numpyro.infer.init_to_value``. Sites and ``y``
    are in scaled units.
    """

    def __init__(self, start: Start) -> None:
        self._start = start
        with jax.enable_x64(True):
            sites = jax.jit(to_sites)(start.state.parameters, start.problem)
        self.init_values: dict[str, np.ndarray] = jax.device_get(sites)

    def __call__(self, observed: bool = True) -> None:
        joint_model(self._start.problem, observed)


class GibbsState(NamedTuple):
    z: dict[str, Array]
    path: Array
    rng_key: Array


class Gibbs(MCMCKernel):
    """The blocked Gibbs sampler as a kernel: ``MCMC(Gibbs(model.numpyro_model(y)), …)``.

    Its conditionals are those of that model alone, so it cannot run a model that handlers have changed.
    ``extra_fields=("path",)`` collects the states.
    """

    def __init__(self, model: NumPyroModel) -> None:
        if not isinstance(model, NumPyroModel):
            raise TypeError(
                "Gibbs samples only what MatrixFactorModel.numpyro_model(y) returns. Use NUTS for other models."
            )
        self._model, self._data = model, gibbs.prepare(model._start.problem)

    @property
    def model(self) -> NumPyroModel:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        require_float64()
        self._normals = gibbs.normals_needed(self._model._start.state, self._data)

        def one(key: Array, sites: dict[str, Array] | None) -> GibbsState:
            values = self._model.init_values | (sites or {})
            return GibbsState(jax.device_put(values), jax.device_put(self._model._start.state.path), key)

        return (jax.vmap(one) if _is_batch(rng_key) else one)(rng_key, init_params)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        def one(state: GibbsState) -> GibbsState:
            problem, (key, use) = self._data.problem, jax.random.split(state.rng_key)
            current = gibbs.State(from_sites(state.z, problem), state.path)
            parameters, path = gibbs.step(
                current, jax.device_put(self._data), jax.random.normal(use, (self._normals,))
            )
            return GibbsState(to_sites(parameters, problem), path, key)

        return (jax.vmap(one) if _is_batch(state.rng_key) else one)(state)


def _is_batch(key: Array) -> bool:
    return jax.random.key_data(key).ndim > 1
