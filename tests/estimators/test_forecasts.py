"""Forecasts of factors and of single series."""

import numpy as np
import pytest
from statsmodels.tsa.ar_model import AutoReg

from bayesmf import estimators as est
from benchmarks.papers import designs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def by_statsmodels(values, horizon, lags=1):
    return np.apply_along_axis(lambda x: AutoReg(x, lags).fit().forecast(horizon), 0, np.asarray(values))


def estimate_of(factors):
    """An estimate whose factors are the series themselves."""
    fit = est.alpha_pca(factors, factors.shape[1:])
    row, col = fit.row_loadings.copy(data=np.eye(len(factors[0]))), fit.col_loadings.copy(data=np.eye(2))
    return est.Estimate("given", row, col, fit.factors.copy(data=factors))


STATIONARY = 3 + designs.autoregress(np.random.default_rng(0).normal(size=(120, 2, 2)), 0.5)


@pytest.mark.parametrize("lags", [1, 3])
def test_scalar_autoregressions_match_statsmodels(lags):
    expected = by_statsmodels(STATIONARY, 4, lags)
    np.testing.assert_allclose(est.scalar_forecast(STATIONARY, 4, lags), expected)
    np.testing.assert_allclose(estimate_of(STATIONARY).forecast(4, lags, dynamics="ar"), expected)


def test_scalar_forecasts_with_gaps():
    y = STATIONARY.copy()
    y[:30, 0, 0] = y[-2:, 0, 0] = y[::2, 0, 1] = np.nan
    y[:, 1, 0] = 7
    forecast = est.scalar_forecast(y, 3).values
    np.testing.assert_allclose(forecast[:, 0, 0], by_statsmodels(y[30:-2, 0, 0], 5)[2:])
    np.testing.assert_allclose(forecast[:, 0, 1], np.nanmean(y[:, 0, 1]))
    np.testing.assert_allclose(forecast[:, 1, 0], 7)


def test_factors_with_unit_roots_are_forecast_by_their_changes():
    walks, changes = STATIONARY.cumsum(axis=0), STATIONARY[1:]
    steps = est.mar(changes - changes.mean(axis=0)).forecast(20).values + changes.mean(axis=0)
    np.testing.assert_allclose(estimate_of(walks).forecast(20), walks[-1] + steps.cumsum(axis=0))


def test_stationary_factors_return_to_their_mean_beside_one_that_wanders():
    factors = STATIONARY.copy()
    factors[:, 0, 0] = factors[:, 0, 0].cumsum()
    expected = by_statsmodels(STATIONARY, 20)
    expected[:, 0, 0] = factors[-1, 0, 0] + by_statsmodels(STATIONARY[1:, 0, 0], 20).cumsum()
    np.testing.assert_allclose(estimate_of(factors).forecast(20), expected)


def test_a_forecast_that_does_not_settle_names_its_own_argument(monkeypatch):
    monkeypatch.setitem(est.mar.__kwdefaults__, "max_iterations", 2)
    with pytest.warns(RuntimeWarning, match='dynamics="ar"') as caught:
        estimate_of(STATIONARY).forecast(1)
    assert [warning.filename for warning in caught] == [__file__]
