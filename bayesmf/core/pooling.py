"""The prior that pools a per-series quantity: overall mean + row effect + column effect + own deviation.

With the effects integrated out, a table's covariance has four eigenspaces, those of a two-way analysis of
variance. Densities, draws and conditionals are closed forms in them. Tables are (quantity, row, col).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from bayesmf.core.parameters import array_library


class PooledQuantity(NamedTuple):
    """How a term states the prior of one quantity that each series has."""

    label: str
    centre: float  # the overall mean's prior mean
    sd: float  # and its prior standard deviation
    side_floor: float | None = None  # the smallest spread of row and column effects, if not the usual one


class Pool(NamedTuple):
    """The prior of several quantities, with one entry for each."""

    centre: Any  # the overall mean's prior mean
    sd: Any  # and its prior standard deviation
    floor: Any  # (quantity, 3): the smallest spreads of series, row and column effects
    typical: Any  # the prior median of a spread's excess over the floor


# The prior standard deviation of the log of that excess.
LOG_SPREAD_SD = 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pools:
    """A model's pools, by name. Only `stack` and `positions` know their order."""

    by_name: dict[str, Pool]
    names: tuple[str, ...] = field(metadata={"static": True})

    def __getitem__(self, name: str) -> Pool:
        return self.by_name[name]

    def only(self, names: tuple[str, ...]) -> "Pools":
        return Pools({name: self[name] for name in names}, names)

    def stack(self, arrays: Mapping[str, Any], axis: int = 0) -> Any:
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

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        normals = jax.random.normal(key, (*sample_shape, *self.event_shape))
        roots = jnp.broadcast_to(jnp.sqrt(self.part_variances), (*normals.shape[:-2], 4))
        return self.centre + rescale(normals, roots)

    @jax.jit
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        squares = sums_of_squares(value - self.centre)
        return log_density(squares, self.part_variances, self.event_shape).sum(-1)
