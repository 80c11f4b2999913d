from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import bayesmf as bmf
from bayesmf.backtesting.scores import at_origin, normal_crps, sample_crps
from tests.problems import MODEL, SHAPE, compilations

QUICK = {"draws": 100, "warmup": 40, "progress": False}
pytestmark = [pytest.mark.filterwarnings("ignore:The chains disagree"), pytest.mark.usefixtures("few_starts")]


@pytest.fixture(scope="module")
def y():
    return bmf.simulate((64, *SHAPE[1:]), factors=(1, 1), noise_lags=1, missing=0.1, seed=1).y


def test_twenty_origins_compile_nothing_more_and_beat_the_naive_forecast(y):
    bmf.backtest(MODEL, y, origins=[60], **QUICK)
    with compilations() as seen:
        result = bmf.backtest(MODEL, y, horizon=4, origins=20, **QUICK)
    assert not seen
    assert list(result.forecasts["origin"]) == list(range(40, 60))
    scores = result.scores
    assert (scores.loc["model", "relative_rmse"] < 1).all()
    assert (scores.loc["naive", "dm_statistic"] < 0).all()
    # 540 cells at each horizon, worth some 150 independent ones: a standard error of 0.025.
    assert scores.loc["model", "coverage"].between(0.8, 0.98).all()
    errors = (y[42:62].to_numpy() - result.forecasts["mean"].sel(forecaster="model", horizon=2)).to_numpy()
    assert scores.loc[("model", 2), "rmse"] == pytest.approx(np.sqrt(np.nanmean(errors**2)))
    assert len(result.plot()) > 1


def test_nothing_from_after_an_origin_reaches_its_forecast(y):
    model = replace(MODEL, factors="auto", trends=(1, 1), noise_lags="auto", volatility="auto")
    other = y.copy()
    other[50:] = other[50:] * np.linspace(1, 1000, 5) + 77
    first, second = (bmf.backtest(model, own, origins=[50, 60], **QUICK) for own in (y, other))
    assert first.model == second.model
    for name in ("mean", "lower", "upper"):
        xr.testing.assert_identical(first.forecasts[name][:, 0], second.forecasts[name][:, 0])
    assert not np.allclose(first.forecasts["mean"][0, 1], second.forecasts["mean"][0, 1])


def test_an_origin_sees_only_what_was_published(y):
    other = y.copy()
    other[58:, :, 1] += 50
    other[59:, :, 3] -= 50
    first, second = (
        bmf.backtest(MODEL, own, origins=[60], delays={1: 2, 3: 1}, **QUICK) for own in (y, other)
    )
    for name in ("mean", "lower", "upper"):
        xr.testing.assert_identical(first.forecasts[name], second.forecasts[name])
    actual = first.forecasts["actual"][0]
    assert list(actual["horizon"]) == [-1, 0, 1, 2, 3, 4]
    assert actual[:2].notnull().any("row").to_numpy().tolist() == [[0, 1, 0, 0, 0], [0, 1, 0, 1, 0]]
    np.testing.assert_array_equal(actual[:, :, 1], y[58:, :, 1])
    naive = first.forecasts["mean"].sel(forecaster="naive", horizon=1)[0]
    np.testing.assert_array_equal(naive[:, 1], y[:58, :, 1].to_pandas().ffill().iloc[-1])
    assert first.scores.loc[("model", 0), "relative_rmse"] < 1
    for delays, message in (
        ({9: 1}, "delays names 9"),
        ({1: -1}, "delays of 1 must be a whole number from 0 to 59"),
    ):
        with pytest.raises(ValueError, match=message):
            bmf.backtest(MODEL, y, origins=[60], delays=delays)


def test_totals_are_scored_in_the_datas_units(y):
    y, model = np.exp(y / 10), replace(MODEL, transform="log")
    halves, options = (
        {col: "low" if col < 2 else "high" for col in range(5)},
        {"origins": [60], "delays": {1: 1}},
    )
    result = bmf.backtest(
        model, y, totals={"row": {row: row // 2 for row in range(6)}, "col": halves}, **options, **QUICK
    )
    found = result.forecasts.isel(origin=0).sel(row=2, col="low")
    total = y[:, 4:, :2].sum(["row", "col"], skipna=False)
    np.testing.assert_allclose(found["actual"], total[59:])
    np.testing.assert_allclose(found["mean"].sel(forecaster="naive"), total[:59].dropna("time")[-1].item())
    assert result.forecasts["actual"].sel(horizon=0, col="high").isnull().all()

    seen = y[:60].copy()
    seen[59:, :, 1] = np.nan
    draws = model.fit(seen, chains=2, **QUICK).impute(4, start=59).draws()[:, :, 4:, :2].sum(["row", "col"])
    np.testing.assert_allclose(found["upper"].sel(forecaster="model"), draws.quantile(0.95, "draw"))


def test_totals_that_cannot_be_scored_are_refused_before_any_fit(y):
    with pytest.raises(ValueError, match="totals takes the dimensions 'row', 'col', not 'time'"):
        bmf.backtest(MODEL, y, totals="time")
    with pytest.raises(ValueError, match="nothing to score"):
        bmf.backtest(MODEL, y.where(y["row"] > 0), totals=["row", "col"])
    mixed = y.where((y["col"] > 0) | (y["time"] % 3 == 2))
    with pytest.raises(ValueError, match="spans of different lengths"):
        bmf.backtest(replace(MODEL, aggregation={0: ("sum", 3)}), mixed, totals="col")


def test_a_regressor_may_be_constant_before_an_origin():
    promo = pd.DataFrame({"promo": np.arange(32) >= 24}, dtype=float)
    y = np.random.default_rng(0).normal(size=(32, 2, 2)) + 6 * promo.to_numpy()[:, None]
    model = bmf.MatrixFactorModel(
        factors=None, trends=None, noise_lags=0, volatility=None, noise_correlation=None
    )
    forecasts = bmf.backtest(model, y, 1, [24, 31], exog=promo, **QUICK).forecasts.sel(forecaster="model")
    before, after = (forecasts["upper"] - forecasts["lower"]).to_numpy()
    assert (before > 3 * after).all()
    np.testing.assert_allclose(forecasts["mean"][1], 6, atol=1.5)
    with pytest.raises(ValueError, match="'promo' is constant"):
        bmf.backtest(model, y, 1, [24, 31], exog=0 * promo)


def test_crps_is_its_integral():
    law, actual = stats.norm(1, 2), np.array(2.5)
    expected = integrate.quad(lambda x: (law.cdf(x) - (x >= actual)) ** 2, -30, 30, points=[2.5])[0]
    assert normal_crps(1.0, 2.0, actual) == pytest.approx(expected)
    assert sample_crps(law.ppf((np.arange(5000) + 0.5) / 5000), actual) == pytest.approx(expected, rel=1e-3)


def test_naive_forecasts_skip_gaps():
    values = np.arange(12.0).reshape(-1, 1, 1) ** 2
    values[9] = np.nan
    found = at_origin(np.zeros((5, 2, 1, 1)), values, np.array([10]), 3, np.array([1]))
    assert found["naive"]["mean"].ravel().tolist() == [64, 64]
    assert found["seasonal_naive"]["mean"].ravel().tolist() == [49, 64]
    assert found[None]["mase_scale"][0] == np.mean([t**2 - (t - 3) ** 2 for t in range(3, 9)])


def test_impossible_origins_are_refused(y):
    with pytest.raises(ValueError, match="must be from 5 to 63"):
        bmf.backtest(MODEL, y, origins=20, step=4)
