"""The density of a panel in the levels, given the parameters. In JAX."""

from functools import reduce
from operator import add, mul

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from bayesmf.models.parameters import Blocks, Parameters, State, is_integrated, pacf_of
from bayesmf.models.problem import Problem
from bayesmf.statespace import Dynamics, NoiseFilter, Pattern, noise_filter
from bayesmf.statespace.lags import shift, widen
from bayesmf.statespace.linalg import by_series, kron
from bayesmf.statespace.spans import Spans, standardised

# The first values of an autoregressive block have this many times its innovations' variance.
START_VARIANCE = 10.0


def design_of(blocks: Blocks, series: int) -> Array:
    """Each series' loadings on the state."""
    parts = [kron(block.row.loadings, block.col.loadings) for _, block in sorted(blocks.items())]
    return jnp.concatenate([jnp.zeros((series, 0)), *parts], axis=1)


def period_weights(lags: int, periods: int, log_scale: Array | None) -> Array:
    """The relative precision of a block's innovations in each period."""
    weights = jnp.where(jnp.arange(periods) < lags, 1 / START_VARIANCE, 1.0)
    return weights if log_scale is None else weights * jnp.exp(-2 * log_scale)


def dynamics_of(blocks: Blocks, periods: int, log_scale: Array | None = None) -> Dynamics:
    """A trend's increments follow the law that a stationary block's values do."""
    if not blocks:
        return Dynamics(jnp.zeros((1, 0, 0)), jnp.zeros((periods, 0)))
    width = 1 + max(block.lags + is_integrated(name) for name, block in blocks.items())
    polynomial, weights = [], []
    for name, block in sorted(blocks.items()):
        whitener = kron(block.row.whitener, block.col.whitener)
        earlier = -whitener @ kron(block.row.transition, block.col.transition)
        own = widen(jnp.concatenate([whitener[None], earlier]), width)
        polynomial.append(own - shift(own, 1) if is_integrated(name) else own)
        weights.append(jnp.tile(period_weights(block.lags, periods, log_scale)[:, None], len(whitener)))
    stacked = jnp.stack([block_diag(*(own[lag] for own in polynomial)) for lag in range(width)])
    return Dynamics(stacked, jnp.concatenate(weights, axis=1))


def log_period_scale(parameters: Parameters) -> Array | None:
    """The log of what the scale terms multiply every innovation's standard deviation by, in each period."""
    logs = [own for scale in parameters.scales if (own := scale.log_period_scale) is not None]
    return reduce(add, logs) if logs else None


def cell_weights(parameters: Parameters) -> Array | None:
    """What the scale terms multiply the precision of single cells' noise innovations by."""
    weights = [own for scale in parameters.scales if (own := scale.cell_weights) is not None]
    return reduce(mul, weights) if weights else None


def combined_weights(weights: Array | None, log_scale: Array | None) -> Array | float:
    """What both together multiply the noise innovations' precision by."""
    product = 1.0 if weights is None else weights
    return product if log_scale is None else product * jnp.exp(-2 * log_scale)[:, None]


def noise_weights(parameters: Parameters) -> Array | float:
    return combined_weights(cell_weights(parameters), log_period_scale(parameters))


def noise_law(parameters: Parameters, pattern: Pattern) -> tuple[Array, Array, Pattern, Array | float]:
    """The first arguments of the functions that filter the noise."""
    pacf, scale = pacf_of(parameters.atanh_pacf), parameters.noise_scale()
    return by_series(pacf), by_series(scale), pattern, noise_weights(parameters)


def noise_of(parameters: Parameters, pattern: Pattern) -> NoiseFilter:
    return noise_filter(*noise_law(parameters, pattern))


def spans_of(parameters: Parameters, pattern: Pattern) -> Spans:
    return Spans.of(pattern, noise_weights(parameters), len(parameters.atanh_pacf))


def standardised_innovations(parameters: Parameters, pattern: Pattern, errors: Array) -> Array:
    """Of the noise, (time, series), and zero outside the spans."""
    return standardised(*noise_law(parameters, pattern), errors)


def fitted_values(state: State, problem: Problem) -> Array:
    loadings = design_of(state.parameters.blocks, problem.y.shape[1])
    weights = jnp.concatenate([by_series(state.parameters.coefficients), loadings.T])
    return jnp.hstack([problem.regressors, state.path]) @ weights
