"""How a conditional distribution becomes a value: Gibbs draws from it, and EM climbs towards its mode.

A sweep reads all its randomness from one vector of standard normals. JAX's generators cost seconds to
compile wherever they are called; this way a sweep contains none.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

# Maps candidates (points, …) to their log densities, entry by entry.
LogDensity = Callable[[Array], Array]

LATTICE_POINTS = 16
_LADDER = 2.0 ** np.arange(5, -10, -1)
_CLIMBING_STEPS = np.concatenate([[0.0], _LADDER, -_LADDER])


class Randomness:
    """Hands out ``normals`` in turn, from the position ``start`` on. With none, every update seeks its mode."""

    def __init__(self, normals: Array | None, start: Array | int = 0) -> None:
        self.normals, self.start, self.used = normals, start, 0

    @property
    def at_mode(self) -> bool:
        return self.normals is None

    def normal(self, *shape: int) -> Array:
        """Standard normals, or zeros at the mode."""
        first, size = self.start + self.used, math.prod(shape)
        self.used += size
        if self.normals is None:
            return jnp.zeros(shape)
        if isinstance(first, int):
            return self.normals[first : first + size].reshape(shape)
        return lax.dynamic_slice(self.normals, [first], [size], allow_negative_indices=False).reshape(shape)

    def uniform(self, *shape: int) -> Array:
        return (1 + erf(self.normal(*shape) / math.sqrt(2))) / 2

    def update_scalars(self, log_density: LogDensity, current: Array, width: Any) -> Array:
        """Update independent scalars of any density. ``width``, about their sd, must not depend on them.

        A lattice of random spacing is laid at a random offset through the current value, and one of its
        points is drawn in proportion to the density. Each point would lay the same lattice as readily, so
        the density is kept exactly; and the draw is nearly independent of the last. This is an ensemble
        update in the sense of Neal (2011, "MCMC using ensembles of states").
        """
        axis = (-1, *[1] * current.ndim)
        if self.at_mode:
            candidates = current + _CLIMBING_STEPS.reshape(axis) * width
            best = jnp.argmax(_finite(log_density(candidates)), axis=0)
            return current + jnp.asarray(_CLIMBING_STEPS)[best] * width
        stretch, place, pick = self.uniform(3, *current.shape)
        offset = jnp.minimum(jnp.floor(place * LATTICE_POINTS), LATTICE_POINTS - 1)
        spacing = width * (0.5 + stretch)
        values = _finite(log_density(current + (np.arange(LATTICE_POINTS).reshape(axis) - offset) * spacing))
        cumulative = jnp.tensordot(np.tri(LATTICE_POINTS), jnp.exp(values - values.max(0)), 1)
        return current + ((cumulative < pick * cumulative[-1]).sum(0) - offset) * spacing

    def loop(self, step: Callable[[Any, Any, "Randomness"], Any], carry: Any, count: int) -> Any:
        """``carry = step(carry, index, randomness)``, ``count`` times, compiled once."""
        if not count:
            return carry
        used_by_step = []

        def body(index: Array, own: tuple[Any, Array]) -> tuple[Any, Array]:
            randomness = Randomness(self.normals, own[1])
            carry = step(own[0], index, randomness)
            used_by_step.append(randomness.used)
            return carry, own[1] + randomness.used

        carry, _ = lax.fori_loop(0, count, body, (carry, jnp.int64(self.start + self.used)))
        self.used += count * used_by_step[0]
        return carry


def normals_needed(update: Callable[..., Any], *arguments: Any) -> int:
    """How many normals ``update(*arguments, randomness)`` uses. It is traced, not run."""
    used = []

    def count(arguments: tuple[Any, ...], plenty: Array) -> None:
        randomness = Randomness(plenty)
        update(*arguments, randomness)
        used.append(randomness.used)

    jax.eval_shape(count, arguments, jax.ShapeDtypeStruct((2**31 - 1,), jnp.float64))
    return used[0]


def normal_log_density(value: Array, mean: Any, sd: Any) -> Array:
    """Up to a constant."""
    return -(((value - mean) / sd) ** 2) / 2


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -jnp.inf, values)
