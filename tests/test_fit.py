"""A fit from end to end."""

import os
import subprocess
import sys
import threading
from dataclasses import FrozenInstanceError, replace

import arviz as az
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.estimators import subspace_distance
from bayesmf.fit import from_record
from bayesmf.inference.levels import chains, guesses
from bayesmf.results import convergence
from bayesmf.results.diagnostics import rhat_and_ess
from bayesmf.runtime.compiling import OncePerShape
from bayesmf.runtime.threads import cores
from tests.problems import MODEL, SHAPE, compilations, quick

pytestmark = pytest.mark.usefixtures("few_starts")


def test_the_default_fit_converges_and_finds_the_truth(fit, sim):
    assert fit.diagnostics["max_rhat"].max() < 1.03
    low, high = fit.signal().quantile([0.05, 0.95])
    # Errors are shared along rows, columns and time, so one panel's coverage has an sd of about 0.03.
    assert 0.8 < ((low <= sim.signal) & (sim.signal <= high)).mean() < 0.99
    trend = fit.loadings("trends").row.mean(("chain", "draw"))
    assert subspace_distance(trend, sim.blocks["trends"].row_loadings) < 0.15


def test_arviz_reads_the_draws_and_agrees_on_the_diagnostics(fit):
    assert {"intercept[0, 0]", "factors_row_loadings[0, 0]"} <= set(az.summary(fit.idata, kind="stats").index)
    draws = fit.idata.posterior["noise_scale"]
    rhat, ess = rhat_and_ess(draws.to_numpy().reshape(4, 1000, -1))
    theirs = [
        f(fit.idata, var_names=["noise_scale"])["noise_scale"].to_numpy().ravel() for f in (az.rhat, az.ess)
    ]
    np.testing.assert_allclose([rhat, ess], theirs, rtol=1e-8)


def test_a_seed_repeats_exactly_and_nothing_compiles_twice(fit, sim):
    jnp.ones(3)
    first = quick(sim.y, seed=3)
    before = first.forecast(2).mean()
    with compilations() as seen:
        other, again = quick(sim.y[::-1].to_numpy(), seed=4), quick(sim.y, seed=3)
    assert not seen
    xr.testing.assert_identical(again.forecast(2).mean(), before)
    xr.testing.assert_identical(first.forecast(2).mean(), before)
    assert not np.allclose(other.forecast(2).mean(), before)
    assert not np.array_equal(*first.idata.posterior["intercept"][:2])


def test_a_panel_that_has_grown_compiles_nothing(sim):
    def work(periods):
        fit = quick(sim.y[:periods])
        assert fit.signal().mean().shape == (periods, *SHAPE[1:])
        return fit.update(sim.y[periods : periods + 1], progress=False).forecast(2).mean()

    work(58)
    with compilations() as seen:
        assert work(59).get_index("time")[0] == 60
    assert not seen


@pytest.mark.skipif(cores() < 2, reason="needs two cores")
def test_chains_run_side_by_side_and_show_progress(sim, monkeypatch, capsys):
    barrier, run_chain = threading.Barrier(2, timeout=60), chains.run_chain

    def meet_first(*arguments):
        barrier.wait()
        return run_chain(*arguments)

    monkeypatch.setattr(chains, "run_chain", meet_first)
    quick(sim.y, progress=True)
    assert "Sampling" in capsys.readouterr().err


def test_a_compilation_that_fails_in_the_background_is_reported(sim, monkeypatch):
    compile_sampler = chains.compile_sampler

    @OncePerShape
    def fail_once(*arguments):
        monkeypatch.setattr(chains, "compile_sampler", compile_sampler)
        raise MemoryError("no room to compile")

    monkeypatch.setattr(chains, "compile_sampler", fail_once)
    with pytest.raises(MemoryError, match="no room to compile"):
        quick(sim.y)


def test_the_prior_builds_one_start(sim, monkeypatch):
    built, complete = [], guesses._complete
    monkeypatch.setattr(guesses, "_complete", lambda *arguments: built.append(1) or complete(*arguments))
    assert MODEL.prior_predictive(sim.y, 5).prior.sizes["draw"] == 5
    assert len(built) == 1


def test_importing_changes_no_setting_and_leaves_matplotlib_alone():
    code = "import os, sys, jax; e = dict(os.environ); import bayesmf.cli; "
    code += "assert not jax.config.jax_enable_x64 and e == os.environ; assert 'matplotlib' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], env=os.environ, check=False).returncode == 0


def test_chains_that_disagree_are_named(fit, sim):
    draws = fit._posterior.draws
    apart = draws.parameters.log_noise_scale.copy()
    apart[:1000, 2, 3] += 1
    posterior = fit._posterior._replace(
        draws=draws._replace(parameters=draws.parameters._replace(log_noise_scale=apart))
    )
    split = replace(fit, _posterior=posterior)
    (message,) = convergence.problems(split._record, split.diagnostics)
    assert all(
        part in message for part in ("noise_scale", "row=2, col=3", "The forecasts differ", "Try more draws")
    )
    with pytest.warns(UserWarning, match="The chains disagree"):
        MODEL.fit(sim.y, draws=10, warmup=0, progress=False)


def test_results_carry_the_users_labels(fit, sim):
    months = pd.date_range("2001-01-31", periods=SHAPE[0], freq="ME")
    y = xr.DataArray(sim.y.to_numpy(), {"month": months, "city": list("abcdef"), "item": list("vwxyz")})
    forecast = quick(y.drop_isel(month=7)).forecast(3)
    assert forecast.quantile([0.1, 0.9]).dims == ("quantile", "month", "city", "item")
    assert forecast.draws(7).dims == ("draw", "month", "city", "item")
    assert list(forecast.mean().get_index("month")) == list(pd.date_range("2006-01-31", periods=3, freq="ME"))
    line = forecast.to_frame().loc[("2006-02-28", "c", "y")]
    assert line["mean"] == forecast.mean().sel(month="2006-02-28", city="c", item="y")
    xr.testing.assert_equal(forecast.sel(city=["e", "b"]).std(), forecast.std().sel(city=["e", "b"]))
    np.testing.assert_allclose(forecast.quantile(0.3), np.quantile(forecast.draws(), 0.3, axis=0))


def test_components_sum_to_the_signal_and_rotation_changes_none(sim):
    model = replace(MODEL, factors=(2, 2), shocks=(1, 1), noise_lags=0, drift=True, season=4, transform="log")
    fit = model.fit(np.exp(sim.y / 10), "em", draws=5)
    parts = [
        fit.signal(name).draws() for name in ("trends", "factors", "shocks", "intercept", "drift", "season")
    ]
    np.testing.assert_allclose(np.prod(parts, axis=0), fit.signal().draws())

    def implied(rotation):
        own = {
            name: values.to_numpy()[0, 2] for name, values in vars(fit.loadings("factors", rotation)).items()
        }
        ahead = own["row_transition"][0] @ own["path"][-1] @ own["col_transition"][0].T
        spread = np.kron(*(own[side] @ own[f"{side}_cov"] @ own[side].T for side in ("row", "col")))
        return own["row"] @ own["path"] @ own["col"].T, own["row"] @ ahead @ own["col"].T, spread, own["row"]

    *plain, plain_rows = implied(None)
    *rotated, rotated_rows = implied("varimax")
    np.testing.assert_allclose(plain[0], np.log(parts[1][2]), atol=1e-12)
    assert not np.allclose(plain_rows, rotated_rows)
    for before, after in zip(plain, rotated, strict=True):
        np.testing.assert_allclose(before, after, atol=1e-12)


def test_drift_season_and_exog_are_recovered_and_continued():
    sim = bmf.simulate(SHAPE, factors=None, trends=None, drift=0.5, season=4, season_size=2.0, noise=0.1)
    years = np.arange(1960, 2020)
    x = pd.DataFrame({"oil": np.random.default_rng(0).normal(50, 10, 70)}, np.arange(1955, 2025))
    y = (sim.y + 0.3 * x.loc[years].to_numpy()[..., None]).assign_coords(time=years)
    model = bmf.MatrixFactorModel(factors=None, trends=None, noise_lags=0, drift=True, season=4)
    fit = quick(y[:56], model, exog=x)
    np.testing.assert_allclose(fit.idata.posterior["exog"].mean(("chain", "draw")), 0.3, atol=0.01)
    forecast = fit.forecast(4, exog=x[::-1])
    assert (abs(forecast.mean() - y[56:]) / forecast.std()).max() < 4.5
    assert forecast.std().max() < 0.3
    with pytest.raises(ValueError, match=r"exog \['oil'\].*2016 to 2019"):
        fit.forecast(4)
    with pytest.raises(ValueError, match="'oil' is nan at 2025"):
        fit.forecast(10, exog=x)


@pytest.mark.parametrize(
    "name",
    [
        "alpha_pca",
        "projected",
        "autocovariance",
        "two_way_transformed",
        "distributed_pca",
        "anti_projection",
        "fit",
    ],
)
def test_each_estimate_can_start_a_fit(name, sim, point_fit):
    y = sim.y - sim.y.mean("time")
    if name == "fit":
        init = point_fit
    elif name == "anti_projection":
        init = bmf.estimators.anti_projection(y, (1, 1), (1, 1))
    else:
        init = getattr(bmf.estimators, name)(
            y, (1, 1), **({"splits": (2, 2)} if "distributed" in name else {})
        )
    started = MODEL.fit(sim.y, "em", draws=1, init=init)
    # Anchors differ a little between starts, and with them the prior.
    assert started.report["objective"][-1] == pytest.approx(point_fit.report["objective"][-1], abs=1.0)


def test_auto_says_what_it_chose():
    def chosen(factors_in="auto", **truth):
        model = bmf.MatrixFactorModel(factors_in=factors_in)
        inputs = resolve(model, bmf.simulate(**truth).y, None, None)
        return inputs.model, " ".join(inputs.notes)

    model, notes = chosen(missing=0.1, means=3.0)
    assert (model.factors, model.trends, model.drift, model.noise_lags, model.volatility) == (
        (2, 2),
        (1, 1),
        True,
        1,
        None,
    )
    assert "1 × 1 trends" in notes
    assert (chosen(trends=None)[0].trends, chosen(trends=None)[0].drift) == (None, False)
    assert (chosen(trends=None, drift=0.1)[0].trends, chosen(trends=None, drift=0.1)[0].drift) == (None, True)
    assert chosen("levels", trends=None, factors=None)[0].ranks == {}
    assert chosen(trends=None, factors=None)[0].factors_in == "innovations"
    assert chosen(noise_lags=3)[0].noise_lags == 5
    seasonal = resolve(replace(MODEL, noise_lags="auto", season=4), bmf.simulate(noise_lags=3).y, None, None)
    assert (seasonal.model.noise_lags, seasonal.model.lags, seasonal.model.trend_lags) == (5, 4, 4)


@pytest.mark.long
def test_auto_finds_a_changing_volatility_and_the_fit_follows_it():
    size = np.exp(0.8 * np.sin(np.arange(SHAPE[0]) / 10))
    noise = np.random.default_rng(0).standard_t(5, SHAPE) * size[:, None, None]
    fit = quick(noise, bmf.MatrixFactorModel(noise_lags=0, errors="student"))
    assert (fit.model.volatility, fit.model.ranks) == ("common", {})
    assert np.corrcoef(fit.idata.posterior["volatility"].mean(("chain", "draw")), size)[0, 1] > 0.9
    assert fit.idata.posterior["df"].median() < 9
    some = from_record(fit._record.thinned(100))
    calm, stormy = (
        some.update(scale * noise[:3] / size[:3, None, None], progress=False) for scale in (0.4, 3.0)
    )
    assert stormy.forecast(1).std().mean() > 2 * calm.forecast(1).std().mean()
    with pytest.raises(ValueError, match='errors="student"'):
        fit.log_likelihood()


def test_estimators_agree_with_a_right_fit_and_flag_a_wrong_one():
    sim = bmf.simulate((100, 12, 10), factors=(1, 1), trends=None, missing=0.1, seed=2)
    model = bmf.MatrixFactorModel(factors=(1, 1), trends=None, noise_lags=0, volatility=None)
    fit = quick(sim.y, model)
    table = fit.compare_estimators()
    assert table.index.get_level_values("estimator").nunique() == 5
    assert not table["disagrees"].any()
    assert table.loc[("projected", "factors", "row loadings"), "distance"] < 0.1
    swapped = replace(fit, y=fit.y.copy(data=fit.y.to_numpy()[:, ::-1])).compare_estimators()
    assert swapped.xs("row loadings", level="part")["disagrees"].all()


def test_model_and_fit_print(fit):
    assert "Y[t] = D[t] + R1 G[t] C1' + R0 F[t] C0' + E[t]" in repr(MODEL)
    assert "Normal(anchor, 0.3)" in repr(replace(MODEL, priors=bmf.Priors(loading_sd=0.3)))
    assert len(repr(fit.summary()).splitlines()) <= 35
    assert fit.summary().variance["median"].sum() == pytest.approx(1, abs=0.02)
    assert "<script>" not in replace(fit, y=fit.y.rename(row="<script>"))._repr_html_()
    with pytest.raises(FrozenInstanceError):
        MODEL.lags = 2


@pytest.mark.parametrize(
    "times",
    [pd.period_range("2000Q1", periods=60, freq="Q"), pd.date_range("2000", periods=60, tz="Europe/Paris")],
    ids=["periods", "zoned"],
)
def test_arviz_summarises_whatever_the_labels(times, point_fit):
    y = point_fit.y.rename(col="variable").assign_coords(time=times, row=pd.CategoricalIndex(list("abcdef")))
    y = y.rename(row="country/region")
    assert "intercept[c, 4]" in az.summary(replace(point_fit, y=y).idata, kind="stats").index
