"""Ranks at the largest ratio of successive eigenvalues, or of successive white-noise statistics.

The eigenvalue ratios are (2.12) of Jiang, Li and Gao, (4.3) of Gao and Tsay, and Remark 1 of Xia, Li and
Liang's supplement, which also defines the white-noise statistics.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.checks import Pair, check_alpha, check_lags
from bayesmf.estimators.gaps import fill_for_ranks
from bayesmf.estimators.lagged_moments import autocovariance_moments
from bayesmf.estimators.moments import eigenvalue_ratios, flip, ratio_rank, row_moment, spectrum, weight_mean
from bayesmf.estimators.ranks.result import SIDES, RankSelection, describe, rank_table

# From the panel, seen from one side: that side's eigenvectors, and a falling sequence whose ratios decide.
Criterion = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def eigenvalue_ratio(
    values: np.ndarray,
    max_rank: int | None,
    *,
    moment: str = "second",
    alpha: float = 0,
    lags: int = 2,
    two_step: bool = False,
) -> RankSelection:
    """`moment` is α-PCA's ("second"), Gao and Tsay's ("autocovariance") or Xia et al.'s ("lagged")."""
    check_choice("moment", moment, ("second", "autocovariance", "lagged"))
    check_alpha(alpha)
    if moment != "second":
        lags = check_lags(lags, len(values))

    def criterion(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if moment == "second":
            matrix = row_moment(weight_mean(data, alpha))
        elif moment == "autocovariance":
            matrix = autocovariance_moments(data, lags)[0]
        else:
            matrix = _sum_of_squares(_lag_moments(data, lags))
        return spectrum(matrix)[::-1]

    return _select("eigenvalue_ratio", "eigenvalue", criterion, values, max_rank, two_step)


def max_ratio(
    values: np.ndarray, max_rank: int | None, *, lags: int = 2, two_step: bool = True
) -> RankSelection:
    """Xia, Li and Liang's (A.6) and (A.9): the largest autocovariance left after each direction."""
    lags = check_lags(lags, len(values))

    def criterion(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors, rotated = _rotated_lag_moments(data, lags)
        sizes = np.sqrt(len(data)) * np.abs(rotated).max(axis=0)
        entering = np.triu(np.maximum(sizes, sizes.T)).max(axis=1)
        return vectors, np.maximum.accumulate(entering[::-1])[::-1]

    return _select("max_ratio", "statistic", criterion, values, max_rank, two_step)


def sum_ratio(
    values: np.ndarray, max_rank: int | None, *, lags: int = 2, two_step: bool = True
) -> RankSelection:
    """Xia, Li and Liang's (A.7) and (A.10): what each direction adds to the squared autocovariances."""
    lags = check_lags(lags, len(values))

    def criterion(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors, rotated = _rotated_lag_moments(data, lags)
        squares = np.sum(rotated**2, axis=0)
        return vectors, np.triu(squares).sum(axis=1) + np.tril(squares, -1).sum(axis=0)

    return _select("sum_ratio", "statistic", criterion, values, max_rank, two_step)


def _lag_moments(data: np.ndarray, lags: int) -> np.ndarray:
    data = data - data.mean(axis=0)
    return np.array(
        [row_moment(data[:-lag], data[lag:]) * (1 - lag / len(data)) for lag in range(1, lags + 1)]
    )


def _sum_of_squares(moments: np.ndarray) -> np.ndarray:
    return np.sum(flip(moments) @ moments, axis=0)


def _rotated_lag_moments(data: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    moments = _lag_moments(data, lags)
    vectors = spectrum(_sum_of_squares(moments))[1]
    return vectors, vectors.T @ moments @ vectors


def _select(
    method: str, name: str, criterion: Criterion, values: np.ndarray, max_rank: int | None, two_step: bool
) -> RankSelection:
    def one_side(data: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
        periods, rows, cols = data.shape
        usable = min(rows, (periods - 1) * cols)  # beyond this the sequence is zero for lack of data
        limit = usable // 2 if max_rank is None else min(max_rank, usable - 1)
        vectors, sequence = criterion(data)
        table = rank_table(1, **{name: sequence[: limit + 1], "ratio": eigenvalue_ratios(sequence, limit)})
        return vectors[:, : ratio_rank(sequence, limit)], table

    def choose(data: np.ndarray) -> tuple[Pair, dict[str, pd.DataFrame]]:
        row, col = one_side(data), one_side(flip(data))
        evidence = {}
        if two_step:
            evidence = {f"first_step_{side}": found[1] for side, found in zip(SIDES, (row, col), strict=True)}
            row, col = one_side(data @ col[0]), one_side(flip(data) @ row[0])
        return (row[0].shape[1], col[0].shape[1]), {"rows": row[1], "cols": col[1], **evidence}

    ranks, evidence = choose(fill_for_ranks(values, lambda data: choose(data)[0]))
    falls = [
        f"{evidence[side].ratio.max():.3g}-fold for the {noun}"
        for side, noun in zip(SIDES, ("rows", "columns"), strict=True)
        if len(evidence[side]) > 1
    ]
    reason = f"Chose {describe(ranks, 'factors')}"
    reason += (
        f": the {name}s fall most steeply there, {' and '.join(falls)}." if falls else ", the only choice."
    )
    return RankSelection(method, ranks, None, None, reason, evidence)
