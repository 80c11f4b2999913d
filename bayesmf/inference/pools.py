"""Conditionals of the pooled priors: their spreads, and their row and column effects."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesmf.inference.choosers import Chooser, normal_log_density
from bayesmf.models import pooling
from bayesmf.models.parameters import Parameters
from bayesmf.models.pooling import Pool


class Effects(NamedTuple):
    """Given the effects, the series' pooled quantities are independent normals."""

    mean: Array  # (quantity, p1, p2)
    sd: Array  # (quantity,)


def update_pools(parameters: Parameters, pool: Pool, chooser: Chooser) -> tuple[Parameters, Effects]:
    """The spreads with the effects integrated out, then the effects."""
    deviations = parameters.pooled - pool.centre[:, None, None]
    shape, squares = deviations.shape, pooling.sums_of_squares(deviations)
    # With few series the prior decides a spread's width; with many, the data can halve it at best.
    widths = jnp.clip(2 / jnp.sqrt(1 + pooling.dimensions(shape)[:3]), 0.02, 0.7)

    def update_spread(log_spreads: Array, which: Array, chooser: Chooser) -> Array:
        def with_value(value: Array) -> Array:
            return jnp.where(jnp.arange(3) == which, value[..., None], log_spreads)

        def log_density(value: Array) -> Array:
            fit = pooling.log_density(squares, pooling.variances(pool, with_value(value), shape), shape)
            return fit + normal_log_density(value, jnp.log(pool.typical), pooling.LOG_SPREAD_SD)

        return with_value(chooser.scalars(log_density, log_spreads[:, which], widths[which]))

    log_spreads = chooser.loop(update_spread, parameters.log_spreads, 3, 3 * len(deviations))
    variances = pooling.variances(pool, log_spreads, shape)
    own, explained = variances[:, :1], 1 - variances[:, :1] / variances
    mean = pooling.rescale(deviations, explained) + pool.centre[:, None, None]
    mean += pooling.rescale(chooser.normal(*shape), jnp.sqrt(own * jnp.maximum(explained, 0)))
    return parameters._replace(log_spreads=log_spreads), Effects(mean, jnp.sqrt(own[:, 0]))
