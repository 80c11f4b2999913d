"""What the correlation of single pairs of series adds to that of their rows and columns.

Real panels have pairs that no Kronecker product describes, such as a series and its part. Predictions therefore use
the mean of an inverse Wishart posterior whose prior is centred on the product: a weighted mean of that and of the
past innovations' own correlation. The latter is kept as a few loading vectors, so that the cost stays linear in the
series.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesmf.models.components.noise_correlation import LARGEST_INNOVATION

# The prior sample size, in periods for each series. Predictions vary little between 2 and 4.
PRIOR_PERIODS = 3
# A period's weight halves with so many periods of age, and beyond the second figure it has none.
HALF_LIFE, MOST_PERIODS = 100, 300
MOST_RANK = 100
# Under a smaller weight than this, the past would change no prediction.
LEAST_WEIGHT = 0.03
# The innovations must differ from the product by so many standard errors.
STANDARD_ERRORS = 3.0
# Of the conjugate gradients that fill the gaps.
MOST_STEPS = 200


def residual_correlation(innovations: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Z (rank, series), for the correlation ``A (rows ⊗ cols) A + Z'Z`` with the diagonal A that gives it ones.

    ``innovations`` (time, series) are NaN where they are unknown.
    """
    innovations = innovations[~np.isnan(innovations).all(1)][-MOST_PERIODS:]
    (periods, series), seen = innovations.shape, ~np.isnan(innovations)
    if (weight := periods / (periods + PRIOR_PERIODS * series)) < LEAST_WEIGHT:
        return np.zeros((0, series))
    standard = _rescaled(np.nan_to_num(innovations), seen.sum(0))
    # A series that is seen in calm periods alone must not be made as large as the others are in all.
    standard = _rescaled(standard, (standard**2).sum(1) / seen.sum(1) @ seen)
    expected, unexplained = _filled(standard.clip(-LARGEST_INNOVATION, LARGEST_INNOVATION), seen, rows, cols)
    if not _rejects_product(expected + unexplained, rows, cols):
        return np.zeros((0, series))
    # What was drawn for the gaps gets lines of its own, so that it has no chance correlation with what is known.
    ages = np.sqrt(0.5 ** (np.arange(periods)[::-1, None] / HALF_LIFE))
    weighted = _rescaled(np.vstack([ages * expected, (ages * unexplained)[~seen.all(1)]]), weight)
    _, sizes, axes = np.linalg.svd(weighted, full_matrices=False)
    return (sizes[:, None] * axes)[:MOST_RANK]


def _rescaled(values: np.ndarray, sums_of_squares: np.ndarray | float) -> np.ndarray:
    return values * np.sqrt(sums_of_squares / np.maximum((values**2).sum(0), np.finfo(float).tiny ** 0.5))


def _times_product(values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return (rows @ values.reshape(-1, len(rows), len(cols)) @ cols.T).reshape(values.shape)


def _filled(
    standard: np.ndarray, seen: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With the unknown innovations at their mean under the product, given the rest; and a draw of what that misses.

    Zeros would pass for a residual correlation.
    """
    if seen.all():
        return standard, np.zeros_like(standard)
    normals = np.random.default_rng(0).standard_normal(standard.shape)
    free = _times_product(normals, np.linalg.cholesky(rows), np.linalg.cholesky(cols))
    inverses, unknown = (np.linalg.inv(rows), np.linalg.inv(cols)), ~seen.ravel()

    def precision_times(values: np.ndarray) -> np.ndarray:
        return unknown * _times_product(values, *inverses)

    def expected(values: np.ndarray) -> np.ndarray:
        precision = LinearOperator((unknown.size, unknown.size), precision_times, dtype=float)
        gaps = cg(precision, -precision_times((seen * values).ravel()), rtol=1e-6, maxiter=MOST_STEPS)[0]
        return np.where(seen, values, gaps.reshape(values.shape))

    return expected(standard), free - expected(free)


def _rejects_product(standard: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> bool:
    """The sign test of sphericity (Paindaveine and Verdebout 2016), on the innovations whitened by the product."""
    periods, series = standard.shape
    products = standard @ _times_product(standard, np.linalg.inv(rows), np.linalg.inv(cols)).T
    lengths = np.maximum(np.diag(products), np.finfo(float).tiny ** 0.5)
    cosines = (products**2 / np.outer(lengths, lengths))[np.triu_indices(periods, 1)]
    return bool((series * cosines - 1).sum() > STANDARD_ERRORS * np.sqrt(2 * len(cosines)))
