"""A block's first values, and points scattered about them."""

import warnings

import numpy as np

from bayesmf.core.anchor import Directions
from bayesmf.core.multipliers import NOISE_FLOOR
from bayesmf.core.parameters import BlockParameters, Side
from bayesmf.estimators import mar

# The factors start away from a unit root, which the prior excludes.
LARGEST_ROOT = 0.95
# With fewer periods than this for each state, and for the mean, least squares gives no useful transition.
PERIODS_FOR_EACH_STATE = 3
# How far chains start apart, in loadings (whose mean square is 1) and in the log of the innovations' scale.
# Both are several posterior standard deviations on any panel that identifies the block.
LOADING_SCATTER, LOG_SCALE_SCATTER = 0.25, 0.5
# Their roots are shrunk by up to this share. Raising them instead could leave the stable region.
MOST_DAMPING = 0.5


def first_values(row: np.ndarray, col: np.ndarray, values: np.ndarray, lags: int) -> BlockParameters:
    """From loadings and the least-squares ``values`` (time, k1, k2), which for trends are increments."""
    ranks = values.shape[1:]
    left, right = np.tile(np.eye(ranks[0]), (lags, 1, 1)), np.zeros((lags, ranks[1], ranks[1]))
    residuals = values
    if lags and len(values) > PERIODS_FOR_EACH_STATE * (values[0].size + 1):
        with warnings.catch_warnings(action="ignore"):
            fitted = mar(values, 1, "projection")
        left[0], right[0] = fitted.row_transition[0], fitted.col_transition[0]
        right[0] *= min(
            1.0, LARGEST_ROOT / (np.abs(np.linalg.eigvals(np.kron(left[0], right[0]))).max() + 1e-12)
        )
        residuals = values[1:] - left[0] @ values[:-1] @ right[0].T
    scale = max(np.sqrt(np.mean(residuals**2)), NOISE_FLOOR)
    return BlockParameters(Side(row, left, np.eye(ranks[0])), Side(col, right, np.eye(ranks[1]) / scale))


def scattered(
    block: BlockParameters, directions: Directions, rng: np.random.Generator, strength: float
) -> BlockParameters:
    """A point that still meets the anchor's constraints, and is still stable."""

    def move(side: Side, direction: np.ndarray) -> Side:
        noise = strength * LOADING_SCATTER * rng.standard_normal(side.loadings.shape)
        return side._replace(loadings=side.loadings + noise - direction @ (direction.T @ noise) / len(noise))

    row, col = block
    # Scaling lag l by the l-th power of one number scales every root.
    damping = rng.uniform(1 - strength * MOST_DAMPING, 1.0) ** np.arange(1, block.lags + 1)[:, None, None]
    size = np.exp(strength * LOG_SCALE_SCATTER * rng.standard_normal(()))
    col = Side(col.loadings, col.transition * damping, col.whitener * size)
    return BlockParameters(move(row, directions.row), move(col, directions.col))
