"""Bad input gets an error that names the argument and what is allowed."""

import numpy as np
import pytest

from bayesmf import estimators as est

Y = np.random.default_rng(0).normal(size=(12, 5, 4))
NO_ROW = np.where(np.arange(5)[:, None] == 3, np.nan, Y)
RANKS = "ranks must be a pair of integers, the first from 1 to 5 and the second from 1 to 4"


@pytest.mark.parametrize("ranks", [(6, 1), (0, 1), (1.5, 1), 2, (1, 1, 1), "ab", (True, 1)])
@pytest.mark.parametrize(
    "estimator",
    [est.alpha_pca, est.projected, est.autocovariance, est.two_way_transformed, est.distributed_pca],
)
def test_impossible_ranks(estimator, ranks):
    with pytest.raises(ValueError, match=RANKS):
        estimator(Y, ranks)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: est.alpha_pca(Y, (1, 1), alpha=-2), "alpha .* at least -1"),
        (lambda: est.alpha_pca(NO_ROW, (1, 1)), "no observation for row 3"),
        (lambda: est.alpha_pca(Y[:1], (1, 1)), "at least 2 periods"),
        (lambda: est.alpha_pca(Y, (1, 1)).forecast(0), "horizon .* at least 1"),
        (lambda: est.autocovariance(Y, (1, 1), lags=11), "lags .* from 1 to 10"),
        (lambda: est.two_way_transformed(Y, (2, 2), shocks=(4, 0)), "shocks .* from 0 to 3 .* from 0 to 2"),
        (lambda: est.anti_projection(Y, (1, 5), None), "trends .* from 1 to 4"),
        (lambda: est.anti_projection(Y, (5, 4), (1, 1)), "no room for factors"),
        (lambda: est.distributed_pca(Y, (1, 1), (5, 5)), "splits .* from 1 to 5 .* from 1 to 4"),
        (lambda: est.distributed_pca(Y, (1, 1), allocation=([0], [0])), "allocation .* 5 rows .* 4 columns"),
        (lambda: est.distributed_pca(Y, (1, 1), "best"), "splits must be one of 'auto'"),
        (lambda: est.distributed_pca(Y[:6], (1, 1), "auto"), "Give splits as a pair"),
        (lambda: est.distributed_pca(Y, None, "auto", allocation=([0] * 5, [0] * 4)), "nothing to choose"),
        (lambda: est.projected(Y, (1, 1), centre="yes"), "centre must be True or False"),
        (lambda: est.projected(Y, (1, 1)).forecast(1, dynamics="var"), "dynamics must be one of 'mar'"),
        (lambda: est.projected(Y, (1, 1)).clusters((6, 1)), "counts .* from 1 to 5"),
        (lambda: est.scalar_forecast(Y, 1, lags=6), "lags .* from 1 to 5"),
        (lambda: est.select_ranks(Y, "anti_projection", constant=0), "constant .* between 0 and inf"),
        (lambda: est.mar(Y, lags=4), "lags .* from 1 to 3"),
        (lambda: est.mar(Y, method="projection"), "'projection' needs .* periods"),
        (lambda: est.mar(Y, method="ols"), "method must be one of 'projection'"),
        (lambda: est.select_ranks(Y, "bic"), "method must be one of 'auto'"),
        (lambda: est.select_ranks(Y, season=1), "season .* from 2 to 12"),
        (lambda: est.select_ranks(Y, season=4.5), "one whole number .* fit a MatrixFactorModel"),
        (lambda: est.select_ranks(Y, season=(2, 4)), "one whole number .* fit a MatrixFactorModel"),
        (lambda: est.select_ranks(Y, trends=(9, 9)), "trends .* from 1 to 5"),
        (lambda: est.select_ranks(Y, max_rank=0), "max_rank .* at least 1"),
        (lambda: est.select_ranks(Y, "diagonal_path"), "test_lags .* from 1 to 9"),
        (lambda: est.white_noise_test(Y, "ljung_box", lags=2), "at most 10 series"),
        (lambda: est.white_noise_test(Y, lags=2, level=5), "level .* between 0 and 1"),
        (lambda: est.diebold_mariano([1, 2, 3], [1, 2, 4], 3), "horizon .* from 1 to 2"),
        (lambda: est.subspace_distance(np.eye(3), np.eye(4)), "same number of rows"),
        (lambda: est.forecast_error(Y, Y[:3]), "actual must have length 12"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_option_of_another_method():
    with pytest.raises(TypeError, match="no option 'season'; it takes lags, two_step"):
        est.select_ranks(Y, "max_ratio", season=4)
