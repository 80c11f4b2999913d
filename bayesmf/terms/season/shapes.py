"""What a long season has beyond its slow waves: sharp peaks, and profiles that the series share.

A coefficient for each point of the season would cost the cube of its length in every series and sweep. So a few
shapes are learnt from the panel beforehand, and the model then treats them as regressors. A shape is a table over
the season's slots. Arrays are (time, series).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

MOST_PEAKS, MOST_PROFILES = 12, 8
# A peak must explain this many times what the median candidate does. Smaller features are left to the profiles.
PROMINENCE = 20.0
# The chance of a peak where there is none, if the series were all one.
CHANCE = 0.01
# No single period counts for more standard deviations than this, so that one outlier makes no shape.
CLIP, HUBER_STEPS = 3.0, 5
# Profiles are judged on cycles that they have not seen, in so many folds, and must remove this share of the variance.
FOLDS, USEFUL_GAIN = 4, 0.005
# This only keeps a series that is hardly seen solvable.
RIDGE = 1e-6


class Whitened(NamedTuple):
    """A panel without its empty periods, less ``memory`` times its value in the period before."""

    periods: np.ndarray
    memory: float
    values: np.ndarray  # what the regressors leave
    regressors: np.ndarray
    coefficients: np.ndarray

    def filter(self, columns: np.ndarray) -> np.ndarray:
        return columns[self.periods[1:]] - self.memory * columns[self.periods[:-1]]


def whitened(values: np.ndarray, columns: np.ndarray) -> Whitened:
    """Each series' regression on a line and the ``columns`` (Cochrane and Orcutt 1949)."""
    periods = np.flatnonzero(~np.isnan(values).all(1))
    columns = np.column_stack([np.ones(len(values)), np.linspace(-1, 1, len(values)), columns])
    levels = values[periods] - np.fmin.reduce(values)
    # A series that is seldom seen twice in a row, such as a quarterly one, has its gaps bridged.
    sparse = (~np.isnan(np.diff(levels, axis=0))).sum(0) < (~np.isnan(levels)).sum(0) / 4
    levels[:, sparse] = pd.DataFrame(levels[:, sparse]).interpolate(limit_area="inside")

    def at(memory: float) -> Whitened:
        own, target = columns[periods[1:]] - memory * columns[periods[:-1]], levels[1:] - memory * levels[:-1]
        seen = ~np.isnan(target)
        target, ridge = np.where(seen, target, 0.0), RIDGE * np.eye(own.shape[1])
        coefficients = np.linalg.solve(own.T @ own + ridge, own.T @ target)
        for series in np.flatnonzero(~seen.all(0)):
            part = own[seen[:, series]]
            coefficients[:, series] = np.linalg.solve(part.T @ part + ridge, own.T @ target[:, series])
        return Whitened(periods, memory, seen * (target - own @ coefficients), own, coefficients[2:])

    # Changes come first, as no trend disturbs them. What they leave of the levels shows the memory.
    rest = pd.DataFrame(levels - columns[periods, 2:] @ at(1.0).coefficients)
    memory = rest.loc[:, rest.std() > 0].corrwith(rest.shift()).median()
    return at(float(np.clip(np.nan_to_num(memory), 0, 1)))


def peaks(panel: Whitened, slots: np.ndarray, count: int, width: int) -> np.ndarray:
    """(slot, peak): boxes of ``width`` slots, one period wide, chosen one at a time by what they explain."""
    boxes = ((np.arange(count)[:, None] - np.arange(count)) % count < width).astype(float)
    basis, candidates = _basis(panel.regressors), panel.filter(boxes[slots])
    candidates -= basis @ (basis.T @ candidates)
    recurs, values = boxes[slots[panel.periods]].sum(0) >= 2, _standardised(panel.values)
    limit = scipy.stats.chi2.isf(CHANCE / count, 1)
    chosen: list[int] = []
    while len(chosen) < MOST_PEAKS and recurs.any() and values.size:
        sizes = (candidates**2).sum(0)
        sizes = np.where(recurs & (sizes > 1e-6), sizes, np.inf)
        gains = ((candidates.T @ values) ** 2).mean(1) / sizes
        best = int(gains.argmax())
        if gains[best] <= PROMINENCE * np.median(gains[recurs]):
            break
        own = candidates[:, best] / np.sqrt(sizes[best])
        # One series may have the peak alone, but then it is one of many that had the chance.
        scores = (own @ _clipped(values, basis)) ** 2
        if scores.mean() > limit or scores.max() > limit + 2 * np.log(len(scores)):
            chosen.append(best)
            basis = np.column_stack([basis, own])
            values = values - np.outer(own, own @ values)
            candidates -= np.outer(own, own @ candidates)
        recurs[best] = False
    return boxes[:, chosen]


def profiles(panel: Whitened, slots: np.ndarray, count: int, width: int) -> np.ndarray:
    """(slot, profile): the principal components of the series' means at each point of the season."""
    points = count // width
    point, own = (np.arange(count) * points // count), slots[panel.periods[1:]]
    fold = np.r_[0, np.cumsum(np.diff(own) < -count / 2)] % FOLDS
    frame = pd.DataFrame(_clipped(panel.values, _basis(panel.regressors)), point[own])

    def components(known: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        means = known.groupby(level=0).mean().reindex(range(points), fill_value=0.0).to_numpy()
        axes = np.linalg.eigh(means @ means.T)[1][:, ::-1][:, : min(MOST_PROFILES, means.shape[1])]
        return axes, axes.T @ means

    if len(own) < 2 * frame.index.nunique():
        return np.zeros((count, 0))
    gains: np.ndarray | float = 0.0
    for held in np.unique(fold):
        (axes, loadings), test = components(frame[fold != held]), frame[fold == held]
        at = axes[test.index]
        gains += 2 * (at.T @ test.to_numpy() * loadings).sum(1) - (at**2).sum(0) * (loadings**2).sum(1)
    useful = np.cumsum(np.r_[0, gains / (frame.to_numpy() ** 2).sum().clip(1e-300) - USEFUL_GAIN]).argmax()
    # Undo the whitening, around the circle.
    response = 1 - panel.memory * np.exp(-2j * np.pi * np.fft.rfftfreq(points)[1:, None])
    spectrum = np.fft.rfft(components(frame)[0][:, :useful], axis=0)[1:] / response
    return np.fft.irfft(np.pad(spectrum, ((1, 0), (0, 0))), points, axis=0)[point]


def _basis(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]]


def _clipped(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Huber's residuals. Least squares would leave an outlier's echo in every other cycle."""
    for _ in range(HUBER_STEPS):
        values = _standardised(values)
        values = values - basis @ (basis.T @ values.clip(-CLIP, CLIP))
    return values.clip(-CLIP, CLIP)


def _standardised(values: np.ndarray) -> np.ndarray:
    """By the mean absolute value, which a few peaks hardly raise. Series that never vary are dropped."""
    sizes = np.abs(values).mean(0) * np.sqrt(np.pi / 2)
    return values[:, sizes > 1e-9] / sizes[sizes > 1e-9]
