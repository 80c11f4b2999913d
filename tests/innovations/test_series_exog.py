"""Regressors that differ by series, holidays, and new rows and columns."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers
from scipy import special, stats

import bayesmf as bmf
from bayesmf.auto import innovations
from bayesmf.data.public_holidays import holiday_table
from bayesmf.models.observations import series_exog
from bayesmf.runtime.compiling import compiled
from tests.innovations import oracle
from tests.problems import quick

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "error::RuntimeWarning")

PERIODS, HORIZON, NOISE = 64, 4, 0.02
COORDS = {
    "quarter": pd.period_range("2004Q1", periods=PERIODS + HORIZON, freq="Q"),
    "store": ["A", "B", "C"],
    "item": ["tea", "milk", "rice"],
}
ELASTICITIES = xr.DataArray([-2.0, -1.0, -0.5], {"item": COORDS["item"]})
MODEL = bmf.MatrixFactorModel(transform="log", season=4)


@pytest.fixture(autouse=True, scope="module")
def few_settings():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(innovations, "MOST_SETTINGS", 128)
        yield


def table(values, dims=tuple(COORDS)):
    return xr.DataArray(values, {dim: COORDS[dim] for dim in dims}, dims)


@pytest.fixture(scope="module")
def shop():
    """Sales, their regressors, and the logs without noise. One series has had no promotion yet."""
    rng, shape = np.random.default_rng(0), tuple(map(len, COORDS.values()))
    promotion = table(1.0 * (rng.random(shape) < 0.1))
    promotion[:, 2, 2], promotion[PERIODS + 1] = 0.0, 1.0
    exog = xr.Dataset(
        {
            "price": table(rng.normal(0, 0.1, shape)),
            "promotion": promotion,
            "rain": table(rng.normal(size=shape[:2]), ("quarter", "store")),
            "income": table(rng.normal(size=shape[0]), ("quarter",)),
        }
    )
    logs = 6 + exog.price * ELASTICITIES + 0.7 * exog.promotion - 0.05 * exog.rain + 0.03 * exog.income
    return np.exp(logs + rng.normal(0, NOISE, shape)), exog, logs


@pytest.fixture(scope="module")
def fit(shop):
    return quick(shop[0][:PERIODS], MODEL, exog=shop[1], draws=200, warmup=25)


def nested_covariance(own, between, rows, cols):
    columns = np.kron(np.ones((rows, rows)), np.eye(cols))
    return own**2 * np.eye(rows * cols) + between**2 * columns + series_exog.TYPICAL_SD**2


def test_the_prior_and_the_conditional_are_those_of_the_dense_mixture():
    rng = np.random.default_rng(0)
    estimates, precision = rng.normal(1, 0.7, 6), np.array([4.0, 9.0, 1.0, 25.0, 2.0, 1e-9])
    priors = [nested_covariance(*pair, 3, 2) for pair in itertools.product(series_exog.SPREADS, repeat=2)]
    densities = [stats.multivariate_normal.logpdf(estimates, cov=own) for own in priors]
    with jax.enable_x64(True):
        density = compiled(series_exog.log_prior)(estimates.reshape(1, 3, 2))
    assert density == pytest.approx(special.logsumexp(densities) - np.log(len(priors)), abs=1e-6)

    totals = [own + np.diag(1 / precision) for own in priors]
    weights = special.softmax(
        [-(estimates @ np.linalg.solve(own, estimates) + np.linalg.slogdet(own)[1]) / 2 for own in totals]
    )
    covariances = np.linalg.inv(np.linalg.inv(priors) + np.diag(precision))
    means = covariances @ (precision * estimates)
    given = (np.tile(own.reshape(3, 2), (5000, 1, 1)) for own in (precision, precision * estimates))
    draws = series_exog.draw_coefficients(rng, *given).reshape(-1, 6)
    products = (draws[:, :, None] * draws[:, None]).reshape(len(draws), -1)
    second = np.tensordot(weights, covariances + means[:, :, None] * means[:, None], 1).ravel()
    for own, expected in ((draws, weights @ means), (products, second)):
        assert np.abs((own.mean(0) - expected) / stats.sem(own)).max() < oracle.LIMIT


def test_coefficients_are_labelled_and_as_sure_as_least_squares(fit):
    drawn = fit.idata.posterior["exog"]
    assert list(drawn.regressor) == ["income", "price", "promotion", "rain"]
    assert not fit.notes  # a promotion is no outlier
    price = drawn.sel(regressor="price")
    errors = (price.mean(("chain", "draw")) - ELASTICITIES) / price.std(("chain", "draw"))
    assert np.abs(errors).max() < 3.5
    # Pooling three stores can narrow it by the root of three at most.
    assert 0.5 < float(price.std(("chain", "draw")).mean()) / (NOISE / 0.1 / np.sqrt(PERIODS)) < 1.2
    np.testing.assert_allclose(drawn.sel(regressor="promotion").mean(("chain", "draw")), 0.7, atol=0.04)


def test_forecasts_and_the_signal_follow_the_regressors(shop, fit, tmp_path):
    _, exog, logs = shop
    forecast = np.log(fit.forecast(HORIZON, exog=exog).draws(4000))
    np.testing.assert_allclose(forecast.mean("draw"), logs[PERIODS:], atol=2 * NOISE)
    np.testing.assert_allclose(forecast.std("draw"), NOISE, rtol=0.6)
    part = np.log(fit.signal("exog").quantile(0.5))
    np.testing.assert_allclose(part - part[0], logs[:PERIODS] - logs[0], atol=2 * NOISE)
    shuffled = exog.isel(store=[2, 0, 1], quarter=slice(PERIODS, None)).transpose("item", "quarter", "store")
    fit.save(tmp_path / "fit.nc")
    again = bmf.load(tmp_path / "fit.nc").forecast(HORIZON, exog=shuffled).draws(4000)
    np.testing.assert_array_equal(np.log(again), forecast)


def test_a_forecast_carries_the_doubt_about_a_coefficient(shop, fit):
    """Far outside the sample's prices, each draw's forecast moves by its own coefficient."""
    dear = shop[1].copy(deep=True)
    dear["price"][PERIODS:] += 1
    moved, usual = (np.log(fit.forecast(1, exog=own).draws()[:, 0]) for own in (dear, shop[1]))
    coefficients = fit.idata.posterior["exog"].sel(regressor="price").to_numpy().reshape(moved.shape)
    np.testing.assert_allclose(moved - usual, coefficients, atol=1e-4)


def test_a_typo_in_a_promotion_is_measured_from_the_promoted_level(shop):
    y, exog, logs = shop[0][:PERIODS].copy(), *shop[1:]
    cell = int(exog.promotion[5:, 0, 0].argmax("quarter")) + 5, 0, 0
    y[cell] *= 10
    first = quick(y, MODEL, exog=exog, draws=50, warmup=20).anomalies().iloc[0]
    assert first["kind"] == "outlier"
    assert np.log(first["expected"]) == pytest.approx(float(logs[cell]), abs=2 * NOISE)


def test_a_long_gap_says_nothing_of_a_coefficient_and_is_filled_with_it(shop):
    y, exog, logs = shop[0][:PERIODS].copy(), *shop[1:]
    y[4:60, 0, 0] = np.nan
    fit = quick(y, MODEL, exog=exog, draws=200, warmup=25)
    price = fit.idata.posterior["exog"].sel(regressor="price", store="A", item="tea").to_numpy().ravel()
    assert abs(price.mean() + 2) < 3.5 * price.std() < 0.5
    filled = np.log(fit.impute().quantile(0.5)[:, 0, 0])
    np.testing.assert_allclose(filled[4:60], logs[4:60, 0, 0], atol=3 * NOISE)


def test_updates_scenarios_and_news(shop, fit):
    y, exog, logs = shop
    given = y[PERIODS + 1 : PERIODS + 2, :1]
    scenario = fit.forecast(HORIZON, given=given, exog=exog).mean()
    updated = fit.update(y[PERIODS : PERIODS + 2], exog=exog, progress=False)
    np.testing.assert_allclose(np.log(scenario[:, 1:]), logs[PERIODS:, 1:], atol=2 * NOISE)
    later = updated.forecast(2, exog=exog).mean()
    np.testing.assert_allclose(np.log(later), logs[-2:], atol=2 * NOISE)
    news = updated.news(fit, {"quarter": "2020Q4", "store": "A", "item": "tea"}, exog=exog, progress=False)
    assert np.abs(news["impact"]).sum() < 2 * NOISE * later[-1, 0, 0]


def test_the_numpyro_model_takes_the_drawn_effects_off_the_data(shop, fit):
    y, exog = shop[0][:PERIODS], shop[1].isel(quarter=slice(PERIODS))
    model = fit.model.numpyro_model(y, exog=exog, anchor=fit.anchor)

    def panel(values):
        return handlers.trace(handlers.substitute(model, values)).get_trace()["y"]["value"]

    with jax.enable_x64(True):
        values = compiled(panel)(model.init_values)
    own = fit.anchor.series_exog
    slopes = model.init_values["series_coefficients"] * own.unit / own.spreads[:, None, None]
    rest = np.log(y) - sum(
        exog[name].broadcast_like(y) * slope for name, slope in zip(own.names, slopes, strict=True)
    )
    np.testing.assert_allclose(
        np.diff(values, axis=0) * fit.anchor.scaling.scale, np.diff(rest, axis=0), atol=1e-9
    )


def test_factors_in_the_levels_use_the_estimates(shop):
    y, exog, logs = shop
    model = bmf.MatrixFactorModel(
        transform="log", factors=None, trends=None, noise_lags=0, volatility=None, noise_correlation=None
    )
    fit = model.fit(y[:PERIODS], "em", exog=exog, draws=400, progress=False)
    assert any("estimated before the fit" in note for note in fit.notes)
    np.testing.assert_allclose(
        np.log(fit.forecast(HORIZON, exog=exog).mean()), logs[PERIODS:], atol=2 * NOISE
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda exog: exog.drop_sel(store="B"), "'price' has no values for store='B'"),
        (lambda exog: exog.rename(item="sku"), "'price' has the dimensions"),
        (lambda exog: exog.isel(quarter=0), "It needs 'quarter'"),
        (lambda exog: exog.drop_vars("rain"), "but the fit has"),
        (lambda exog: exog.isel(quarter=slice(PERIODS)), "is nan at 2020Q1"),
        (
            lambda exog: exog.assign(price=exog.price.where((exog.store != "B") | (exog["item"] != "rice"))),
            r"price\[store='B', item='rice'\]\" is nan at 2020Q1",
        ),
    ],
)
def test_a_missing_regressor_is_named(shop, fit, spoil, message):
    with pytest.raises(ValueError, match=message):
        fit.forecast(HORIZON, exog=spoil(shop[1]))


def test_a_backtest_takes_them(shop):
    y, exog, _ = shop
    result = bmf.backtest(
        MODEL, y, horizon=2, origins=2, exog=exog, draws=50, warmup=20, chains=1, progress=False
    )
    own = result.forecasts.isel(forecaster=0)
    assert np.abs(np.log(own["mean"] / own["actual"])).max() < 5 * NOISE


def test_a_new_row_borrows_the_others_coefficients_and_season(shop):
    y, exog, logs = shop
    season = 0.2 * np.cos(np.arange(len(y)) * np.pi / 2)[:, None, None]
    y, begun = y * np.exp(season), np.arange(len(y))[:, None, None] >= PERIODS - 2
    exog = exog.assign(price=exog.price.where(begun | (exog.store != "C").to_numpy()[:, None]))
    fit = quick(y[:PERIODS, :2], MODEL, exog=exog, draws=200, warmup=25)
    with pytest.warns(UserWarning, match="gains the labels 'C' of 'store'"):
        grown = fit.update(y[PERIODS - 2 : PERIODS, 2:], exog=exog, progress=False)
    assert list(grown.y.store) == ["A", "B", "C"]
    forecast = np.log(grown.forecast(HORIZON, exog=exog).quantile([0.05, 0.5, 0.95]))
    truth = (logs + season)[PERIODS:]
    np.testing.assert_allclose(forecast[1], truth, atol=0.08)
    assert ((forecast[0] < truth) & (truth < forecast[2])).all()
    with pytest.raises(ValueError, match="the panel lacks: 'a '"):
        fit.update(y[PERIODS:, :1].assign_coords(store=["a "]), exog=exog)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.date_range("2021-07-01", periods=3), [3, 4]),  # a Sunday, and the Monday off
        (pd.date_range("2021-06-28", periods=3, freq="W-MON"), [0, 1]),
        (pd.date_range("2021-06-26", periods=3, freq="W-SAT"), [2]),
        (pd.date_range("2021-05-31", periods=3, freq="ME"), [2]),
        (pd.date_range("2021-03-31", periods=3, freq="QE"), [2]),
        (pd.period_range("2021Q2", periods=3, freq="Q"), [1, 5]),
        (pd.date_range("2021-07-03", periods=3, freq="12h", tz="America/Chicago"), [2, 3, 4, 5]),
    ],
)
def test_holidays_fall_in_their_periods(times, expected):
    assert np.flatnonzero(holiday_table("US", times, 6)["Independence Day"]).tolist() == expected


def test_holidays_are_no_factor_of_a_fit_in_the_levels():
    days = pd.date_range("2021-09-01", periods=140)
    values = np.random.default_rng(0).normal(50, 1, (len(days), 4, 3))
    values -= 4 * holiday_table("US", days, len(days)).to_numpy().any(1)[:, None, None]
    y = xr.DataArray(values, {"day": days}, ("day", "store", "item"))
    model = bmf.MatrixFactorModel(
        factors_in="levels", factors=None, trends=None, noise_lags=0, errors="normal", holidays="US"
    )
    assert quick(y, model, draws=20, warmup=20).rank_probabilities()[0, 0] > 0.9


def test_holidays_by_row():
    days = pd.date_range("2021-09-01", "2022-10-05")
    values = np.random.default_rng(0).normal(50, 1, (len(days), 2, 2))
    values[(days.month == 10) & (days.day == 3), 0] -= 30  # the day of German unity
    y = xr.DataArray(values, {"day": days, "country": ["DE", "FR"]}, ("day", "country", "item"))
    model = bmf.MatrixFactorModel(holidays={"DE": "DE", "FR": "FR"})
    fit = quick(y[:-5], model, draws=50, warmup=20)
    np.testing.assert_allclose(
        fit.forecast(5).mean()[:, :, 0], [[50, 50]] * 2 + [[20, 50]] + [[50, 50]] * 2, atol=3
    )
    assert not fit.idata.posterior["exog"].sel(regressor="German Unity Day", country="FR").any()
    with pytest.raises(ValueError, match="code of a country"):
        bmf.MatrixFactorModel(holidays="Atlantis")
    with pytest.raises(ValueError, match="goes by row"):
        model.fit(y.assign_coords(country=["DE", "IT"]))
    with pytest.raises(ValueError, match="holidays need dates"):
        bmf.MatrixFactorModel(holidays="US").fit(values)
