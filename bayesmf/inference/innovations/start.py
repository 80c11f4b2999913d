"""The spectral estimates from which the chains start."""

import numpy as np

from bayesmf.models.components.correlation import LONGEST_DENSE, LOW_RANK
from bayesmf.runtime.split import Split
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations, lines_of

ITERATIONS = 8


def second_moments(innovations: np.ndarray, split: Split) -> Correlations:
    """Those of α-PCA (Chen and Fan 2023), with each period scaled alike so that no wild one decides.

    Each has the principal axes as its root, with signs that are the same on every machine and in any order of labels.
    """
    sizes = np.sqrt(split.mean((innovations**2).mean((0, 1))) + 1e-12)
    row, col = (
        _moment(split.kept(lines_of(innovations / sizes, side)), split.along(side), split.along(1 - side))
        for side in (0, 1)
    )
    return Correlations(row, col)


def _moment(lines: np.ndarray, labels: Split, samples: Split) -> CorrelationMatrix:
    count = samples.whole(lines.shape[1])
    if labels.whole(len(lines)) <= LONGEST_DENSE:
        values, axes = np.linalg.eigh(samples.total(lines @ lines.T) / count)
    else:
        values, axes = _leading_axes(lines, labels, samples, count)
    root = (axes * np.sqrt(np.maximum(values, 1e-12)))[:, ::-1]
    root = root * np.where(labels.total((root**3).sum(0)) < 0, -1, 1)
    variances = samples.total(np.vecdot(lines, lines)) / count
    return CorrelationMatrix(root, np.maximum(variances - (root**2).sum(1), 0))


def _leading_axes(
    lines: np.ndarray, labels: Split, samples: Split, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """By subspace iteration, which never forms the moment of all labels against all."""
    axes = labels.own(np.random.default_rng(0)).standard_normal((len(lines), LOW_RANK))
    for _ in range(ITERATIONS):
        axes = samples.total(lines @ labels.total(lines.T @ axes)) / count
        squares, turn = np.linalg.eigh(labels.total(axes.T @ axes))
        values = np.sqrt(np.maximum(squares, 1e-12 * squares[-1] + 1e-24))
        axes = axes @ turn / values
    return values, axes
