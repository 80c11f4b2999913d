"""transform="count", against the laws that the panels were drawn from."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesmf as bmf
from bayesmf.statespace.truncated import cut_student, redraw_within
from tests.problems import quick

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "error::RuntimeWarning")

PERIODS, KINDS = 140, ["rare", "small", "lumpy", "large", "price"]
WEEK = np.array([0.6, 0.8, 1.0, 1.0, 1.0, 1.2, 1.4])
MODEL = bmf.MatrixFactorModel(season=7, transform=dict.fromkeys(KINDS[:4], "count"))


def shops(periods, seed=0):
    """Four shops whose trade shares a daily shock, and rises by half in a promotion."""
    rng, shape = np.random.default_rng(seed), (periods, 4)
    promoted = (rng.random(periods) < 0.3) * 1.0
    trade = (WEEK[np.arange(periods) % 7] * (1 + promoted / 2) * rng.gamma(10, 0.1, periods))[:, None]
    lumps = (rng.random(shape) < 0.25) * rng.integers(50, 150, shape)
    columns = [rng.poisson(0.08 * trade, shape), rng.poisson(2 * trade, shape), lumps]
    values = np.stack([*columns, rng.poisson(400 * trade, shape), rng.normal(size=shape)], -1)
    coords = {"day": pd.date_range("2025-01-06", periods=periods), "shop": list("abcd"), "kind": KINDS}
    return xr.DataArray(values, coords, tuple(coords)), promoted


Y, PROMOTED = shops(PERIODS)
Y[40:44, 0, 1] = Y[-1, 1, 1] = np.nan


@pytest.fixture(scope="module")
def fit():
    return quick(Y, MODEL, exog=PROMOTED, draws=200, warmup=50)


@pytest.fixture(scope="module")
def week(fit):
    return fit.forecast(7, exog=np.zeros(7)).draws(2000)


def test_draws_are_whole_beside_a_continuous_column(fit, week):
    for draws in (week, fit.impute().draws(20), fit.predictive(5).posterior_predictive["observed"].fillna(0)):
        counts = draws.sel(kind=KINDS[:4])
        assert ((counts >= 0) & (counts % 1 == 0)).all()
        assert (draws.sel(kind="price") % 1 > 0).mean() > 0.99


@pytest.mark.parametrize(("kind", "error"), [("rare", 0.5), ("small", 0.2), ("lumpy", 0.3), ("large", 0.15)])
def test_each_kind_has_its_mean_and_its_zeros(week, kind, error):
    """The errors are about four times those of the column's mean in the sample."""
    many, promoted = shops(7000, 1)
    truth, draws = many.sel(kind=kind)[promoted == 0], week.sel(kind=kind)
    assert float(draws.mean()) == pytest.approx(float(truth.mean()), rel=error)
    assert float((draws == 0).mean()) == pytest.approx(float((truth == 0).mean()), abs=0.06)
    assert draws.quantile(0.999) < 2 * truth.max()


def test_lumps_keep_their_size(week):
    draws = week.sel(kind="lumpy")
    assert ((draws > 0) & (draws < 45)).mean() < 0.02


@pytest.mark.long
def test_an_outbreak_after_years_of_calm_keeps_its_size():
    """It takes up less than a hundredth of the sample."""
    rates = np.r_[np.ones(1184), np.geomspace(2, 100, 5), np.full(10, 200.0)]
    y = np.random.default_rng(0).poisson(rates[:, None, None], (len(rates), 2, 2)).astype(float)
    means = quick(y, bmf.MatrixFactorModel(transform="count")).forecast(1).mean()
    np.testing.assert_allclose(means, 200, rtol=0.25)


def test_the_season_and_the_promotion_are_learnt(fit, week):
    usual, promoted = week.mean("draw"), fit.forecast(7, exog=np.ones(7)).mean()
    for kind in ("small", "large"):
        assert np.corrcoef(usual.sel(kind=kind).mean("shop"), WEEK)[0, 1] > 0.85
        assert float(promoted.sel(kind=kind).sum() / usual.sel(kind=kind).sum()) == pytest.approx(
            1.5, abs=0.25
        )


@pytest.mark.parametrize("by_update", [False, True], ids=["scenario", "update"])
def test_counts_that_are_given_move_the_others(fit, week, by_update):
    def nowcast(factor):
        given = np.round(factor * week.mean("draw")[:1]).sel(shop=list("abc"), kind=["small", "large"])
        if by_update:
            means = fit.update(given, exog=[0.0], progress=False).impute().mean()[-1:]
        else:
            means = fit.forecast(1, given=given, exog=[0.0]).mean()
        np.testing.assert_array_equal(means.sel(given.coords), given)
        return float(means.sel(shop="d", kind="large")[0])

    assert nowcast(1.5) / nowcast(0.5) > 2  # it would be 3 if the shock were known exactly


def test_a_saved_fit_predicts_the_same(fit, week, tmp_path):
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        bmf.load(tmp_path / "fit.nc").forecast(7, exog=np.zeros(7)).draws(2000), week
    )


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("method", ["nuts", "svi", "em"])
@pytest.mark.long
def test_the_engines_agree(method):
    """A mean of 2,000 draws from 300 errs by about 0.03 sd."""
    y, model = Y[:50, :2, :2], bmf.MatrixFactorModel(transform="count")
    own, usual = (
        model.fit(y, name, draws=300, warmup=50, chains=1, progress=False).forecast(1).draws(2000)
        for name in (method, "gibbs")
    )
    assert (abs(own.mean("draw") - usual.mean("draw")) / usual.std("draw")).max() < 0.2


def test_the_numpyro_model_has_the_latent_values_as_a_site():
    y = Y[:30, :2, :2]
    model = bmf.MatrixFactorModel(transform="count").numpyro_model(y)
    (lower, upper), offsets = (
        model._joint.plan.bounds[:, :, 1:].reshape(2, -1),
        model.init_values["latent_offsets"],
    )
    assert ((lower < offsets) & (offsets < upper)).all()


@pytest.mark.usefixtures("few_starts")
def test_factors_in_the_levels_give_whole_draws():
    model = bmf.MatrixFactorModel(
        factors=(1, 1), trends=None, transform="count", volatility=None, noise_correlation=None
    )
    draws = model.fit(Y[..., :2], "em").forecast(7).draws()
    assert (draws % 1 == 0).all()
    np.testing.assert_allclose(
        draws.mean(("draw", "day", "shop")), Y[..., :2].mean(("day", "shop")), rtol=0.3
    )


@pytest.mark.parametrize("transform", ["count", "log1p"])
@pytest.mark.usefixtures("few_settings")
def test_a_series_that_is_never_observed_stays_near_its_column(transform):
    y = Y[:50, :2, [1, 3]].copy()
    y[:, 0, 0] = np.nan
    means = quick(y, bmf.MatrixFactorModel(transform=transform)).forecast(3).mean()
    assert means[:, 0, 0].max() < 5 * y[:, 1, 0].max()


@pytest.mark.parametrize("value", [-1.0, 2.5])
def test_a_value_that_is_no_count_is_refused_by_its_cell(fit, value):
    y = Y.copy()
    y[3, 2, 1] = value
    for call in (MODEL.fit, fit.update):
        with pytest.raises(ValueError, match=r"whole numbers.*day=2025-01-09, shop='c', kind='small'"):
            call(y)


def test_the_log_likelihood_is_refused_by_name(fit):
    with pytest.raises(ValueError, match=r'transform="count".*backtest'):
        fit.log_likelihood()


@pytest.mark.parametrize(("lower", "upper"), [(-50, 0.3), (-0.2, 0.4), (3, 5), (9, 60), (-1, 50)])
def test_draws_within_bounds_are_scipy_s(lower, upper):
    rng, bounds = np.random.default_rng(0), np.multiply.outer([lower, upper], np.ones((1, 1, 5000)))
    normal = redraw_within(rng, bounds.mean(0), bounds.mean(0), np.ones((1, 1, 1)), bounds)
    assert stats.kstest(normal.ravel(), stats.truncnorm(lower, upper).cdf).pvalue > 1e-4
    (low, high), drawn = stats.t.sf([lower, upper], 4), cut_student(rng, 4, *bounds).ravel()
    assert stats.kstest((low - stats.t.sf(drawn, 4)) / (low - high), "uniform").pvalue > 1e-4


@pytest.mark.long
def test_a_few_events_do_not_set_the_volatility():
    """Each series has about five. Their mean is known to 7%, and the sizes that the links allow add about 10%."""
    y = np.random.default_rng(1).poisson(0.05, (100, 8, 5))
    fit = bmf.MatrixFactorModel(transform="count").fit(y, draws=100, warmup=30, chains=2, progress=False)
    assert fit.forecast(8).mean().mean() == pytest.approx(y.mean(), rel=0.2)
    assert np.abs(fit._record.plan.volatility[0][:, fit._record.plan.rare]).max() < 0.1
