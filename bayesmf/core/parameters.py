"""The parameters and the path, in scaled units.

The state lists the blocks in alphabetical order, each matrix row by row; series are listed row by row too.
Draws are the same structures with one more leading axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.core.multipliers import NOISE_FLOOR, Scale

LARGEST_PACF = 1 - 1e-9

# The pools that every model has. Each name is also that of a NumPyro site.
SLOPES, NOISE_SCALE, NOISE_PACF = "slopes", "log_noise_scale", "atanh_noise_pacf"

OwnScale = TypeVar("OwnScale", bound=Scale)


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


class Parameters(NamedTuple):
    blocks: Blocks
    coefficients: Any  # (regressors, p1, p2): the intercept, then the slopes
    log_noise_scale: Any  # (p1, p2)
    atanh_pacf: Any  # (noise lags, p1, p2)
    # By pool, (quantity, 3): of series, row and column effects, above their floor.
    log_spreads: dict[str, Any]
    scales: tuple[Scale, ...] = ()  # of the scale terms that the model has, in the order of the terms

    def noise_scale(self, log_scale: Any = None) -> Any:
        """The scale of the noise's innovations, or what it would be at other values of its log."""
        log_scale = self.log_noise_scale if log_scale is None else log_scale
        floor = max([NOISE_FLOOR, *(scale.noise_floor for scale in self.scales)])
        return (floor**2 + array_library(log_scale).exp(2 * log_scale)) ** 0.5

    @property
    def pooled(self) -> dict[str, Any]:
        """By pool, the tables (quantity, p1, p2) that share a prior across rows and columns."""
        tables = {
            SLOPES: self.coefficients[1:],
            NOISE_SCALE: self.log_noise_scale[None],
            NOISE_PACF: self.atanh_pacf,
        }
        return tables | {name: table for scale in self.scales for name, table in scale.pooled.items()}

    def scale(self, kind: type[OwnScale]) -> OwnScale:
        return next(scale for scale in self.scales if isinstance(scale, kind))

    def with_scale(self, new: Scale) -> "Parameters":
        """With ``new`` in place of the scale of its kind."""
        return self.map_scales(lambda scale: new if type(scale) is type(new) else scale)

    def map_scales(self, change: Callable[[Scale], Scale]) -> "Parameters":
        return self._replace(scales=tuple(map(change, self.scales)))

    def resumed(self, cells: tuple[int, int], covariates: dict[str, Any]) -> "Parameters":
        return self.map_scales(lambda scale: scale.resumed(cells, covariates))

    def without_scales(self) -> "Parameters":
        theirs = {name for scale in self.scales for name in scale.pooled}
        spreads = {name: own for name, own in self.log_spreads.items() if name not in theirs}
        return self._replace(log_spreads=spreads, scales=())


class State(NamedTuple):
    parameters: Parameters
    path: Any  # (time, state)

    def kept(self) -> "State":
        """Without what is too large to keep for every draw."""
        return State(self.parameters.map_scales(lambda scale: scale.kept()), self.path)

    def cut(self, periods: slice) -> "State":
        """Draws in these periods only."""
        return State(self.parameters.map_scales(lambda scale: scale.cut(periods)), self.path[:, periods])

    def followed_by(self, path: np.ndarray, scales: tuple[Scale, ...]) -> "State":
        """Draws with later periods after their own."""
        joined = tuple(
            own.followed_by(later) for own, later in zip(self.parameters.scales, scales, strict=True)
        )
        return State(self.parameters._replace(scales=joined), np.hstack([self.path, path]))


def is_integrated(block: str) -> bool:
    """Whether it is the block's increments, and not its values, that follow its autoregression."""
    return block == "trends"


def array_library(values: Any) -> Any:
    """Results stay in NumPy: outside the engines' 64-bit scope, JAX would round them."""
    return jnp if isinstance(values, Array) else np


def pacf_of(atanh_pacf: Any) -> Any:
    return LARGEST_PACF * array_library(atanh_pacf).tanh(atanh_pacf)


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


def spectral_radius(row_transition: Any, col_transition: Any) -> Any:
    """The largest root of a matrix autoregression: it is stable below 1."""
    coefficients = kron(row_transition, col_transition)
    (lags, size, _), library = coefficients.shape, array_library(coefficients)
    top = coefficients.swapaxes(0, 1).reshape(size, lags * size)
    companion = library.concatenate([top, np.eye((lags - 1) * size, lags * size)])
    return abs(companion if companion.size == 1 else library.linalg.eigvals(companion)).max()
