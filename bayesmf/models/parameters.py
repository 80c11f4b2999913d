"""The parameters, in scaled units, and the state-space system that they define.

The state lists the blocks in alphabetical order, each matrix row by row; series are listed row by row too.
Results hold the same structures with one more leading axis, of draws.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from bayesmf.statespace import Dynamics, NoiseFilter, Pattern, noise_filter
from bayesmf.statespace.lags import shift, widen

# Without a floor, a series that copies others has an unbounded likelihood. Typical changes are 1.
NOISE_FLOOR = 1e-4
# Student errors also collapse on a series that is exact most of the time, as an interpolated one is.
STUDENT_NOISE_FLOOR = 1e-2
LARGEST_PACF = 1 - 1e-9
# The first values of an autoregressive block have this many times its innovations' variance.
START_VARIANCE = 10.0
SMALLEST_DF = 4.0


class Side(NamedTuple):
    """The rows' or the columns' half of a block."""

    loadings: Any  # (p, k): R or C
    transition: Any  # (lags, k, k): A or B
    whitener: Any  # (k, k), lower triangular: the innovations' covariance is the inverse of W'W


class BlockParameters(NamedTuple):
    """Trends, factors or shocks. The row whitener has determinant 1."""

    row: Side
    col: Side

    @property
    def ranks(self) -> tuple[int, int]:
        return self.row.loadings.shape[-1], self.col.loadings.shape[-1]

    @property
    def lags(self) -> int:
        return self.row.transition.shape[-3]


Blocks = dict[str, BlockParameters]


class Tails(NamedTuple):
    """Student errors: each noise innovation's precision is multiplied by a Gamma(df/2, df/2) weight."""

    log_excess_df: Any
    weights: Any  # (time, series)

    @property
    def df(self) -> Any:
        return SMALLEST_DF + _library(self.log_excess_df).exp(self.log_excess_df)


class Volatility(NamedTuple):
    """Every innovation's standard deviation is multiplied by ``exp(path[t])``, a stationary AR(1)."""

    path: Any
    atanh_persistence: Any
    log_scale: Any


class Parameters(NamedTuple):
    blocks: Blocks
    coefficients: Any  # (regressors, p1, p2), the intercept first
    log_noise_scale: Any  # (p1, p2)
    atanh_pacf: Any  # (noise lags, p1, p2)
    log_spreads: Any  # (pooled quantities, 3): of series, row and column effects, above their floor
    tails: Tails | None = None
    volatility: Volatility | None = None

    def noise_scale(self, log_scale: Any = None) -> Any:
        """The scale of the noise's innovations, or what it would be at other values of its log."""
        log_scale = self.log_noise_scale if log_scale is None else log_scale
        floor = NOISE_FLOOR if self.tails is None else STUDENT_NOISE_FLOOR
        return (floor**2 + _library(log_scale).exp(2 * log_scale)) ** 0.5

    @property
    def pooled(self) -> Array:
        """The per-series quantities that share a prior across rows and columns."""
        return jnp.concatenate([self.coefficients[1:], self.log_noise_scale[None], self.atanh_pacf])


def _library(values: Any) -> Any:
    """Results stay in NumPy: outside the engines' 64-bit scope, JAX would round them."""
    return jnp if isinstance(values, Array) else np


def pacf_of(atanh_pacf: Any) -> Any:
    return LARGEST_PACF * _library(atanh_pacf).tanh(atanh_pacf)


def by_series(table: Any) -> Any:
    """Merge the last two axes, rows and columns, into one."""
    return table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])


def state_slices(blocks: Blocks) -> dict[str, slice]:
    slices, start = {}, 0
    for name in sorted(blocks):
        size = blocks[name].ranks[0] * blocks[name].ranks[1]
        slices[name], start = slice(start, start + size), start + size
    return slices


def state_size(blocks: Blocks) -> int:
    return sum(block.ranks[0] * block.ranks[1] for block in blocks.values())


def kron(row: Any, col: Any) -> Any:
    """The Kronecker product over the last two axes, for NumPy and JAX alike."""
    product = row[..., :, None, :, None] * col[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], row.shape[-2] * col.shape[-2], row.shape[-1] * col.shape[-1])


def design_of(blocks: Blocks, series: int) -> Array:
    """Each series' loadings on the state."""
    parts = [kron(block.row.loadings, block.col.loadings) for _, block in sorted(blocks.items())]
    return jnp.concatenate([jnp.zeros((series, 0)), *parts], axis=1)


def period_weights(lags: int, periods: int, volatility: Array | None) -> Array:
    """The relative precision of a block's innovations in each period."""
    weights = jnp.where(jnp.arange(periods) < lags, 1 / START_VARIANCE, 1.0)
    return weights if volatility is None else weights * jnp.exp(-2 * volatility)


def dynamics_of(blocks: Blocks, periods: int, volatility: Array | None = None) -> Dynamics:
    """A trend's increments follow the law that a stationary block's values do."""
    if not blocks:
        return Dynamics(jnp.zeros((1, 0, 0)), jnp.zeros((periods, 0)))
    width = 1 + max(block.lags + (name == "trends") for name, block in blocks.items())
    taps, weights = [], []
    for name, block in sorted(blocks.items()):
        whitener = kron(block.row.whitener, block.col.whitener)
        earlier = -whitener @ kron(block.row.transition, block.col.transition)
        own = widen(jnp.concatenate([whitener[None], earlier]), width)
        taps.append(own - shift(own, 1) if name == "trends" else own)
        weights.append(jnp.tile(period_weights(block.lags, periods, volatility)[:, None], len(whitener)))
    stacked = jnp.stack([block_diag(*(own[lag] for own in taps)) for lag in range(width)])
    return Dynamics(stacked, jnp.concatenate(weights, axis=1))


def volatility_path(parameters: Parameters) -> Array | None:
    return None if parameters.volatility is None else parameters.volatility.path


def cell_weights(weights: Array | None, volatility: Array | None) -> Array | float:
    """What Student errors and volatility multiply the noise innovations' precision by."""
    product = 1.0 if weights is None else weights
    return product if volatility is None else product * jnp.exp(-2 * volatility)[:, None]


def noise_weights(parameters: Parameters) -> Array | float:
    return cell_weights(parameters.tails and parameters.tails.weights, volatility_path(parameters))


def noise_of(parameters: Parameters, pattern: Pattern) -> NoiseFilter:
    pacf, scale = pacf_of(parameters.atanh_pacf), parameters.noise_scale()
    return noise_filter(by_series(pacf), by_series(scale), pattern, noise_weights(parameters))


def spectral_radius(row_transition: Any, col_transition: Any) -> Any:
    """The largest root of a matrix autoregression: it is stable below 1."""
    coefficients = kron(row_transition, col_transition)
    (lags, size, _), library = coefficients.shape, _library(coefficients)
    top = coefficients.swapaxes(0, 1).reshape(size, lags * size)
    companion = library.concatenate([top, np.eye((lags - 1) * size, lags * size)])
    return abs(companion if companion.size == 1 else library.linalg.eigvals(companion)).max()
