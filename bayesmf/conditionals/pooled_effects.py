"""Conditionals of the pooled priors: their spreads, and their row and column effects.

A pooled quantity is ``x[i, j] = m + r[i] + c[j] + e[i, j]``, with independent normal terms and ``m ~ N(centre, sd²)``.
The spreads are the standard deviations of e, r and c, each a floor plus a log-normal excess. The effects are
``m + r[i] + c[j]``.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.conditionals.randomness import LogDensity, Randomness, normal_log_density
from bayesmf.core import pooling
from bayesmf.core.parameters import Parameters, by_series
from bayesmf.core.pooling import Pool, Pools


class Effects(NamedTuple):
    """Given the effects, the series' pooled quantities are independent normals."""

    mean: Array  # (quantity, p1, p2)
    sd: Array  # (quantity,)
    # Given the rest, each row's effects (quantity, p1) are independent normals too, and so each column's.
    side_sds: Array  # (2, quantity)
    level_variances: Array  # (2, quantity): of what all rows, or all columns, share
    centre: Array  # (quantity,)

    def offsets(self, axis: int, randomness: Randomness) -> Array:
        """The effects of the rows (axis 0) or the columns, after a draw of the level that they share.

        Each of the n rows' mean effects is that level plus its own ``r[i]``. So the level is
        ``N(w × their mean, w v)``, where ``v = spread² / n`` and ``w = level variance / (level variance + v)``.
        """
        means = self.mean.mean(2 - axis) - self.centre[:, None]
        own = self.side_sds[axis] ** 2 / means.shape[1]
        share = self.level_variances[axis] / (self.level_variances[axis] + own)
        return (
            means - (share * means.mean(1) + jnp.sqrt(share * own) * randomness.normal(len(means)))[:, None]
        )

    def part(self, which: slice | Array) -> "Effects":
        mean, sd, side_sds, level_variances, centre = self
        return Effects(mean[which], sd[which], side_sds[:, which], level_variances[:, which], centre[which])


def update_pools(
    parameters: Parameters, pools: Pools, randomness: Randomness
) -> tuple[Parameters, dict[str, Effects]]:
    """The spreads with the effects integrated out, then the effects, for all pools at once.

    Part k of the analysis of variance of ``x - centre`` has dimension ``d[k]``, sum of squares ``S[k]``, and the
    variance ``v[k]`` of `pooling.variances`. So ``p(spreads | x) ∝ prior × Π v[k]^(-d[k]/2) exp(-S[k] / 2v[k])``,
    and the three are updated in turn. Then part k of ``effects - centre`` is normal, with mean ``w[k]`` times that
    part of ``x - centre`` and variance ``w[k] v[0]``, where ``w[k] = 1 - v[0] / v[k]``.
    """
    pool = pools.stacked()
    deviations = pools.stack(parameters.pooled) - pool.centre[:, None, None]
    shape, squares = deviations.shape, pooling.sums_of_squares(deviations)
    # About a log spread's posterior sd: its prior's with few series, and falling with the root of their number.
    widths = jnp.clip(2 / jnp.sqrt(1 + pooling.dimensions(shape)[:3]), 0.02, 0.7)

    def update_spread(log_spreads: Array, which: Array, randomness: Randomness) -> Array:
        def with_value(value: Array) -> Array:
            return jnp.where(jnp.arange(3) == which, value[..., None], log_spreads)

        def log_density(value: Array) -> Array:
            fit = pooling.log_density(squares, pooling.variances(pool, with_value(value), shape), shape)
            return fit + normal_log_density(value, jnp.log(pool.typical), pooling.LOG_SPREAD_SD)

        return with_value(randomness.update_scalars(log_density, log_spreads[:, which], widths[which]))

    log_spreads = randomness.loop(update_spread, pools.stack(parameters.log_spreads), 3)
    variances = pooling.variances(pool, log_spreads, shape)
    own, explained = variances[:, :1], 1 - variances[:, :1] / variances
    mean = pooling.rescale(deviations, explained) + pool.centre[:, None, None]
    mean += pooling.rescale(randomness.normal(*shape), jnp.sqrt(own * jnp.maximum(explained, 0)))
    spreads = (pool.floor + jnp.exp(log_spreads)).T
    levels = pool.sd**2 + (spreads[1:] ** 2 / np.array(shape[1:])[:, None])[::-1]
    effects = Effects(mean, spreads[0], spreads[1:], levels, pool.centre)
    by_name = {name: log_spreads[where] for name, where in pools.positions.items()}
    return parameters._replace(log_spreads=by_name), {
        name: effects.part(where) for name, where in pools.positions.items()
    }


def shift_side(
    values: Array, effects: Effects, axis: int, log_likelihood: LogDensity, randomness: Randomness
) -> tuple[Array, Effects]:
    """Move each row's (axis 0) or column's effect together with its series.

    Near a unit root the likelihood is flat, and series and effects would hold each other in place. The move δ
    of row i has the density ``N(r[i] + δ; 0, spread²) × Π_j likelihood(x[i, j] + δ)``, as e stays the same.
    """
    table, offsets, sd = effects.mean.shape[1:], effects.offsets(axis, randomness)[0], effects.side_sds[axis]

    def spread(moves: Array) -> Array:
        return by_series(jnp.broadcast_to(jnp.expand_dims(moves, -1 - axis), (*moves.shape[:-1], *table)))

    def log_density(moves: Array) -> Array:
        fit = log_likelihood(values + spread(moves)).reshape(-1, *table).sum(2 - axis)
        return fit + normal_log_density(moves, -offsets, sd)

    width = jnp.minimum(sd, 0.5 / np.sqrt(table[1 - axis]))
    moves = spread(randomness.update_scalars(log_density, jnp.zeros(table[axis]), width))
    return values + moves, effects._replace(mean=effects.mean + moves.reshape(table))


def stretch(
    values: Array,
    effects: Effects,
    log_spread: Array,
    pool: Pool,
    log_likelihood: LogDensity,
    randomness: Randomness,
) -> tuple[Array, Array]:
    """Draw one quantity's spread of series, stretching the series' deviations with it, for the same reason.

    With ``e / spread`` held fixed, the density is ``prior × Π likelihood(effects + spread × (e / spread))``.
    Beside `update_pools`, this interweaves the centred and non-centred forms (Yu and Meng 2011).
    """
    mean = by_series(effects.mean[0])

    def stretched(log_spread: Array) -> Array:
        return mean + (values - mean) * (pool.floor[0] + jnp.exp(log_spread[..., None])) / effects.sd

    def log_density(candidates: Array) -> Array:
        prior = normal_log_density(candidates, jnp.log(pool.typical), pooling.LOG_SPREAD_SD)
        return log_likelihood(stretched(candidates)).sum(1) + prior

    drawn = randomness.update_scalars(log_density, log_spread, min(0.7, 1.5 / np.sqrt(len(mean))))
    return stretched(drawn), drawn
