"""How a conditional distribution becomes a value: Gibbs draws from it, and EM takes its mode.

A sweep reads all its randomness from one vector of standard normals. JAX's generators cost seconds to
compile wherever they are called; this way a sweep contains none.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

# Maps candidates (points, …) to their log densities, entry by entry.
LogDensity = Callable[[Array], Array]

LATTICE_POINTS = 16
_LADDER = 2.0 ** np.arange(5, -10, -1)
_CLIMBING_STEPS = np.concatenate([[0.0], _LADDER, -_LADDER])


class Chooser:
    """Draws if it has normals, and maximises if it has none."""

    def __init__(self, normals: Array | None) -> None:
        self.normals, self.used = normals, 0

    def normal(self, *shape: int) -> Array:
        """Standard normals, or zeros at the mode."""
        start, self.used = self.used, self.used + math.prod(shape)
        return jnp.zeros(shape) if self.normals is None else self.normals[start : self.used].reshape(shape)

    def uniform(self, *shape: int) -> Array:
        return (1 + erf(self.normal(*shape) / math.sqrt(2))) / 2

    def scalars(self, log_density: LogDensity, current: Array, width: Any) -> Array:
        """Update independent scalars of any density. ``width``, about their sd, must not depend on them.

        A lattice of random spacing is laid at a random offset through the current value, and one of its
        points is drawn in proportion to the density. Each point would lay the same lattice as readily, so
        the density is kept exactly; and the draw is nearly independent of the last.
        """
        axis = (-1, *[1] * current.ndim)
        if self.normals is None:
            candidates = current + _CLIMBING_STEPS.reshape(axis) * width
            best = jnp.argmax(_finite(log_density(candidates)), axis=0)
            return current + jnp.asarray(_CLIMBING_STEPS)[best] * width
        stretch, place, pick = self.uniform(3, *current.shape)
        offset, spacing = (
            jnp.minimum(jnp.floor(place * LATTICE_POINTS), LATTICE_POINTS - 1),
            width * (0.5 + stretch),
        )
        values = _finite(log_density(current + (np.arange(LATTICE_POINTS).reshape(axis) - offset) * spacing))
        cumulative = jnp.tensordot(np.tri(LATTICE_POINTS), jnp.exp(values - values.max(0)), 1)
        return current + ((cumulative < pick * cumulative[-1]).sum(0) - offset) * spacing

    def loop(self, step: Callable[[Any, Any, "Chooser"], Any], carry: Any, count: int, each: int) -> Any:
        """``carry = step(carry, index, chooser)``, ``count`` times, compiled once. A step uses ``each`` normals."""
        if not count:
            return carry
        normals = self.normal(count, each)

        def body(index: Array, carry: Any) -> Any:
            return step(carry, index, Chooser(None if self.normals is None else normals[index]))

        return lax.fori_loop(0, count, body, carry)


def normal_log_density(value: Array, mean: Any, sd: Any) -> Array:
    """Up to a constant."""
    return -(((value - mean) / sd) ** 2) / 2


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -jnp.inf, values)
