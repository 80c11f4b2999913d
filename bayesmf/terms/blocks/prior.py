"""The prior of a block's coordinates."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from bayesmf.core.anchor import Directions
from bayesmf.core.parameters import spectral_radius
from bayesmf.core.priors import RELATIVE_SCALE_SD
from bayesmf.core.problem import Hyperparameters
from bayesmf.terms.base import normal_site
from bayesmf.terms.blocks.coordinates import transitions_from_site

# Of the coefficients in the regression of each innovation on those before it.
MIXING_SD = 1.0


def block_priors(prior: Hyperparameters, directions: Directions) -> dict[str, dist.Distribution]:
    laws = {
        "transitions": StableTransitions(
            directions.transition, directions.col.shape[1], prior.transition_sds(len(directions.transition))
        ),
        "log_scale": normal_site(prior.log_innovation_scale, prior.innovation_log_sd),
    }
    for label, (size, rank) in (("row", directions.row.shape), ("col", directions.col.shape)):
        laws[f"{label}_loadings"] = normal_site(0.0, prior.loading_sd, size - rank, rank)
        laws[f"{label}_scales"] = normal_site(0.0, RELATIVE_SCALE_SD, rank - 1)
        laws[f"{label}_mixing"] = normal_site(0.0, MIXING_SD, rank * (rank - 1) // 2)
    return laws


class StableTransitions(dist.Distribution):
    """Normal coordinates of A and B, cut to the stable region. The density omits the cut's constant."""

    support = dist.constraints.independent(dist.constraints.real, 2)
    pytree_data_fields: ClassVar = ("anchors", "sd")
    pytree_aux_fields: ClassVar = ("col_rank",)

    def __init__(self, anchors: Array, col_rank: int, sd: Array) -> None:
        self.anchors, self.col_rank, self.sd = anchors, col_rank, sd
        lags, row_rank, _ = anchors.shape
        super().__init__(event_shape=(lags, row_rank**2 - 1 + col_rank**2))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            key, use = jax.random.split(carry[0])
            return key, self.sd * jax.random.normal(use, self.event_shape)

        def one(key: Array) -> Array:
            return lax.while_loop(lambda carry: ~self._stable(carry[1]), propose, propose((key, key)))[1]

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return lax.map(one, keys).reshape(*sample_shape, *self.event_shape)

    @jax.jit
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        stable = jnp.vectorize(self._stable, signature="(l,k)->()")(value)
        return jnp.where(stable, normal_site(0.0, self.sd, *self.event_shape).log_prob(value), -jnp.inf)

    def _stable(self, value: Array) -> Array:
        return (
            spectral_radius(*transitions_from_site(lax.stop_gradient(value), self.anchors, self.col_rank)) < 1
        )
