"""What the correlation of single pairs of series adds to that of their rows and columns.

Real panels have pairs that no Kronecker product describes, such as a series and its part. Predictions therefore use
the mean of an inverse Wishart posterior whose prior is centred on the product: a weighted mean of that and of the
past innovations' own correlation. The latter is kept as a few patterns, so that the cost stays linear in the series.
"""

import numpy as np

from bayesmf.terms.correlation.term import LARGEST_INNOVATION

# The prior is worth so many periods for each series. From 2 to 4 served real panels equally well.
PRIOR_PERIODS = 3
# A period's weight halves with so many periods of age, and beyond the second figure it has none.
HALF_LIFE, MOST_PERIODS = 100, 300
MOST_PATTERNS = 100
# Under a smaller weight than this, the past would change no prediction.
LEAST_WEIGHT = 0.03
# The innovations must depart from the product by so many standard errors.
STANDARD_ERRORS = 3.0


def departures(innovations: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Z (pattern, series), for the correlation ``A (rows ⊗ cols) A + Z'Z`` with the diagonal A that gives it ones.

    ``innovations`` (time, series) are NaN where they are unknown.
    """
    innovations = innovations[~np.isnan(innovations).all(1)][-MOST_PERIODS:]
    (periods, series), seen = innovations.shape, ~np.isnan(innovations)
    weight, standard = periods / (periods + PRIOR_PERIODS * series), np.nan_to_num(innovations)
    standard = _rescaled(standard, seen.sum(0)).clip(-LARGEST_INNOVATION, LARGEST_INNOVATION)
    if weight < LEAST_WEIGHT or not _departs(standard, rows, cols):
        return np.zeros((0, series))
    ages = 0.5 ** (np.arange(periods)[::-1, None] / HALF_LIFE)
    patterns = _rescaled(np.sqrt(ages) * standard, weight * (ages * seen).sum(0) / ages.sum())
    _, sizes, axes = np.linalg.svd(patterns, full_matrices=False)
    return (sizes[:, None] * axes)[:MOST_PATTERNS]


def _rescaled(values: np.ndarray, sums_of_squares: np.ndarray) -> np.ndarray:
    return values * np.sqrt(sums_of_squares / np.maximum((values**2).sum(0), np.finfo(float).tiny ** 0.5))


def _departs(standard: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> bool:
    """The sign test of sphericity (Paindaveine and Verdebout 2016), on the innovations whitened by the product."""
    periods, series = standard.shape
    solved = np.linalg.inv(rows) @ standard.reshape(periods, len(rows), len(cols)) @ np.linalg.inv(cols)
    products = standard @ solved.reshape(periods, series).T
    lengths = np.maximum(np.diag(products), np.finfo(float).tiny ** 0.5)
    cosines = (products**2 / np.outer(lengths, lengths))[np.triu_indices(periods, 1)]
    return bool((series * cosines - 1).sum() > STANDARD_ERRORS * np.sqrt(2 * len(cosines)))
