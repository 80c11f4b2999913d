"""Whether the noise that a rough fit leaves is still correlated across rows or across columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmf.auto.evidence import STANDARD_ERRORS, WHITENING_LAGS, Finding
from bayesmf.auto.rough_fit import RoughNoise, burg
from bayesmf.estimators.ranks.weighted import AdjustedPanel
from bayesmf.models.components.noise_correlation import LARGEST_INNOVATION
from bayesmf.models.observations.scaling import mean_square
from bayesmf.models.specification import Specification
from bayesmf.statespace.linalg import by_series, kron

# The least sum of a label's squared correlations with the others that matters. It is about the share of a
# series' innovation that a nowcast could learn from them.
USEFUL_CORRELATION = 0.02
# The test looks at so many evenly spaced labels of a side at most, which keeps its cost linear.
MOST_LABELS = 100
# A series' residuals keep at least this share of its noise's variance, however much the blocks lean on it.
LEAST_LEFT = 0.05
# The series' scales and their leverages depend on each other, and settle in so many rounds.
SCALE_ROUNDS = 3
# The weighted fit stops once the logs of the series' variances move by less than this.
FIT_TOLERANCE = 0.01


def choose_correlation(
    model: Specification, sides: list[Finding], coarse_columns: bool
) -> tuple[Specification, list[str]]:
    """``coarse_columns`` says that the ``sides`` were judged without the columns of a lower frequency."""
    if model.noise_correlation != "auto":
        return model, []
    found = [name for name, side in zip(("rows", "cols"), sides, strict=True) if side.present]
    across = " and across ".join("columns" if name == "cols" else name for name in found)
    beyond = ", beyond what the common trends and factors explain" if model.ranks else ""
    reasons = [f"the series' innovations are correlated across {across}{beyond}."] if found else []
    if coarse_columns and (found or not model.ranks) and "cols" not in found:
        found.append("cols")
        link = "correlation across columns lets the more frequent series inform the less frequent ones."
        reasons.append(link.capitalize() if reasons else link)
    if not found:
        return replace(model, noise_correlation=None), []
    choice: Any = "both" if len(found) > 1 else found[0]
    return replace(model, noise_correlation=choice), [f'noise_correlation="{choice}": {" ".join(reasons)}']


def correlated_sides(noise: RoughNoise) -> list[Finding]:
    """For the rows and for the columns, the mean over labels of the sum of squared correlations with the others.

    Fitting the blocks' path takes some directions out of the residuals, which makes even independent noise
    correlated. The correlation that those directions would have added is put back.
    """
    residuals, design = _weighted_residuals(noise)
    innovations = burg(residuals, WHITENING_LAGS)[1]
    seen, left = ~np.isnan(innovations), 1.0
    for _ in range(SCALE_ROUNDS):
        sd = np.sqrt(mean_square(innovations) / left)
        taken = np.linalg.qr(design * seen.any(0)[:, None] / sd[:, None])[0]
        left = np.maximum(1 - (taken**2).sum(1), LEAST_LEFT)
    standard = np.nan_to_num(innovations / sd).clip(-LARGEST_INNOVATION, LARGEST_INNOVATION)
    standard -= standard @ taken @ taken.T * seen
    arrays = [
        values.reshape(len(values), *noise.values.shape[1:]) for values in (standard, seen * 1.0, taken.T)
    ]
    return [_excess(*arrays), _excess(*(values.mT for values in arrays))]


def _weighted_residuals(noise: RoughNoise) -> tuple[np.ndarray, np.ndarray]:
    """The residuals (time, series) and the loadings (series, state) of a fit that suits unequal, persistent noise.

    Plain least squares would spread the noise of the noisiest series over all the others.
    """
    if not noise.loadings:
        return noise.errors, np.zeros((noise.errors.shape[1], 0))
    filtered = noise.values[1:] - np.median(burg(noise.errors, 1)[0]) * noise.values[:-1]
    panel = AdjustedPanel(filtered, np.ones((len(filtered), 1)), FIT_TOLERANCE)
    row, col = (np.linalg.qr(np.hstack(side))[0] for side in zip(*noise.loadings.values(), strict=True))
    if panel.usable.sum() <= row.shape[1] * col.shape[1]:  # the blocks leave nothing to test
        return np.full_like(noise.errors, np.nan), np.zeros((noise.errors.shape[1], 0))
    fit = panel.fit((row, col), panel.variances)
    return by_series(np.where(panel.mask > 0, fit.residuals, np.nan)), kron(*fit.bases)


def _excess(standard: np.ndarray, seen: np.ndarray, taken: np.ndarray) -> Finding:
    """The mean over rows of the sum of their squared correlations with the other rows, less what chance gives.

    A product of two different periods' terms estimates a squared correlation without bias.
    """
    step = -(-standard.shape[1] // MOST_LABELS)
    standard, seen, taken = (values[:, ::step] for values in (standard, seen, taken))
    pairs, labels = seen @ seen.mT, standard.shape[1]
    products = standard @ standard.mT + pairs * (taken @ taken.mT).sum(0) / standard.shape[2]
    weight = (1 - np.eye(labels)) / np.maximum(pairs.sum(0), 1) ** 2
    chance = (products**2).sum(0) * weight
    size = (products.sum(0) ** 2 * weight - chance).sum() / labels
    error = 2 * np.sqrt((chance**2).sum()) / labels
    return Finding(size > USEFUL_CORRELATION + STANDARD_ERRORS * error, size)
