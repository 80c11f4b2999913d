"""Whether a first guess is so plainly in the best mode that no search is needed.

Other modes follow other directions, or deal the same directions out to the blocks in another way.
"""

from itertools import pairwise

import numpy as np

from bayesmf.models.observations.scaling import NOISE_FLOOR
from bayesmf.models.parameters import State, state_slices
from bayesmf.models.problem import Problem
from bayesmf.models.specification import BLOCK_NAMES
from bayesmf.statespace.linalg import by_series, kron

# The blocks' weakest direction has this many times the variance of the strongest that they leave.
STRENGTH_RATIO = 2.0
# Each direction of a block is this many times as persistent as any of the next block's.
PERSISTENCE_RATIO = 2.0
# No series, and no period, makes more than this share of a direction. Least squares follows noisy ones.
MOST_LEVERAGE = 1 / 3


def is_clear(guess: State, problem: Problem) -> bool:
    blocks, observed = guess.parameters.blocks, problem.pattern.observed
    # A guess says nothing of later lags, whose anchors only EM can find.
    if not blocks or any(block.lags > 1 for block in blocks.values()):
        return False
    periods = np.flatnonzero(observed.any(1))[-1] + 1
    path, observed = guess.path[:periods] - guess.path[:periods].mean(0), observed[:periods]
    design = np.hstack([kron(row.loadings, col.loadings) for _, (row, col) in sorted(blocks.items())])
    if max(map(_largest_leverage, (design, np.diff(path, axis=0)))) > MOST_LEVERAGE:
        return False
    means = problem.regressors[:periods] @ by_series(guess.parameters.coefficients)
    left = problem.y[:periods] - means - guess.path[:periods] @ design.T
    parts = [path[:, own] for own in map(state_slices(blocks).get, BLOCK_NAMES) if own is not None]
    if any(
        first.min() < PERSISTENCE_RATIO * second.max()
        for first, second in pairwise(map(_persistences, parts))
    ):
        return False
    # The likelihood sees what the noise's filter leaves.
    if problem.noise_lags:
        memory = np.median(np.tanh(guess.parameters.atanh_pacf[0]))
        path, left = (own[1:] - memory * own[:-1] for own in (path, left))
        observed = observed[1:] & observed[:-1]
    return _stands_out(path, design, left, observed)


def _largest_leverage(columns: np.ndarray) -> float:
    return (np.linalg.qr(columns).Q ** 2).sum(1).max()


def _stands_out(path: np.ndarray, design: np.ndarray, left: np.ndarray, observed: np.ndarray) -> bool:
    """With each series in units of what is ``left`` of it, so that it counts as it does in the likelihood."""
    left, counts = left * observed, observed.sum(0)
    scales = np.sqrt((left**2).sum(0) / np.maximum(counts, 1)) + NOISE_FLOOR
    left /= scales
    loadings = design * (np.sqrt(counts / len(left)) / scales)[:, None]
    weakest = np.linalg.svdvals(np.linalg.qr(path).R @ loadings.T).min() ** 2
    strongest = np.linalg.eigvalsh(left @ left.T if len(left) < left.shape[1] else left.T @ left)[-1]
    return bool(weakest > STRENGTH_RATIO * strongest)


def _persistences(path: np.ndarray) -> np.ndarray:
    """The ratios of the variance to that of the changes, along the axes that the two share."""
    return np.linalg.svdvals(np.diff(np.linalg.qr(path).Q, axis=0)) ** -2
