"""Messy panels under the default model, whose factors are in the innovations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from tests import mixed
from tests.problems import compilations, correlated_panel, equicorrelation, quick

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "error::RuntimeWarning")

SHAPE = (60, 6, 5)
# "auto" would move some of these panels' factors to the levels, which test_messy_data.py covers.
MODEL = bmf.MatrixFactorModel(factors_in="innovations")
QUICK = {"draws": 20, "warmup": 20}


def panel(periods=SHAPE[0], rows=SHAPE[1], cols=SHAPE[2], persistence=0.9):
    return 50 + correlated_panel(periods, equicorrelation(rows, 0.4), equicorrelation(cols, 0.4), persistence)


@pytest.fixture
def y():
    return panel()


def fitted(y, model=MODEL, **options):
    return quick(y, model, **{"draws": 100, "warmup": 40} | options)


def assert_finite(fit):
    assert np.isfinite(fit.forecast(3).draws()).all()
    assert np.isfinite(fit.impute().mean()).all()
    assert np.isfinite(fit.signal().mean()).all()
    assert np.isfinite(fit.loadings().row).all()
    assert np.isfinite(fit.diagnostics["max_rhat"]).all()
    assert "nan" not in repr(fit.summary())


def assert_same_forecasts(first, second, transform):
    """Means within Monte Carlo error: 600 draws at an efficiency of 1/3 or better make it 0.1 sd for the pair."""
    a, b = (fitted(own, draws=300).forecast(2) for own in (first, second))
    assert (abs(transform(b.mean().to_numpy()) - a.mean()) / a.std()).max() < 0.45


@pytest.mark.usefixtures("few_settings")
def test_empty_periods_and_a_ragged_end(y):
    truth = y.copy()
    y[5] = y[15:45] = y[-2:, :3] = np.nan
    imputed = fitted(y).impute()
    width = imputed.std().mean(("row", "col")).to_numpy()
    assert width[30] > width[15] > 0
    assert width[30] > width[5]
    low, high = imputed.quantile([0.01, 0.99]).to_numpy()
    assert ((low < truth) & (truth < high))[np.isnan(y)].mean() > 0.9
    # A fill value that acted as data would pull the gap towards it.
    shifted = fitted(y + 1000).impute().mean() - 1000
    assert (abs(shifted - imputed.mean())[30] / imputed.std()[30]).max() < 1


@pytest.mark.usefixtures("few_settings")
def test_empty_periods_at_either_end(y):
    y[:3] = y[-3:] = np.nan
    whole, cut = fitted(y, **QUICK), fitted(y[:-3], **QUICK)
    assert_finite(whole)
    assert list(whole.forecast(1).mean()["time"]) == [60]
    np.testing.assert_allclose(whole.forecast(1).draws(), cut.forecast(4).draws()[:, 3:])
    assert whole.loadings().path.sizes["time"] == 60


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_series_never_observed(y, transform):
    truth, y[:, 2, 3] = y[:, 2, 3].copy(), np.nan
    fit = fitted(y, replace(MODEL, transform=transform))
    assert_finite(fit)
    low, high = fit.impute().quantile([0.01, 0.99])[..., 2, 3].to_numpy()
    assert np.mean((low < truth) & (truth < high)) >= 0.9
    width = fit.forecast(1).std()
    assert width[0, 2, 3] > 1.3 * width.median()
    assert any("Never observed" in note and "row=2, col=3" in note for note in fit.notes)
    with pytest.raises(ValueError, match="refit=True"):
        fit.update(np.ones((1, *SHAPE[1:])))


@pytest.mark.parametrize("where", [(1, 1), (1, slice(None)), (slice(None), 1)], ids=["one", "row", "column"])
def test_constant_series_stay_constant(y, where):
    y[:, *where] = 7.25
    y[9, 1, 1] = np.nan
    fit = fitted(y, **QUICK)
    assert_finite(fit)
    assert (fit.forecast(3).draws()[..., *where] == 7.25).all()
    assert (fit.impute().draws()[..., *where] == 7.25).all()
    assert np.isfinite(fit.rank_probabilities()).all()


TIME = np.arange(SHAPE[0])[:, None, None]
DEGENERATE = {
    "copy": lambda y: y[:, [0, 0, 2, 3, 4, 5]],
    "sum": lambda y: np.concatenate([y[:, 1:].sum(1, keepdims=True), y[:, 1:]], 1),
    "all alike": lambda y: y[:, :1, :1] + 0 * y,
    "growth": lambda y: 1.03**TIME * (np.arange(30).reshape(SHAPE[1:]) + 1),
    "straight lines": lambda y: TIME * y[0],
    "near unit root": lambda y: panel(persistence=1 - 1e-10),
    "noise of 1e-6": lambda y: (own := panel(500, 3, 2))[:, :1, :1] * own[0] + 1e-6 * own,
    "float32": lambda y: y.astype(np.float32),
    "integers": lambda y: np.ma.array(y.astype(int), mask=y > 54),
    "one column": lambda y: panel(12, 12, 1),
    "one row": lambda y: y[:, :1],
    "one series": lambda y: y[:, :1, :1],
    "six periods": lambda y: y[:6],
    "a long side": lambda y: np.where((own := panel(20, 70, 2)) > 54, np.nan, own),
}


@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_panels_give_finite_fits(y, kind):
    fit = fitted(DEGENERATE[kind](y), **QUICK)
    assert_finite(fit)
    last = fit.impute().mean()[-1]
    assert (abs(fit.forecast(1).quantile(0.5)[0] / last - 1) < 0.2).all()


@pytest.mark.usefixtures("few_settings")
def test_units_change_nothing(y):
    units = np.outer([1, 1, 1e4, 1, 1, 1], [1e9, 1e-3, 1, 1, 1])
    assert_same_forecasts(y, y * units, lambda mean: mean / units)


@pytest.mark.usefixtures("few_settings")
def test_order_changes_nothing_even_with_a_first_row_of_noise(y):
    y[:, 0] = np.random.default_rng(1).standard_normal(y[:, 0].shape)
    assert_same_forecasts(y, y[:, ::-1, ::-1], lambda mean: mean[:, ::-1, ::-1])


@pytest.mark.usefixtures("few_settings")
def test_a_series_seen_every_third_period(y):
    truth = y.copy()
    y[np.arange(SHAPE[0]) % 3 > 0, 0, 0] = np.nan
    imputed = fitted(y).impute()
    assert (abs(imputed.mean() - truth) / imputed.std())[1::3, 0, 0].max() < 4.5


def test_a_crash_under_logs_leaves_means_of_the_order_of_the_quantiles():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.01, (90, 1, 1)).cumsum(0) + rng.normal(0, 0.01, (90, 5, 3))
    logs[-2:] -= np.multiply.outer([0.3, 1.0], rng.uniform(0.6, 1.4, (5, 3)))
    forecast = fitted(np.exp(logs), replace(MODEL, transform="log"), draws=300).forecast(12)
    high = forecast.quantile([0.95])[0]
    assert (forecast.mean() < 2 * high).all()
    assert (forecast.std() < 10 * high).all()


def test_series_that_are_new_or_have_stopped():
    y = 50 + np.random.default_rng(0).normal(size=(90, 5, 3))
    y[:, 2, 2], y[30:, 1, 1] = [np.nan] * 87 + [50.0] * 3, 0.0
    y[:, 4], y[-1, 4, 0] = np.nan, 50.0
    forecast = fitted(y).forecast(4)
    assert 0.5 < forecast.std()[0, 2, 2] < 3
    assert 0.5 < forecast.std()[0, 4, 0] < 4
    assert forecast.mean()[0, 4, 0] == pytest.approx(50, rel=0.02)
    # Its mean over the sample is 17.
    assert np.abs(forecast.quantile(0.5)[:, 1, 1]).max() < 3


def test_series_that_repeat_and_sometimes_jump_stay_in_their_range():
    rng, shape = np.random.default_rng(0), (90, 5, 3)
    jumps = rng.integers(-10, 11, shape) * (rng.random(shape) < 0.05)
    counts = rng.integers(40, 100, shape[1:]) + jumps.cumsum(0)
    forecast = fitted(counts).forecast(7)
    assert np.abs(forecast.quantile([0.5])[0] - counts[-1]).max() < 3
    assert np.abs(forecast.draws() - counts[-1]).max() < 100


@pytest.mark.parametrize(
    ("options", "periods", "arguments", "message"),
    [
        ({"factors": (7, 1)}, 60, {}, r"factors=\(7, 1\) exceeds.*\(6, 5\)"),
        ({}, 3, {}, "data in 3 periods"),
        ({"season": 59}, 60, {}, "season takes 59"),
        ({}, 60, {"draws": 10**7}, r"would take [\d.]+ GB"),
        ({}, 60, {"cut": False}, 'use method="nuts"'),
        ({}, 60, {"exog": np.ones(60)}, "exog 'x0' is constant"),
        ({}, 60, {"init": "a fit"}, "init must be"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(y, options, periods, arguments, message):
    with compilations() as seen, pytest.raises((ValueError, TypeError), match=message):
        replace(MODEL, **options).fit(y[:periods], **arguments)
    assert not seen


@pytest.mark.usefixtures("few_settings")
def test_a_season_and_regressors_are_continued_updated_and_saved(y, tmp_path):
    months, rng = pd.period_range("2001-01", periods=60, freq="M"), np.random.default_rng(1)
    oil = pd.DataFrame({"oil": rng.normal(50, 10, 60)}, months)
    y += np.tile(rng.normal(0, 5, (12, *SHAPE[1:])), (5, 1, 1)) + 0.3 * oil.to_numpy()[..., None]
    y = xr.DataArray(y, {"month": months, "city": list("abcdef"), "item": list("vwxyz")})
    fit = fitted(y[:56].drop_isel(month=7), replace(MODEL, season=12, errors="normal"), exog=oil)
    np.testing.assert_allclose(fit.idata.posterior["exog"].mean(("chain", "draw")), 0.3, atol=0.05)
    forecast = fit.forecast(4, exog=oil[::-1])
    assert (abs(forecast.mean() - y[56:]) / forecast.std()).max() < 4.5
    # The true sds run from 1 to 1.8, and the season and the regressor would each add more than 3.
    assert forecast.std().mean() < 2.5

    new = y[56:58, ::-1].assign_coords(month=months[56:58].to_timestamp())
    updated = fit.update(new, exog=oil, progress=False)
    xr.testing.assert_equal(updated.y[56:], y[56:58])
    xr.testing.assert_identical(fit.forecast(4, exog=oil).draws(), forecast.draws())
    updated.save(tmp_path / "fit.nc")
    loaded = bmf.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_identical(*(own.forecast(2, exog=oil).draws() for own in (loaded, updated)))


@pytest.mark.usefixtures("few_settings")
def test_filling_one_cell_of_the_last_period_moves_the_nowcast(y):
    y[-1, 1:] = np.nan
    fit = fitted(y)
    before = fit.impute(start=59).sel(row=[1, 2], col=[0])
    new = (before.mean() + 2 * before.std()).sel(row=[1])
    after = fit.update(new, progress=False).impute(start=59).sel(row=[2], col=[0])
    assert (after.mean() - before.mean()).item() > 0.2 * before.std()[0, 1].item()


@pytest.mark.usefixtures("few_settings")
def test_mixed_frequencies_add_up_to_what_was_published(tmp_path):
    y = mixed.published()
    fit = fitted(y, replace(MODEL, transform=mixed.MODEL.transform, aggregation=mixed.MODEL.aggregation))
    assert_finite(fit)
    fit.save(tmp_path / "fit.nc")
    later = mixed.published(48)
    for own in (fit, bmf.load(tmp_path / "fit.nc").update(later[46:], progress=False)):
        fine = mixed.on_scale(own.impute().draws(5), 1).reshape(5, -1)
        seen = own.y.notnull().to_numpy().ravel()
        found = fine @ mixed.averaging(len(own.y))[seen].T
        np.testing.assert_allclose(found - mixed.on_scale(own.y).ravel()[seen], 0, atol=1e-5)


def test_a_long_panels_file_is_of_the_order_of_its_draws(tmp_path):
    y = panel(2000)
    fit = fitted(y, draws=20, warmup=0, chains=1)
    fit.save(tmp_path / "fit.nc")
    # Less than a single-precision number for each draw and cell.
    assert (tmp_path / "fit.nc").stat().st_size < 4 * 20 * y.size


@pytest.mark.usefixtures("few_settings")
def test_a_backtest_sees_nothing_from_after_an_origin_or_before_its_publication(y):
    other, options = y.copy(), {"origins": [50, 56], "delays": {1: 2}, "progress": False} | QUICK
    other[50:] = other[50:] * np.linspace(1, 1000, 5) + 77
    other[48:, :, 1] += 50
    first, second = (bmf.backtest(bmf.MatrixFactorModel(), own, **options) for own in (y, other))
    assert first.model.factors_in == "innovations"
    for name in ("mean", "lower", "upper"):
        xr.testing.assert_identical(first.forecasts[name][:, 0], second.forecasts[name][:, 0])
    assert not np.allclose(first.forecasts["mean"][0, 1, 2:], second.forecasts["mean"][0, 1, 2:])
