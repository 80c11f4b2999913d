"""Every call that worked on a default fit of release 59c185b works on a default fit made now.

What "auto" chooses may change, and so may every number. So these tests look at shapes, labels and finiteness. On this
panel that release kept a trend and correlated the noise, so programs ask for both.
"""

import dataclasses
import pickle

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from numpyro import handlers
from numpyro.infer import MCMC

import bayesmf as bmf
from tools.make_saved_fit import penn_cut

pytestmark = [
    pytest.mark.filterwarnings("ignore:The chains disagree"),
    pytest.mark.usefixtures("few_starts"),
]

CHAINS, DRAWS = 2, 20
QUICK = {"chains": CHAINS, "draws": DRAWS, "warmup": 20, "progress": False}
MODEL = bmf.MatrixFactorModel(transform="log")
USA = {"country": "USA", "variable": "rgdpna"}
FUTURE = [2020, 2021, 2022]


@pytest.fixture(scope="module")
def y():
    return penn_cut(40, 6)


@pytest.fixture(scope="module")
def fit(y):
    return MODEL.fit(y, **QUICK)


@pytest.fixture(scope="module")
def release(fit):
    """Next year's employment in two countries."""
    return fit.forecast(1).mean().sel(country=["USA", "JPN"], variable=["emp"])


@pytest.fixture(scope="module")
def updated(fit, release):
    return fit.update(release, progress=False)


def check_panel(panel, y, times, *front):
    assert panel.dims == (*front, *y.dims)
    assert list(panel.get_index(y.dims[0])) == list(times)
    for dim in y.dims[1:]:
        assert list(panel.get_index(dim)) == list(y.get_index(dim))
    assert np.isfinite(panel).all()


def check_prediction(prediction, y, times):
    assert isinstance(prediction, bmf.Prediction)
    check_panel(prediction.mean(), y, times)
    check_panel(prediction.std(), y, times)
    check_panel(prediction.quantile([0.05, 0.95]), y, times, "quantile")
    check_panel(prediction.draws(), y, times, "draw")


def check_fit(fit, y):
    assert isinstance(fit, bmf.Fit)
    assert fit.y.dims == y.dims
    check_prediction(fit.forecast(2), y, fit.y["year"].values[-1] + np.array([1, 2]))


def check_draws(dataset, chains=CHAINS, draws=DRAWS):
    assert len(dataset.data_vars)
    for name, own in dataset.data_vars.items():
        assert own.dims[:2] == ("chain", "draw"), name
        assert own.shape[:2] == (chains, draws), name
        assert np.isfinite(own).all(), name


def check_replicates(group, y, count):
    panels = group["observed"].to_numpy().reshape(-1, *y.shape)
    assert len(panels) == count
    assert (np.isnan(panels) == np.isnan(y.to_numpy())).all()


def check_table(table, columns):
    assert len(table)
    assert np.isfinite(table[columns].to_numpy(float)).all()


def test_the_fit_describes_itself(fit, y):
    assert fit.method == "gibbs"
    assert fit.y.equals(y)
    assert len(fit.exog.columns) == 0
    assert fit.report["thin"] >= 1
    assert all(isinstance(note, str) for note in fit.notes)
    assert isinstance(fit.rank_selection.reason, str)
    assert {"rows", "cols", "search"} <= set(fit.rank_selection.evidence)
    assert "transform=" in fit.model.options()


def test_summary(fit, y):
    summary = fit.summary()
    assert str(summary)
    assert repr(fit)
    assert "<table" in fit._repr_html_()
    assert isinstance(summary.header["Method"], str)
    assert all(isinstance(note, str) for note in summary.notes)
    assert {"trends", "noise"} <= set(summary.variance.index)
    for table in (summary.variance, summary.dynamics):
        check_table(table, ["median", "5%", "95%"])
    check_table(summary.convergence, ["max_rhat", "min_ess_bulk"])
    assert list(summary.common.index) == [(dim, label) for dim in y.dims[1:] for label in y.get_index(dim)]
    check_table(summary.common, list(summary.common))
    assert isinstance(summary.factors, pd.DataFrame)


def test_diagnostics(fit):
    check_table(fit.diagnostics, ["max_rhat", "min_ess_bulk"])
    assert "worst" in fit.diagnostics
    assert {"noise_scale", "forecast_mean", "forecast_sd"} <= set(fit.diagnostics.index)


def test_idata(fit, y):
    check_draws(fit.idata.posterior)
    check_draws(fit.idata.predictions)
    for name in ("intercept", "drift", "noise_scale"):
        assert fit.idata.posterior[name].shape[-2:] == y.shape[1:]
    assert fit.idata.predictions["forecast_mean"].shape[-2:] == y.shape[1:]
    np.testing.assert_array_equal(fit.idata.observed_data["observed"], y)


@pytest.mark.parametrize("rotation", [None, "varimax"])
def test_loadings(fit, y, rotation):
    loadings = fit.loadings("trends", rotation)
    assert loadings.row.dims == ("chain", "draw", "country", "trends_row")
    assert loadings.col.dims == ("chain", "draw", "variable", "trends_col")
    assert loadings.path.dims == ("chain", "draw", "year", "trends_row", "trends_col")
    for own, dim in zip((loadings.path, loadings.row, loadings.col), y.dims, strict=True):
        assert own.size
        assert list(own.get_index(dim)) == list(y.get_index(dim))
    names = ("row", "col", "path", "row_transition", "col_transition", "row_cov", "col_cov")
    check_draws(xr.Dataset({name: getattr(loadings, name) for name in names}))


@pytest.mark.parametrize("component", [None, "trends", "deterministic", "intercept", "drift"])
def test_signal(fit, y, component):
    check_prediction(fit.signal(component), y, y["year"].values)


def test_noise_correlation(fit, y):
    correlation = fit.noise_correlation()
    for own, dim in ((correlation.row, "country"), (correlation.col, "variable")):
        assert own.shape == (CHAINS, DRAWS, y.sizes[dim], y.sizes[dim])
        assert list(own.get_index(own.dims[2])) == list(y.get_index(dim))
        assert np.isfinite(own).all()
        np.testing.assert_allclose(np.diagonal(own, axis1=2, axis2=3), 1)


def test_impute(fit, y):
    imputed, observed = fit.impute(), y.notnull().to_numpy()
    check_prediction(imputed, y, y["year"].values)
    np.testing.assert_allclose(imputed.mean().to_numpy()[observed], y.to_numpy()[observed])
    assert ((imputed.std().to_numpy() == 0) == observed).all()
    check_prediction(fit.impute(1, start=2018), y, [2018, 2019, 2020])


def test_forecast(fit, y):
    forecast = fit.forecast(3)
    check_prediction(forecast, y, FUTURE)
    check_prediction(forecast.aggregated(), y, FUTURE)
    check_prediction(forecast.sel(country="JPN"), y.sel(country=["JPN"]), FUTURE)
    assert forecast.draws(3 * CHAINS * DRAWS).sizes["draw"] == 3 * CHAINS * DRAWS
    assert forecast.to_frame().index.names == list(y.dims)
    check_table(forecast.to_frame(), ["mean", "std", "5%", "50%", "95%"])


def test_forecast_with_given(fit, y, release):
    scenario = fit.forecast(3, given=release, progress=False)
    check_prediction(scenario, y, FUTURE)
    np.testing.assert_allclose(scenario.mean().sel(release.indexes), release)


@pytest.mark.parametrize("size", [None, 0.01])
def test_responses(fit, y, size):
    mean = fit.responses(USA, 3, size=size).mean()
    check_panel(mean.rename({mean.dims[0]: "year"}), y, range(4))


def test_update(updated, y, release):
    check_fit(updated, y)
    assert len(updated.y) == len(y) + 1
    np.testing.assert_allclose(updated.impute().mean().sel(release.indexes), release)


def test_update_with_refit(fit, y, release):
    again = fit.update(release, refit=True, progress=False)
    check_fit(again, y)
    assert len(again.y) == len(y) + 1


def test_news(fit, updated, release):
    news = updated.news(fit, USA | {"year": 2020}, progress=False)
    assert {"kind", "time", "row", "col"} <= set(news)
    released = news[news["kind"] == "release"]
    assert len(released) == release.size
    check_table(released, ["expected", "actual", "surprise", "weight", "impact"])
    assert news["impact"].sum() == pytest.approx(news.attrs["after"] - news.attrs["before"])
    check_axes(news.plot)


def test_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bmf.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_allclose(loaded.forecast(3).draws(), fit.forecast(3).draws())


def test_pickling(fit):
    copy, forecast = pickle.loads(pickle.dumps((fit, fit.forecast(3))))
    assert copy.model == fit.model
    for own in (copy.forecast(3), forecast):
        xr.testing.assert_allclose(own.draws(), fit.forecast(3).draws())


def test_predictive(fit, y):
    groups = fit.predictive(10)
    check_draws(groups.prior, 1, 10)
    check_replicates(groups.prior_predictive, y, 10)
    check_replicates(groups.posterior_predictive, y, 10)


@pytest.mark.parametrize("chosen", [False, True], ids=["auto", "chosen"])
def test_prior_predictive(fit, y, chosen):
    groups = (fit.model if chosen else MODEL).prior_predictive(y, 10)
    check_draws(groups.prior, 1, 10)
    check_replicates(groups.prior_predictive, y, 10)


def test_log_likelihood(fit, y):
    scores = fit.log_likelihood(progress=False).log_likelihood
    check_draws(scores)
    assert list(scores["observed"].get_index("year")) == list(y.get_index("year"))


def test_compare_estimators(fit):
    table = fit.compare_estimators()
    check_table(table, ["distance", "posterior_spread", "expected_distance"])
    assert table["disagrees"].dtype == bool


PLOTS = {
    "loadings": lambda fit: fit.plot_loadings("trends"),
    "scaled_loadings": lambda fit: fit.plot_loadings("trends", "varimax", scaled=True),
    "paths": lambda fit: fit.plot_paths("trends"),
    "components": lambda fit: fit.plot_components("USA", "rgdpna"),
    "correlation": lambda fit: fit.plot_correlation(),
    "missing": lambda fit: fit.plot_missing(),
    "ranks": lambda fit: fit.plot_ranks(),
    "forecast": lambda fit: fit.forecast(3).plot("USA"),
    "impute": lambda fit: fit.impute().plot("JPN", "rgdpna"),
    "responses": lambda fit: fit.responses(USA, 3).plot("JPN"),
}


def check_axes(plot):
    matplotlib.use("Agg")
    axes = plot()
    pyplot.close("all")
    assert isinstance(axes, np.ndarray)
    assert axes.ndim == 1
    assert axes[0].has_data()


@pytest.mark.parametrize("name", PLOTS)
def test_plots(fit, name):
    check_axes(lambda: PLOTS[name](fit))


def test_the_fit_anchors_and_starts_another(fit, y):
    again = fit.model.fit(y, anchor=fit.anchor, init=fit, **QUICK)
    check_fit(again, y)
    assert again.model == fit.model


# Each has the changed arguments, and the method.
VARIANTS = {
    "student": ({"errors": "student", "volatility": "common"}, "gibbs"),
    "factors": ({"trends": None, "factors": (1, 1), "noise_lags": 1, "drift": True}, "gibbs"),
    "point": ({"volatility": None, "noise_correlation": None, "priors": bmf.Priors(loading_sd=0.5)}, "em"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_of_the_chosen_model_is_fitted(fit, y, name):
    changes, method = VARIANTS[name]
    variant = dataclasses.replace(fit.model, **changes).fit(y, method, **QUICK)
    check_fit(variant, y)
    assert {name: getattr(variant.model, name) for name in changes} == changes


@pytest.mark.parametrize("chosen", [False, True], ids=["auto", "chosen"])
def test_backtest(fit, y, chosen):
    result = bmf.backtest(fit.model if chosen else MODEL, y, horizon=1, origins=2, **QUICK)
    assert list(result.scores.index) == [("model", 1), ("naive", 1)]
    check_table(result.scores, ["rmse", "crps", "coverage", "relative_rmse", "relative_crps", "mase"])
    means = result.forecasts["mean"].sel(forecaster="model")
    assert means.shape == (2, 1, *y.shape[1:])
    assert np.isfinite(means).all()
    assert len(result.rhat) == 2
    assert isinstance(result.model, bmf.MatrixFactorModel)
    check_axes(result.plot)


def test_gibbs_samples_the_numpyro_model(y):
    open_model = MODEL.numpyro_model(y)
    with jax.enable_x64(True):
        mcmc = MCMC(bmf.inference.Gibbs(open_model), num_warmup=5, num_samples=5, progress_bar=False)
        mcmc.run(jax.random.key(0))
        samples = mcmc.get_samples()
    assert {"intercept", "log_noise_scale"} <= set(samples)
    for name, start in open_model.init_values.items():
        assert samples[name].shape == (5, *start.shape), name
        assert np.isfinite(np.asarray(samples[name])).all(), name


def test_the_chosen_model_opens_in_numpyro(fit, y):
    open_model = fit.model.numpyro_model(y, anchor=fit.anchor)
    seeded = handlers.substitute(handlers.seed(open_model, 0), open_model.init_values)
    with jax.enable_x64(True):
        # Only the shape is wanted, so nothing is compiled.
        assert jax.eval_shape(lambda: handlers.trace(seeded).get_trace()["y"]["value"]).shape == y.shape
    assert all(np.isfinite(own).all() for own in open_model.init_values.values())
