"""The prior that pools a per-series quantity: overall mean + row effect + column effect + own deviation.

A pooled quantity is ``x[i, j] = m + r[i] + c[j] + e[i, j]``, with independent normal terms. The *spreads* are the
standard deviations of e, r and c, each a floor plus a log-normal excess, and the *effects* are ``m + r[i] + c[j]``.

With the effects integrated out, a table's covariance has four eigenspaces, those of a two-way analysis of
variance. Densities, draws and conditionals are closed forms in them. Tables are (quantity, row, col).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro.distributions import Distribution, constraints

from bayesmf.models.randomness import LogDensity, Randomness, normal_log_density
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.linalg import array_library, by_series


class PooledQuantity(NamedTuple):
    """How a term states the prior of one quantity that each series has."""

    label: str
    centre: float  # the overall mean's prior mean
    sd: float  # and its prior standard deviation
    side_floor: float | None = None  # the smallest spread of row and column effects, if not the usual one


class Pool(NamedTuple):
    """The prior of several quantities, with one entry for each."""

    centre: Float[AnyArray, " quantity"]  # the overall mean's prior mean
    sd: Float[AnyArray, " quantity"]  # and its prior standard deviation
    floor: Float[AnyArray, "quantity 3"]  # the smallest spreads of series, row and column effects
    typical: AnyArray  # the prior median of a spread's excess over the floor


# The prior standard deviation of the log of that excess.
LOG_SPREAD_SD = 1.0
# Of the lattice on which such a log is updated.
WIDEST_STEP = 0.7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pools:
    """A model's pools, by name. Only `stack` and `positions` know their order."""

    by_name: dict[str, Pool]
    names: tuple[str, ...] = field(metadata={"static": True})

    def __getitem__(self, name: str) -> Pool:
        return self.by_name[name]

    def stack(self, arrays: Mapping[str, AnyArray], axis: int = 0) -> AnyArray:
        """One array from those of each pool, joined along their axis of quantities."""
        parts = [arrays[name] for name in self.names]
        return array_library(parts[0]).concatenate(parts, axis)

    def stacked(self) -> Pool:
        """All as one pool."""
        fields = zip(*(self[name] for name in self.names), strict=True)
        return Pool(*(array_library(parts[0]).concatenate(parts) for parts in fields))

    @property
    def positions(self) -> dict[str, slice]:
        """Where each pool lies in what is stacked."""
        ends = np.cumsum([len(self[name].centre) for name in self.names]).tolist()
        return dict(zip(self.names, map(slice, [0, *ends[:-1]], ends), strict=True))


def decompose(tables: Array) -> Array:
    """Interaction, row, column and overall parts, which sum to the tables, along a new first axis."""
    overall = tables.mean((-2, -1), keepdims=True)
    rows, cols = tables.mean(-1, keepdims=True) - overall, tables.mean(-2, keepdims=True) - overall
    return jnp.stack(jnp.broadcast_arrays(tables - rows - cols - overall, rows, cols, overall))


def dimensions(shape: tuple[int, ...]) -> np.ndarray:
    """Of the four parts."""
    rows, cols = shape[-2] - 1, shape[-1] - 1
    return np.array([rows * cols, rows, cols, 1.0])


def variances(pool: Pool, log_spreads: Array, shape: tuple[int, ...]) -> Array:
    """Of the four parts, as (…, quantity, 4). ``log_spreads`` is (…, quantity, 3)."""
    rows, cols = shape[-2:]
    shares = np.array([[1, 1, 1, 1], [0, cols, 0, cols], [0, 0, rows, rows]], dtype=float)
    spreads = pool.floor + jnp.exp(log_spreads)
    return (spreads[..., None] ** 2 * shares).sum(-2) + pool.sd[:, None] ** 2 * np.array(
        [0, 0, 0, rows * cols]
    )


def sums_of_squares(deviations: Array) -> Array:
    """Of the four parts, as (quantity, 4)."""
    return jnp.moveaxis((decompose(deviations) ** 2).sum((-2, -1)), 0, -1)


def log_density(squares: Array, variance: Array, shape: tuple[int, ...]) -> Array:
    return -(squares / variance + dimensions(shape) * jnp.log(2 * jnp.pi * variance)).sum(-1) / 2


def rescale(tables: Array, multipliers: Array) -> Array:
    """Multiply each part by its entry of ``multipliers``, (quantity, 4)."""
    return (decompose(tables) * jnp.moveaxis(multipliers, -1, 0)[..., None, None]).sum(0)


class Pooled(Distribution):
    """Tables under the pooled prior."""

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields: ClassVar = ("centre", "part_variances")

    def __init__(self, centre: Array, part_variances: Array, shape: tuple[int, ...]) -> None:
        self.centre, self.part_variances = centre[:, None, None], part_variances
        super().__init__(event_shape=(len(centre), *shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normals = jax.random.normal(key, (*sample_shape, *self.event_shape))
        roots = jnp.broadcast_to(jnp.sqrt(self.part_variances), (*normals.shape[:-2], 4))
        return self.centre + rescale(normals, roots)

    @jax.jit
    def log_prob(self, value: Array, intermediates: list[Array] | None = None) -> Array:
        squares = sums_of_squares(value - self.centre)
        return log_density(squares, self.part_variances, self.event_shape).sum(-1)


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
    tables: dict[str, Array], spreads: dict[str, Array], pools: Pools, randomness: Randomness
) -> tuple[dict[str, Array], dict[str, Effects]]:
    """The spreads with the effects integrated out, then the effects, for all pools at once.

    Part k of the analysis of variance of ``x - centre`` has dimension ``d[k]``, sum of squares ``S[k]``, and the
    variance ``v[k]`` of `variances`. So ``p(spreads | x) ∝ prior × Π v[k]^(-d[k]/2) exp(-S[k] / 2v[k])``,
    and the three are updated in turn. Then part k of ``effects - centre`` is normal, with mean ``w[k]`` times that
    part of ``x - centre`` and variance ``w[k] v[0]``, where ``w[k] = 1 - v[0] / v[k]``.
    """
    pool = pools.stacked()
    deviations = pools.stack(tables) - pool.centre[:, None, None]
    shape, squares = deviations.shape, sums_of_squares(deviations)
    # About a log spread's posterior sd: its prior's with few series, and falling with the root of their number.
    widths = np.clip(2 / np.sqrt(1 + dimensions(shape)[:3]), 0.02, WIDEST_STEP)
    # Near its floor a spread has its prior's again, however many series there are. So wide steps come first.
    widths = jnp.asarray(widths if randomness.at_mode else np.r_[[WIDEST_STEP] * 3, widths])

    def update_spread(log_spreads: Array, step: Array, randomness: Randomness) -> Array:
        which = step % 3

        def with_value(value: Array) -> Array:
            return jnp.where(jnp.arange(3) == which, value[..., None], log_spreads)

        def density(value: Array) -> Array:
            fit = log_density(squares, variances(pool, with_value(value), shape), shape)
            return fit + normal_log_density(value, jnp.log(pool.typical), LOG_SPREAD_SD)

        return with_value(randomness.update_scalars(density, log_spreads[:, which], widths[step]))

    log_spreads = randomness.loop(update_spread, pools.stack(spreads), len(widths))
    parts = variances(pool, log_spreads, shape)
    own, explained = parts[:, :1], 1 - parts[:, :1] / parts
    mean = rescale(deviations, explained) + pool.centre[:, None, None]
    mean += rescale(randomness.normal(*shape), jnp.sqrt(own * jnp.maximum(explained, 0)))
    sds = (pool.floor + jnp.exp(log_spreads)).T
    levels = pool.sd**2 + (sds[1:] ** 2 / np.array(shape[1:])[:, None])[::-1]
    effects = Effects(mean, sds[0], sds[1:], levels, pool.centre)
    by_name = {name: log_spreads[where] for name, where in pools.positions.items()}
    return by_name, {name: effects.part(where) for name, where in pools.positions.items()}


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
        prior = normal_log_density(candidates, jnp.log(pool.typical), LOG_SPREAD_SD)
        return log_likelihood(stretched(candidates)).sum(1) + prior

    drawn = randomness.update_scalars(log_density, log_spread, min(WIDEST_STEP, 1.5 / np.sqrt(len(mean))))
    return stretched(drawn), drawn
