"""Outliers, jumps, zeros and other odd values under the default model, against the panels that they were planted in."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.auto import innovations
from tests.problems import quick

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "error::RuntimeWarning")

PERIODS, HORIZON = 64, 8
QUARTERS = pd.period_range("2005Q1", periods=PERIODS + HORIZON, freq="Q")


@pytest.fixture(autouse=True, scope="module")
def _few_settings():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(innovations, "MOST_SETTINGS", 128)
        yield


def sales(seed=0):
    """3 × 3 whole-numbered series of 300 to 900, with a season, slow wandering and 2% of noise."""
    rng, shape = np.random.default_rng(seed), (len(QUARTERS), 3, 3)
    logs = 0.08 * np.cos(np.arange(len(QUARTERS)) * np.pi / 2)[:, None, None] + rng.normal(0, 0.02, shape)
    values = np.round(rng.uniform(300, 900, shape[1:]) * np.exp(logs + rng.normal(0, 0.005, shape).cumsum(0)))
    return xr.DataArray(values, {"time": QUARTERS}, ("time", "row", "col"))


def fitted(y, exog=None, draws=150, **options):
    model = bmf.MatrixFactorModel(**{"season": 4, "factors_in": "innovations"} | options)
    return quick(y[:PERIODS], model, exog=exog, draws=draws, warmup=25)


def briefly_fitted(y, exog=None):
    """For what is settled before any draw."""
    return fitted(y, exog, draws=10)


def bands(fit):
    return fit.forecast(HORIZON).quantile([0.05, 0.5, 0.95]).to_numpy()


def widths(fit):
    return np.ptp(bands(fit), axis=0).mean(0)


@pytest.fixture(scope="module")
def clean():
    return fitted(sales())


@pytest.mark.parametrize("periods", [[0], [2], [30], [30, 31], [10, 30, 62]])
def test_typos_are_named_and_change_nothing(clean, periods):
    y = sales()
    y[periods, 1, 2] *= 10
    fit = fitted(y)
    (note,) = fit.notes
    assert note.startswith("Set aside")
    assert all(f"time={QUARTERS[period]}, row=1, col=2" in note for period in periods)
    np.testing.assert_allclose(widths(fit), widths(clean), rtol=0.2)
    np.testing.assert_allclose(bands(fit)[1], bands(clean)[1], rtol=0.02)
    np.testing.assert_array_equal(fit.impute().mean(), y[:PERIODS])


def test_ordinary_and_heavy_tailed_panels_have_no_events(clean):
    assert not clean.notes
    assert not briefly_fitted(sales().copy(data=np.random.default_rng(0).standard_t(5, sales().shape))).notes


def test_normal_errors_set_nothing_aside(clean):
    y = sales()
    y[30, 1, 2] *= 10
    fit = fitted(y, errors="normal")
    assert not fit.notes
    assert widths(fit)[1, 2] > 3 * widths(clean)[1, 2]


def test_a_promotion_that_a_regressor_explains_is_no_outlier():
    promoted = np.isin(np.arange(PERIODS), [9, 30, 47]) * 1.0
    y = sales()[:PERIODS]
    y[:, 0, 0] += 500 * promoted
    assert not briefly_fitted(y, promoted).notes
    assert briefly_fitted(y).notes


@pytest.mark.parametrize("since", [4, 25])
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_jump_is_followed(clean, since, transform):
    y = sales()
    y[PERIODS - since :, 0, 1] = (
        y[PERIODS - since :, 0, 1] * 3 if transform else y[PERIODS - since :, 0, 1] + 900
    )
    fit = fitted(y, transform=transform)
    assert f"time={QUARTERS[PERIODS - since]}, row=0, col=1" in fit.notes[0]
    np.testing.assert_allclose(bands(fit)[1], y[PERIODS:], rtol=0.12)
    np.testing.assert_allclose(fit.signal().mean()[:, 0, 1], y[:PERIODS, 0, 1], rtol=0.12)


def test_a_wild_last_value_is_mixed_until_the_next_one_decides(tmp_path):
    y = sales()
    y[PERIODS - 1, 2, 0] += 2000
    fitted(y).save(tmp_path / "fit.nc")
    fit = bmf.load(tmp_path / "fit.nc")
    assert fit.notes[0].startswith("Too recent")
    assert float((fit.forecast(1).draws()[:, 0, 2, 0] > 1500).mean()) == pytest.approx(1 / 3, abs=0.02)
    for change in (0, 2000):
        later = y[PERIODS : PERIODS + 2, 2:, :1].assign_coords(row=[2], col=[0]) + change
        given, updated = fit.forecast(3, given=later), fit.update(later, progress=False)
        assert updated.notes[0].startswith("Too recent" if change else "Set aside")
        for prediction in (given, updated.forecast(1)):
            ends = prediction.quantile([0.1, 0.9])[:, -1, 2, 0]
            np.testing.assert_allclose(ends, float(y[PERIODS + 2, 2, 0]) + change, atol=100)


def test_a_last_period_that_is_only_partly_reported():
    y = sales()
    y[PERIODS - 1] *= 0.25
    fit = fitted(y, transform="log")
    assert fit.notes[0].startswith("Too recent")
    assert "and 4 more" in fit.notes[0]
    np.testing.assert_allclose(bands(fit)[1], y[PERIODS:], rtol=0.12)


def test_an_update_warns_of_a_wild_value_and_its_news_add_up(clean):
    new = sales()[PERIODS : PERIODS + 1]
    new[0, 0, 0] *= 100
    with pytest.warns(UserWarning, match="Check their units.*time=2021Q1, row=0, col=0"):
        updated = clean.update(new, progress=False)
    news = updated.news(clean, {"time": "2021Q2", "row": 0, "col": 0}, progress=False)
    assert news["impact"].sum() == pytest.approx(
        float(updated.forecast(1).mean()[0, 0, 0] - news.attrs["before"]), rel=0.05
    )


def test_factors_in_the_levels_set_outliers_aside_too():
    y = bmf.simulate((60, 5, 4), factors=(1, 1), trends=None, seed=2).y
    model = bmf.MatrixFactorModel(
        factors=(1, 1), trends=None, noise_lags=0, volatility=None, noise_correlation=None, errors="outliers"
    )
    wrong, missing = y.copy(), y.copy()
    wrong[20, 1, 1], missing[20, 1, 1] = 500, np.nan
    found, expected = (model.fit(own, "em").forecast(2).quantile([0.1, 0.9]) for own in (wrong, missing))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("transform", [None, "log1p", "count"])
@pytest.mark.parametrize(
    "closed",
    [
        pytest.param(slice(60), id="launch"),
        pytest.param(slice(30), id="early launch", marks=pytest.mark.long),
        pytest.param(slice(35, 60), id="relaunch", marks=pytest.mark.long),
    ],
)
def test_a_product_is_launched(transform, closed):
    y = sales()
    y[closed, 0, 0] = 0
    np.testing.assert_allclose(bands(fitted(y, transform=transform))[1], y[PERIODS:], rtol=0.2)


@pytest.mark.parametrize("transform", ["log1p", "count"])
def test_a_product_is_dropped(transform):
    y = sales()
    y[55:, 0, 0] = 0
    assert fitted(y, transform=transform).forecast(HORIZON).mean()[:, 0, 0].max() < 5


@pytest.mark.parametrize("transform", ["log1p", "log"])
def test_bursts_in_logs_have_the_data_s_mean(transform):
    rng, shape = np.random.default_rng(1), sales().shape
    values = np.exp(rng.normal(3, 1.3, shape) * np.where(rng.random((shape[0], 1, 1)) < 0.1, 1.4, 1))
    y = sales().copy(data=values * (rng.random(shape) < 0.4 if transform == "log1p" else 1))
    means = fitted(y, transform=transform).forecast(HORIZON).mean()
    assert 0.5 < means.mean() / y.mean() < 2
    assert (means < y.max("time")).all()


def test_a_series_that_has_long_stood_still_gets_a_narrow_band(clean):
    y = sales()
    y[40:, 1, 1] = y[39, 1, 1]
    assert widths(fitted(y))[1, 1] < widths(clean)[1, 1] / 3


@pytest.mark.parametrize("kind", ["double", "single", "remainder"])
def test_a_series_that_only_rounding_moves_is_constant(kind):
    y, shares = sales(), np.random.default_rng(0).dirichlet(np.ones(9), len(QUARTERS))
    y[:, 0, 0] = shares.astype(np.float32 if kind == "single" else float).sum(1) - (kind == "remainder")
    assert np.ptp(y[:, 0, 0].to_numpy()) > 0
    fit = briefly_fitted(y)
    assert fit.notes[0].startswith("Constant: row=0, col=0")
    assert not fit.update(y[PERIODS:], progress=False).forecast(1).std()[0, 0, 0]


def test_a_regressor_that_only_rounding_moves_has_no_effect():
    fit = briefly_fitted(
        sales(),
        pd.DataFrame({"tax": np.diff(0.07 * np.arange(PERIODS + 1))}, QUARTERS[:PERIODS]),
    )
    assert "'tax' is constant but for rounding" in fit.notes[0]
    np.testing.assert_array_equal(*(fit.forecast(1, exog=[tax]).mean() for tax in (0.07, 0.2)))


@pytest.mark.parametrize("values", [[4e8], [0.002], [7e7, 7.1e7]])
def test_a_new_series_has_a_band_in_proportion_to_its_level(values):
    y = sales()[:PERIODS]
    y[:, 2, 2] = np.r_[np.full(PERIODS - len(values), np.nan), values]
    low, _, high = bands(fitted(y, factors_in="auto"))[:, 0, 2, 2] / values[-1]
    assert 0.5 < low < 0.99
    assert 1.01 < high < 1.5


def test_a_mean_that_cannot_be_believed_gets_a_warning():
    exog = np.random.default_rng(0).normal(size=PERIODS)
    y = sales()[:PERIODS]
    y[:, 1, 0] += 100 * exog
    fit = fitted(y, exog)
    with pytest.warns(UserWarning, match="row=1, col=0 lies far outside.*future regressors"):
        fit.forecast(1, exog=[200.0]).mean()


def test_a_lopsided_mean_gets_a_warning():
    def prediction(draws):
        return bmf.Prediction(
            "forecast", sales()[:1, :1, :1] * np.nan, 1000, lambda _: lambda *_: draws, sales()
        )

    with pytest.warns(UserWarning, match="beyond 99% of its own draws"):
        prediction(np.r_[np.linspace(400, 600, 999), 2e5][None]).mean()
    with warnings.catch_warnings(action="error"):
        prediction(np.r_[np.zeros(997), 1, 1, 2][None]).mean()


@pytest.mark.long
def test_the_prior_s_panels_look_like_the_data():
    """White noise has the narrowest range. With 100 draws the share errs by about 0.015."""
    y = sales().copy(data=np.random.default_rng(0).normal(size=sales().shape))
    panels = bmf.MatrixFactorModel(season=4).prior_predictive(y, 100).prior_predictive["observed"]
    assert np.isfinite(panels).all()
    assert (abs(panels) < 10 * (y.max("time") - y.min("time"))).mean() > 0.9


def plant(rng, series, zero):
    start = rng.integers(PERIODS)
    match rng.integers(6):
        case 0:
            series[start] *= rng.choice([10, 1000])
        case 1:
            series[start : start + rng.integers(1, 12)] = zero
        case 2:
            series[start:] *= rng.choice([2, 20])
        case 3:
            series[start:] = series[start]
        case 4:
            series[: rng.integers(PERIODS - 6, PERIODS)] = np.nan
        case 5:
            series[-rng.integers(1, 4) :] = zero


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 4))])
@pytest.mark.parametrize("transform", [None, "log", "log1p", "count", ("logit", 0, 1e8)], ids=str)
def test_faults_at_random_leave_means_sane_and_other_series_alone(clean, transform, seed):
    """Means stay within three times their series' largest value, and untouched bands within a factor of 1.5."""
    rng, y = np.random.default_rng([seed, len(str(transform))]), sales()[:PERIODS]
    before, touched = widths(clean), np.zeros((3, 3), bool)
    for row, col in rng.integers(3, size=(3, 2)):
        plant(rng, y.data[:, row, col], 0 if transform in (None, "log1p", "count") else 1)
        touched[row, col] = True
    fit = fitted(y, transform=transform)
    assert (abs(fit.forecast(HORIZON).mean()) <= 3 * y.max("time") + 1).all()
    assert (abs(np.log(widths(fit)[~touched] / before[~touched])) < np.log(1.5)).all()
