"""The sweep of the cut posterior, which is NumPy's, as the steps of a NumPyro kernel."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bayesmf.inference.cut.sweep import Chains, Sweep
from bayesmf.inference.joint_nuts import sites_of
from bayesmf.models.joint import JointModel
from bayesmf.runtime.batches import take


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
        chain = sweep.relate(rng, sweep.refresh(rng, chain or sweep.start(rng, 1)))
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
