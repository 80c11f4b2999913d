"""One-step-ahead predictive densities, from a Kalman filter on the state and its recent past."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bayesmf.statespace.dynamics import Dynamics
from bayesmf.statespace.lags import widen
from bayesmf.statespace.noise import Cells, NoiseFilter, innovations


def predictive_log_densities(
    design: Float[Array, "series state"], dynamics: Dynamics, noise: NoiseFilter, residuals: Cells
) -> Float[Array, " time"]:
    """``log p(r[t] | r[:t])`` for each period. ``noise`` must be `observed_filter`'s."""
    seen, errors = noise.weights > 0, innovations(noise, residuals)
    constants = jnp.log(jnp.where(seen, noise.weights / (2 * jnp.pi), 1.0)).sum(1)
    states, width = design.shape[1], max(len(noise.taps), len(dynamics.taps) - 1)
    if not states:
        return (constants - (noise.weights * errors**2).sum(1)) / 2
    size, inverse = width * states, jnp.linalg.inv(dynamics.taps[0])
    top = jnp.hstack(widen(-inverse @ dynamics.taps[1:], width))

    def advance(x: Array) -> Array:
        return jnp.concatenate([top @ x, x[:-states]])

    def step(belief: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        taps, weights, error, state_weights = period
        mean, cov = advance(belief[0]), advance(advance(belief[1]).T)
        cov = cov.at[:states, :states].add(inverse / state_weights @ inverse.T)
        loadings = (taps.T[:, :, None] * design[:, None, :]).reshape(len(design), size)
        surprise = error - loadings @ mean
        score = (weights * surprise) @ loadings
        inflation = jnp.eye(size) + cov @ (loadings.T * weights) @ loadings
        cov = jnp.linalg.solve(inflation, cov)
        cov = (cov + cov.T) / 2
        squares = (weights * surprise**2).sum() - score @ cov @ score
        return (mean + cov @ score, cov), squares + jnp.linalg.slogdet(inflation)[1]

    periods = widen(noise.taps, width).swapaxes(0, 1), noise.weights, errors, dynamics.weights
    return (constants - lax.scan(step, (jnp.zeros(size), jnp.zeros((size, size))), periods)[1]) / 2
