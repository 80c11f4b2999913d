"""The factors' paths, responses and shares, and the residuals, of saved fits with their factors in the levels."""

import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayesmf as bmf
from bayesmf.fit import from_record
from bayesmf.models.observations.events import Events
from bayesmf.results.comparison import verdicts
from bayesmf.runtime.batches import take
from tests.dense import Dense, path_covariance
from tests.innovations import oracle

SAVED = {path.stem: path for path in (Path(__file__).parents[1] / "promises" / "saved").glob("*/*.nc")}
HORIZON = 4


@cache
def saved(name):
    return bmf.load(SAVED[name])


def at_one_draw(name, count=2, scales=False):
    record = saved(name)._record
    draws = take(record.draws, np.zeros(count, int))
    return from_record(
        record.with_draws(draws if scales else draws._replace(parameters=draws.parameters.without_scales()))
    )


def blocks_of(fit):
    fields = "row", "col", "row_transition", "col_transition", "row_cov", "col_cov"
    return {
        name: [getattr(fit.loadings(name), own).to_numpy()[0, 0] for own in fields]
        for name in fit.model.ranks
    }


def dense_of(fit, periods):
    point = fit.idata.posterior.isel(chain=0, draw=0)
    pacf = np.asarray(point.get("noise_pacf", np.zeros((0, *fit.y.shape[1:]))))
    return Dense(blocks_of(fit), point["noise_scale"].to_numpy(), pacf, periods)


def future_covariance(covariance, size):
    """Of the last periods given the earlier ones, each of which has so many entries."""
    root = np.linalg.cholesky(covariance)[-HORIZON * size :, -HORIZON * size :]
    return root @ root.T


def recursive_effects(fit):
    """By source, (time, series): the effect of its shock, from the Cholesky factor of its block's path."""
    effects = {}
    for name, block in blocks_of(fit).items():
        loadings, ranks = np.kron(block[0], block[1]), fit.loadings(name).path.shape[3:]
        size = loadings.shape[1]
        root = np.linalg.cholesky(path_covariance(block, name == "trends", np.ones(8 + HORIZON)))
        for k, entry in enumerate(np.ndindex(ranks)):
            effects[name, entry] = root[8 * size :, 8 * size + k].reshape(HORIZON, size) @ loadings.T
    return effects


@pytest.mark.parametrize("name", ["format_1", "auto_ranks"])
def test_responses_and_shares_are_those_of_the_dense_gaussian(name):
    fit = at_one_draw(name)
    effects, series, shares = recursive_effects(fit), fit.y[0].size, fit.variance_decomposition(HORIZON)[0, 0]
    dense = dense_of(fit, 8 + HORIZON)
    noise = future_covariance(dense.panel - dense.loadings @ dense.prior @ dense.loadings.T, series)
    total = np.diag(noise)[-series:] + sum((own**2).sum(0) for own in effects.values())
    for (block, (i, j)), expected in effects.items():
        found = fit.responses({block[:-1]: (i, j)}, HORIZON - 1).mean()
        np.testing.assert_allclose(found.to_numpy().reshape(HORIZON, -1), expected, atol=1e-9)
        share = shares.sel(source=f"{block}[{i}, {j}]").to_numpy().ravel()
        np.testing.assert_allclose(share, (expected**2).sum(0) / total, atol=1e-9)
    np.testing.assert_allclose(shares.sum("source"), 1)


def test_with_noise_spikes_the_factor_is_the_corner():
    fit = at_one_draw("spikes")
    found = fit.responses({"factor": (0, 0)}, 0).mean().to_numpy().ravel()
    np.testing.assert_allclose(found, recursive_effects(fit)["factors", (0, 0)][0], rtol=1e-6)
    assert list(fit.variance_decomposition()["source"]) == ["factors[0, 0]", "idiosyncratic"]
    np.testing.assert_allclose(fit.factor_paths(2)[:, :, :-2], fit.loadings().path)


def test_several_student_series_have_their_best_linear_response():
    fit = at_one_draw("student", scales=True)
    point, (row, col, *_, row_cov, col_cov) = (
        fit.idata.posterior.isel(chain=0, draw=0),
        blocks_of(fit)["factors"],
    )
    own = point["noise_scale"].to_numpy().ravel() ** 2
    covariance = np.kron(row @ row_cov @ row.T, col @ col_cov @ col.T) + np.diag(
        own * float(point["df"] / (point["df"] - 2))
    )
    found = (
        fit.responses({"region": fit.y["region"][:2], "product": "tea"}, 0, size=1.0)
        .mean()
        .to_numpy()
        .ravel()
    )
    np.testing.assert_allclose(
        found, covariance[:, [0, 2]] @ np.linalg.solve(covariance[np.ix_([0, 2], [0, 2])], [1, 1])
    )


@pytest.mark.parametrize("block", ["trends", "factors"])
def test_a_path_goes_on_by_its_dense_law(block):
    fit = at_one_draw("format_1", 2000)
    paths = fit.factor_paths(HORIZON, block=block).to_numpy().reshape(2000, -1)
    past = fit.loadings(block).path[0, 0].to_numpy().ravel()
    covariance = path_covariance(blocks_of(fit)[block], block == "trends", np.ones(len(fit.y) + HORIZON))
    mean, covariance = oracle.conditional(
        0 * paths[0], covariance, np.eye(len(covariance))[: len(past)], past
    )
    ahead = slice(len(past), None)
    np.testing.assert_allclose(paths[-1, : len(past)], past)
    assert oracle.worst_moment(paths[:, ahead], mean[ahead], covariance[ahead, ahead]) < oracle.LIMIT


@pytest.mark.parametrize("name", ["em", "regressors", "mixed"])
def test_residuals_are_the_dense_one_step_errors(name):
    fit = at_one_draw(name)
    measurement, series = fit.anchor.scaling.measurement, fit.y[0].size
    mean = measurement.transformed(fit.signal("deterministic").aggregated().mean().to_numpy())
    values = (measurement.forward(fit.y) - mean).reshape(len(mean), -1)
    times, which = np.nonzero(~np.isnan(values))
    widths, lines = np.tile(measurement.widths, fit.y.shape[1])[which], np.zeros((len(times), *values.shape))
    for line, time, own, width in zip(lines, times, which, widths, strict=True):
        line[time + 1 - width : time + 1, own] = 1 / width
    lines, seen = lines.reshape(len(times), -1), values[times, which]
    covariance, expected = lines @ dense_of(fit, len(mean)).panel @ lines.T, np.full(values.shape, np.nan)
    for time in np.unique(times):
        now, past = times == time, np.eye(len(times))[times < time]
        centre, left = oracle.conditional(0 * seen, covariance, past, past @ seen)
        expected[time, which[now]] = (seen - centre)[now] / np.sqrt(np.diag(left)[now])
    np.testing.assert_allclose(fit.residuals().to_numpy().reshape(-1, series), expected, atol=1e-3)


def test_an_outlier_has_its_own_error_and_is_a_gap_for_the_rest():
    fit, cell = saved("em"), (9, 1, 0)
    wild, hidden = fit.y.copy(), fit.y.copy()
    wild[cell], hidden[cell] = wild[cell] + 100, np.nan
    found = replace(fit, y=wild, _events=Events.of([(*cell, 100.0, False, 0.0)])).residuals()
    expected = replace(fit, y=hidden).residuals()
    expected[cell] = replace(fit, y=wild).residuals()[cell]
    np.testing.assert_allclose(found, expected)
    assert found["kind"][cell] == "outlier"


@pytest.mark.parametrize("name", SAVED)
def test_every_saved_fit_has_every_answer(name):
    fit = saved(name)
    assert (fit.residuals().isnull() == fit.y.isnull()).all()
    assert fit.anomalies().index.names == list(fit.y.dims)
    shares = fit.variance_decomposition(3)
    assert (shares >= 0).all()
    np.testing.assert_allclose(shares.sum("source"), 1)
    for block in fit.model.ranks:
        assert np.isfinite(fit.factor_paths(2, block=block, rotation="varimax")).all()
        assert np.isfinite(pickle.loads(pickle.dumps(fit.responses({block[:-1]: (0, 0)}, 2))).mean()).all()


@pytest.mark.parametrize("name", ["format_1", "correlated"])
def test_the_summary_prints_the_shares_of_its_table(name):
    fit = saved(name)
    summary = fit.summary()
    for block in fit.model.ranks:
        median, low, high = 100 * summary.variance.loc[block]
        assert f"{block} {median:.0f}% ({low:.0f}-{high:.0f}%)" in " ".join(repr(summary).split())
    assert "surprises" not in repr(summary) + summary._repr_html_()


def test_the_table_of_loadings_sums_up_their_draws():
    fit = saved("format_1")
    pairs = pd.Index([(k, "x") for k in range(4)], tupleize_cols=False)
    dim = fit.y.dims[1]
    loadings = replace(fit, y=fit.y.assign_coords({dim: (dim, pairs.to_numpy())})).loadings()
    table = loadings.to_frame([0.1])
    assert (list(table), len(table)) == (["mean", "std", "10%"], 4 * 2 + 3)
    assert table.index[5] == (dim, (2, "x"), 1)
    draws = loadings.row.to_numpy()[..., 2, 1]
    assert table.iloc[5].tolist() == pytest.approx([draws.mean(), draws.std(), np.quantile(draws, 0.1)])
    with pytest.raises(ValueError, match="quantiles must be probabilities"):
        loadings.to_frame([5, 95])


def test_a_large_distance_is_never_agreement():
    key, spreads = ("pca", "factors"), {"factors": np.zeros(3)}
    usual = [{key: np.array([0.1, 0.9, 0.1]) * scale} for scale in (0.9, 1.0, 1.1)]
    table = verdicts({key: np.array([0.11, 0.99, 0.3])}, usual, spreads)
    assert table["verdict"].tolist() == ["agreement", "undetermined", "conflict"]
    assert table["disagrees"].tolist() == (table["distance"] > table["limit"]).tolist() == [False, True, True]


TEA = {"region": "north", "product": "tea"}


@pytest.mark.parametrize(
    ("shock", "size", "message"),
    [
        ({"factor": (1, 0)}, None, r"from \(0, 0\) to \(0, 0\), not \(1, 0\)"),
        ({"factor": 0}, None, "named by its row and column"),
        ({"trend": (0, 0)}, None, "no block of trends. Use 'factor'"),
        ([TEA, {"factor": (0, 0)}], None, "both series and factors"),
        ([TEA, TEA], None, "a series twice"),
        ([], None, "empty list"),
        (TEA | {"region": []}, None, "empty list"),
        (TEA | {"region": ["north", "mars"]}, None, "'mars', which is not a label"),
        (["north", "tea"], None, "must be a dict"),
        (TEA | {"region": ["north", "east"]}, [1, 2, 3], "a list of 2"),
        (TEA, np.nan, "finite number"),
        (TEA, "1", "finite number"),
    ],
)
def test_a_bad_shock_is_refused(shock, size, message):
    with pytest.raises(ValueError, match=message):
        saved("em").responses(shock, size=size)


def test_other_bad_arguments_are_refused():
    calls = {
        "horizon must be": lambda: saved("em").variance_decomposition(0),
        "rotation must be": lambda: saved("em").factor_paths(rotation="oblimin"),
        "no block 'factors'": lambda: saved("correlated").factor_paths(),
        "threshold must be": lambda: saved("em").anomalies(-1),
        "'mars' is not a label of 'region'": lambda: saved("em").plot_residuals("mars"),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_panel_s_own_names_are_kept():
    fit = saved("em")
    fit = replace(fit, y=fit.y.rename(region="source", product="kind"))
    assert fit.variance_decomposition().dims[2:] == ("source", "kind", "source_")
    assert "kind_" in fit.residuals().coords
    assert len(fit.anomalies(0)) == fit.y.count()


def test_the_plots_show_the_answers():
    matplotlib.use("agg")
    fit = saved("format_1")
    by_row, _ = fit.plot_variance_decomposition(3, col="tea")
    shares = fit.variance_decomposition(3).sel({fit.y.dims[2]: "tea"}).mean(("chain", "draw"))
    np.testing.assert_allclose([bar.get_width() for bar in by_row.patches], shares.T.to_numpy().ravel())
    (median,) = (line for line in fit.plot_paths(horizon=5)[0].lines if line.get_label() == "median")
    np.testing.assert_allclose(median.get_ydata(), fit.factor_paths(5)[..., 0, 0].median(("chain", "draw")))
    over_time, _, lags, _ = fit.plot_residuals("south", "tea")
    own = fit.residuals().loc[:, "south", "tea"].to_pandas()
    np.testing.assert_allclose(over_time.lines[1].get_ydata(), own)
    assert lags.containers[1][0].get_height() == pytest.approx((own * own.shift()).mean() / (own**2).mean())
    pyplot.close("all")
