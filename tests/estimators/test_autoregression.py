import numpy as np
import pytest

from bayesmf.estimators import mar

ROW = np.array([[[0.6, 0.2, 0], [-0.3, 0.5, 0.1], [0, 0.2, -0.4]], 0.4 * np.eye(3)])
COL = np.array([[[0.7, 0.3], [0, -0.7]], [[0, 0.6], [0.5, 0.2]]])
PERIODS = 3000


@pytest.fixture(scope="module")
def x():
    x = np.random.default_rng(0).normal(size=(PERIODS, 3, 2))
    for t in range(2, PERIODS):
        x[t] += ROW[0] @ x[t - 1] @ COL[0].T + ROW[1] @ x[t - 2] @ COL[1].T
    return x


@pytest.mark.parametrize("method", ["projection", "least_squares", "mle"])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_recovers_two_lags(x, method, missing):
    x = np.where(np.random.default_rng(1).random(x.shape) < missing, np.nan, x)
    fit = mar(x, lags=2, method=method, tolerance=1e-4)
    for lag in (0, 1):
        # No entry's standard error exceeds 1 / √T; filling with means would be off by up to 0.07.
        ours = np.kron(fit.col_transition[lag], fit.row_transition[lag])
        np.testing.assert_allclose(ours, np.kron(COL[lag], ROW[lag]), atol=3 / np.sqrt(PERIODS))
    if not missing:
        covariance = np.kron(fit.col_cov, fit.row_cov)
        np.testing.assert_allclose(covariance, np.eye(6), atol=4 / np.sqrt(PERIODS))


def test_forecast_iterates_the_vector_form(x):
    fit = mar(x[:300], lags=2)
    first, second = (np.kron(a, b) for a, b in zip(fit.row_transition, fit.col_transition, strict=True))
    path = [x[298].ravel(), x[299].ravel()]
    for _ in range(3):
        path.append(first @ path[-1] + second @ path[-2])
    np.testing.assert_allclose(fit.forecast(3).values.reshape(3, -1), path[2:])


def test_likelihood_follows_the_units(x):
    units = np.outer([1, 1e-4, 30], [1e9, 1e-3])
    np.testing.assert_allclose(mar(x[:300] * units).forecast(2) / units, mar(x[:300]).forecast(2), atol=1e-4)


def test_says_when_it_stops_early(x):
    with pytest.warns(RuntimeWarning, match="max_iterations=2"):
        assert not mar(x, max_iterations=2).converged
