"""The prior of the state's path: a vector autoregression that is zero before the sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bayesmf.statespace.banded import Band, Path
from bayesmf.statespace.lags import lagged, shift, widen


class Dynamics(NamedTuple):
    """``Σ_l taps[l] s[t - l]`` has independent entries with precisions ``weights[t]``.

    ``taps[0]`` is lower triangular: it whitens the innovations.
    """

    taps: Float[Array, "width state state"]
    weights: Float[Array, "time state"]


def whiten(dynamics: Dynamics, path: Path) -> Path:
    """The standard normals that generate a path."""
    history = lagged(path, len(dynamics.taps) - 1)
    return jnp.einsum("lab,ltb->ta", dynamics.taps, history) * jnp.sqrt(dynamics.weights)


def generate(dynamics: Dynamics, normals: Path) -> Path:
    """The inverse of ``whiten``."""
    inverse = jnp.linalg.inv(dynamics.taps[0])

    def step(history: Array, shock: Array) -> tuple[Array, Array]:
        state = inverse @ (shock - jnp.einsum("lab,lb->a", dynamics.taps[1:], history))
        return jnp.concatenate([state[None], history])[:-1], state

    return lax.scan(step, jnp.zeros(dynamics.taps[1:].shape[:2]), normals / jnp.sqrt(dynamics.weights))[1]


def prior_band(dynamics: Dynamics) -> Band:
    """The path's prior precision."""
    polynomial, weights = dynamics
    width = len(polynomial)
    ahead = shift(weights, -np.arange(width))
    farther = widen(polynomial, 2 * width)[np.arange(width)[:, None] + np.arange(width)]
    band = jnp.einsum("jtk,djkab->dtab", ahead, polynomial[:, :, :, None] * farther[:, :, :, None, :])
    return band * (np.arange(len(weights)) >= np.arange(width)[:, None])[..., None, None]


def prior_log_determinant(dynamics: Dynamics) -> Float[Array, ""]:
    periods = len(dynamics.weights)
    return 2 * periods * jnp.log(jnp.diagonal(dynamics.taps[0])).sum() + jnp.log(dynamics.weights).sum()
