"""Aggregation, news and responses against the dense Gaussian. One module, so that they share one fit."""

import warnings
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import bayesmf as bmf
from bayesmf.fit import from_record
from bayesmf.inference.levels import sweep
from bayesmf.models.components.noise_correlation import completed
from bayesmf.models.system import extend
from bayesmf.results import level_cells, scenarios
from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import conditioning
from tests import mixed
from tests.mixed import MODEL, PERIODS, at_one_draw, averaging, dense_posterior, on_scale, published
from tests.problems import quick

COUNT = 2000
TARGET = {"time": "2023Q4", "country": "BE", "series": "gdp"}


@pytest.fixture(scope="module")
def fit():
    return quick(published(), MODEL)


def assert_law(draws, mean, covariance):
    """Of each cell, and of 50 random sums of them, within 5 standard errors."""
    mixing = np.vstack([np.eye(len(mean)), np.random.default_rng(0).normal(size=(50, len(mean)))])
    errors = (draws.reshape(len(draws), -1) - mean) @ mixing.T
    sd = np.sqrt(np.abs((mixing @ covariance * mixing).sum(1)))
    random = sd > 1e-6
    assert np.abs(errors[:, ~random]).max(initial=0) < 1e-7
    standard = errors[:, random] / sd[random]
    assert np.abs(standard.mean(0)).max() < 5 / np.sqrt(len(draws))
    assert np.abs(standard.std(0) - 1).max() < 5 / np.sqrt(2 * len(draws))


def test_fine_draws_add_up_to_what_was_published(fit):
    y, prediction = published(), fit.impute(horizon=1)
    draws, totals = prediction.draws(20), prediction.aggregated().draws(20)
    geometric = 3 * np.exp(np.log(draws.sel(series="gdp")).rolling(time=3).mean())
    for name, found in (("gdp", geometric), ("rate", draws.sel(series="rate").rolling(time=2).mean())):
        xr.testing.assert_allclose(found, totals.sel(series=name))
        assert abs(found - y.sel(series=name)).max() < 1e-9
    assert (draws.sel(series="gdp").std("draw") > 0).all()
    assert any("'gdp'" in note and "geometric" in note for note in fit.notes)


@pytest.mark.parametrize(("component", "multiple"), [(None, 3), ("factors", 1)])
def test_the_signal_can_be_aggregated_too(fit, component, multiple):
    signal = fit.signal(component)
    draws, totals = signal.draws(20), signal.aggregated().draws(20)
    expected = {
        "gdp": multiple * np.exp(np.log(draws.sel(series="gdp")).rolling(time=3).mean()),
        "rate": draws.sel(series="rate").rolling(time=2).mean(),
        "output": draws.sel(series="output"),
    }
    for name, values in expected.items():
        xr.testing.assert_allclose(totals.sel(series=name), values)


def test_the_months_are_recovered(fit):
    truth, bands = mixed.fine_values(60)[:PERIODS, :, 2:], fit.impute().quantile([0.05, 0.5, 0.95])
    low, middle, high = on_scale(bands, 1)[..., 2:]
    flat = on_scale(fit.impute().history, 1)[..., 2:]
    assert 0.8 < ((low < truth) & (truth < high)).mean() < 0.97
    assert np.nanmean((middle - truth) ** 2 + 0 * flat) < 0.6 * np.nanmean((flat - truth) ** 2)


@pytest.mark.parametrize(
    ("correlated", "most_dense"),
    [(False, 0), (True, 256), (True, 0)],
    ids=["each series alone", "by a dense solve", "by conjugate gradients"],
)
def test_gaps_and_future_are_jointly_those_of_the_dense_gaussian(fit, correlated, most_dense, monkeypatch):
    monkeypatch.setattr(conditioning, "MOST_DENSE", most_dense)
    fixed = at_one_draw(fit, COUNT, correlated, blocks=False)
    mean, covariance, _ = dense_posterior(fixed, published(), PERIODS + 4)
    first = 12 * 43 * bool(most_dense)
    prediction = fixed.impute(4, start="2023-08" if first else None)
    assert_law(on_scale(prediction.draws(), 1), mean[first:], covariance[first:, first:])
    ahead = averaging(PERIODS + 4)[12 * PERIODS :]
    if not correlated or most_dense:
        assert_law(
            on_scale(fixed.forecast(4).aggregated().draws()), ahead @ mean, ahead @ covariance @ ahead.T
        )


def test_an_update_beside_factors_is_that_of_the_dense_gaussian(fit):
    fixed, y = at_one_draw(fit, COUNT, correlated=False), published(51)
    y[2, 1, 2] *= 1.05  # an early revision, so that the whole path is drawn again
    updated = fixed.update(y, progress=False)
    mean, covariance, _ = dense_posterior(fixed, updated.y, 53)
    assert_law(on_scale(updated.impute(2).draws(), 1), mean, covariance)


@pytest.mark.parametrize(
    ("correlated", "blocks"), [(False, True), (True, False)], ids=["factors", "correlation"]
)
def test_news_is_that_of_the_dense_gaussian(fit, correlated, blocks):
    old, y = at_one_draw(fit, 20, correlated, blocks), published(48)
    y[-1, 1, 2] = np.nan
    y[44, 1, 2] *= 1.04
    y[45, 1, 1] += 0.1
    new = with_data(old, y)
    table, target = new.news(old, TARGET, progress=False), averaging(48)[12 * 47 + 6]

    revised = new.y[:PERIODS].where(old.y.notnull())
    (before, _, old_gain), (expected, *_), (after, _, gain) = (
        dense_posterior(old, own, 48) for own in (old.y, revised, new.y)
    )
    ends = 3 * np.exp([target @ before, target @ after])
    assert [table.attrs["before"], table.attrs["after"]] == pytest.approx(ends)
    assert table["impact"].sum() == pytest.approx(ends[1] - ends[0])
    assert table["kind"].value_counts().to_dict() == {"release": 11, "revision": 2}
    cells = [
        y.get_index(dim).get_indexer(table[role])
        for role, dim in zip(("time", "row", "col"), y.dims, strict=True)
    ]
    cells, is_revision = np.ravel_multi_index(cells, y.shape), table["kind"] == "revision"
    foreseen = (averaging(48) @ np.where(is_revision.to_numpy()[:, None], before, expected).T)[
        cells, range(13)
    ]
    weights = np.where(is_revision, (target @ old_gain)[cells], (target @ gain)[cells])
    impacts = weights * (on_scale(new.y).ravel()[cells] - foreseen)
    np.testing.assert_allclose(table["impact"], impacts * table["impact"].sum() / impacts.sum(), atol=1e-8)
    np.testing.assert_allclose(table["expected"], mixed.in_units(foreseen[:, None])[range(13), cells % 4])
    np.testing.assert_allclose(table["weight"] * table["surprise"], table["impact"], atol=1e-6)


def with_data(fit, y):
    """Its path is not drawn again, as news does not read it."""
    y, record = y.fillna(fit.y.reindex_like(y)), fit._record
    record = replace(record, y=y, exog=fit.exog.reindex(y.get_index("time")))
    return from_record(record.with_draws(extend(record.draws, len(y) - len(fit.y), None)))


def test_news_sums_to_the_change_in_the_nowcast_and_is_drawn(fit):
    y = published(48)
    y[-1, :, 2] = np.nan
    y[-2:, 1, :2] += [20, 0.6]
    new = fit.update(y, progress=False)
    table = new.news(fit, TARGET, progress=False)
    before, after = (
        np.log(own.impute(48 - len(own.y), start="2023-12").aggregated().draws()[:, 0, 1, 2])
        for own in (fit, new)
    )
    error = float(before.std()) * np.sqrt(2 / len(before) + 0.1 / 100)
    assert abs(after.mean() - before.mean()) > 10 * error
    change = np.log1p(table["impact"].sum() / table.attrs["before"])
    assert change == pytest.approx(float(after.mean() - before.mean()), abs=4 * error)
    assert table["row"][0] == "BE"

    matplotlib.use("Agg")
    (chart,) = fit.impute(2, start="2023-07").plot("BE", "gdp")
    assert [len(line.get_xdata()) for line in chart.lines] == [7, 7]
    (axes,) = table.plot(3)
    pyplot.close("all")
    assert sum(bar.get_width() for bar in axes.patches) == pytest.approx(table["impact"].sum())
    assert len(axes.patches) == 4
    assert fit.news(fit, TARGET, progress=False).empty
    for earlier, target, message in (
        (new, TARGET, "more periods"),
        (fit, TARGET | {"country": "XX"}, "'XX', which is not a label of 'country'"),
        (fit, {"row": "BE"}, "one label for each of"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.news(earlier, target)


def test_responses_are_those_of_the_dense_gaussian(fit):
    fixed = at_one_draw(fit, 2)
    found, expected = (
        fixed.responses({"row": "BE", "col": "survey"}, horizon=7),
        surprise_covariance(fixed)[:, 5],
    )
    np.testing.assert_allclose(found.mean().to_numpy().ravel(), expected / np.sqrt(expected[5]), atol=1e-10)
    sized = fixed.responses({"country": "BE", "series": "survey"}, horizon=7, size=2.0).aggregated().mean()
    np.testing.assert_allclose(
        sized.to_numpy().ravel(), averaging(8) @ expected * 2 / expected[5], atol=1e-10
    )
    assert list(sized["horizon"]) == list(range(8))
    assert (fit.responses({"row": "AT", "col": "gdp"}).std() > 0).all()


def surprise_covariance(fixed):
    """Of eight periods' values with the first's, given the factors and the noise of the four periods before."""
    total = mixed.dense_law(fixed, 12)[1]
    noise = mixed.dense_law(at_one_draw(fixed, 2, blocks=False), 12)[1]
    given = [
        own - own[:, :48] @ np.linalg.pinv(own[:48, :48], 1e-9, True) @ own[:48]
        for own in (total - noise, noise)
    ]
    return sum(given)[48:, 48:60]


@pytest.mark.parametrize("correlated", [False, True])
def test_the_likelihood_of_given_cells_is_that_of_the_dense_gaussian(fit, correlated, monkeypatch):
    monkeypatch.setattr(level_cells, "EDGE", PERIODS)  # or the window leaves out what is all but forgotten
    fixed, given = at_one_draw(fit, 2, correlated, blocks=False), published(54)[PERIODS:]
    scenario = scenarios.scenario_of(fixed._record, 7, given.where(given["country"] != "CH"), None)
    found = scenarios.Weighing(fixed._record, scenario).weigh(np.random.default_rng(0))

    mean, covariance, _ = dense_posterior(fixed, fixed.y, 54)
    where = 12 * PERIODS + np.flatnonzero(scenario.y[PERIODS:].notnull())
    observing, units = averaging(54)[where], fixed.anchor.scaling.scale.ravel()[where % 12]
    errors = (on_scale(scenario.y).ravel()[where] - observing @ mean) / units
    covariance = observing @ covariance @ observing.T / np.outer(units, units)
    density = -(errors @ np.linalg.solve(covariance, errors) + np.linalg.slogdet(covariance)[1]) / 2
    assert found.log_density[0] == pytest.approx(density, abs=1e-7)


def test_the_correlation_learns_from_innovations_that_keep_the_aggregates(fit):
    """Those nearest to the stand-ins, which makes them a draw given the aggregates."""
    fixed, rng = at_one_draw(fit, 2, correlated=False, blocks=False), np.random.default_rng(0)
    problem, parameters = (
        sweep.prepare(fixed._record.problem).problem,
        take(fixed._record.draws.parameters, 0),
    )
    innovations, stand_ins = rng.normal(size=(2, PERIODS, 12))
    found = compiled(completed)(parameters, problem, innovations, stand_ins)
    covariance = mixed.dense_law(fixed, PERIODS)[1]
    for series in (3, 6, 9):  # means of two; means of three, with one missing; a plain gap
        span, seen = (
            problem.pattern.span[:, series],
            published().notnull().to_numpy().reshape(PERIODS, 12)[:, series],
        )
        root = np.linalg.cholesky(covariance[series::12, series::12][np.ix_(span, span)])
        observing = averaging(PERIODS)[series::12, series::12][np.ix_(seen, span)] @ root
        change = np.linalg.pinv(observing) @ observing @ (innovations - stand_ins)[span, series]
        np.testing.assert_allclose(found[span, series], stand_ins[span, series] + change, atol=1e-8)


def test_a_backtest_scores_aggregates_as_they_are_published():
    options = {"draws": 100, "warmup": 40, "thin": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains disagree")
        result = bmf.backtest(MODEL, published(49), 1, [48], delays={"gdp": 1}, **options)
    nowcast = result.forecasts.sel(horizon=0, series="gdp").isel(origin=0)
    np.testing.assert_allclose(nowcast["actual"], on_scale(published(49), 1)[47, :, 2])
    np.testing.assert_allclose(nowcast["mean"].sel(forecaster="naive"), on_scale(published(49), 1)[44, :, 2])
    width = (nowcast["upper"] - nowcast["lower"]).sel(forecaster="model")
    assert (abs(nowcast["mean"].sel(forecaster="model") - nowcast["actual"]) < width).all()
    assert np.isfinite(result.scores.loc[("model", 0), ["rmse", "mase", "coverage"]]).all()


def test_the_rest_of_a_fit_copes(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bmf.load(tmp_path / "fit.nc")
    assert again.model == fit.model
    xr.testing.assert_identical(*(own.forecast(2).aggregated().draws(20) for own in (fit, again)))
    assert "sum of 3 periods: 'gdp'" in repr(MODEL)
    assert "aggregation" in repr(fit)
    level = fit.signal().mean().mean("time").sel(series="gdp")
    np.testing.assert_allclose(level, np.exp(3), rtol=0.15)
    with pytest.raises(
        ValueError, match="'gdp' one value for every 3 periods, but time=2023-11, country='AT'"
    ):
        fit.update(pd.DataFrame({"time": ["2023-11"], "country": "AT", "series": "gdp", "value": 60.0}))
