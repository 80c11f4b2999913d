"""HAC standard errors of loadings (Jiang, Li and Gao, Theorem 5).

To first order the error in the loadings is a sum over time of scores. The theorem's fourfold sum is
the Newey–West variance of that sum, which costs far less when the scores are added up first.
"""

import numpy as np

from bayesmf.estimators.moments import Bases, compress, flip, row_moment, weight_mean


def loading_scores(values: np.ndarray, seen: np.ndarray, bases: Bases, alpha: float) -> np.ndarray:
    """Each period's part in the error of the row basis, as (time, row, factor)."""
    row, col = bases
    regressors = compress(values, bases) @ col.T
    residuals = (values - row @ regressors) * seen
    weighted = weight_mean(regressors, alpha)
    if seen.all():
        grams = len(values) * row_moment(weighted)[None]
    else:  # an imputed cell tells nothing about its row's loadings
        products = np.einsum("taj,tbj->tjab", weighted, weighted)
        grams = np.tensordot(seen.astype(float), products, ((0, 2), (0, 1)))
    scores = residuals @ flip(regressors + alpha * regressors.mean(axis=0))
    return (scores.swapaxes(0, 1) @ np.linalg.pinv(grams, hermitian=True)).swapaxes(0, 1)


def hac_errors(scores: np.ndarray) -> np.ndarray:
    """The standard error of the sum over time of `scores`, with Bartlett weights and Newey and West's lag."""
    bandwidth = min(int(4 * (len(scores) / 100) ** (2 / 9)), len(scores) - 1)
    scores = scores - scores.mean(axis=0)
    variance = np.sum(scores**2, axis=0)
    for lag in range(1, bandwidth + 1):
        variance += 2 * (1 - lag / (bandwidth + 1)) * np.sum(scores[lag:] * scores[:-lag], axis=0)
    return np.sqrt(np.maximum(variance, 0))
