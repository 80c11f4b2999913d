import dataclasses
import io
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates, pyplot

import bayesmf as bmf
from bayesmf.plots.scores import backtest_scores

FUTURE = np.ones(3)


@pytest.fixture(scope="module")
def fit():
    """32 quarters × 4 regions × 3 products, in logs, with factors=(2, 1), a trend, a season and exog."""
    return bmf.load(Path(__file__).parents[1] / "promises" / "saved" / "50dbaff" / "format_1.nc")


@pytest.fixture(autouse=True)
def _settings_stay_as_they_are():
    mpl.use("agg")
    before = dict(mpl.rcParams)
    yield
    pyplot.close("all")
    assert dict(mpl.rcParams) == before


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


def rendered(axes):
    """The figure as SVG, in which a formula would be split into letters."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        axes[0].figure.savefig(picture := io.StringIO(), format="svg")
    return picture.getvalue()


def relabelled(fit, **labels):
    return dataclasses.replace(fit, y=fit.y.assign_coords(labels))


def test_a_fan_chart_shows_the_quantiles_after_the_history(fit):
    forecast = fit.forecast(3, exog=FUTURE)
    (ax,) = forecast.plot("south", "tea", levels=[0.8], history=10)
    low, median, high = forecast.quantile([0.1, 0.5, 0.9]).sel(region="south", product="tea").to_numpy()
    x, drawn = curve(ax, "median")
    np.testing.assert_allclose(drawn[-3:], median)
    np.testing.assert_array_equal(curve(ax, "observed")[1, :-3], fit.y[-10:, 1, 0])
    assert dates.num2date(x[-3]).date().isoformat() == "2018-01-01"
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == x[-1], 1]), [low[-1], high[-1]])
    assert ax.get_title() == "south · tea"


def test_a_single_period_has_visible_intervals(fit):
    (ax,) = fit.forecast(1, exog=FUTURE[:1]).plot("south", "tea", history=0)
    assert sum(isinstance(drawn, mpl.collections.LineCollection) for drawn in ax.collections) == 2


def test_signals_and_imputations_are_drawn_over_the_data(fit):
    assert len(curve(fit.impute().plot("east", "tea")[0], "observed")[0]) == 32
    assert len(curve(fit.signal().plot("east", "tea", history=5)[0], "observed")[0]) == 5
    assert "observed" not in fit.signal("trends").plot("east", "tea")[0].get_legend_handles_labels()[1]


def test_of_hundreds_of_series_the_best_observed_are_shown():
    history = bmf.as_panel(np.ones((10, 40, 8)))
    history[:5, :2] = np.nan
    many = bmf.Prediction("signal", history * np.nan, 4, lambda _: lambda *_: np.ones((10, 4)), history)
    axes = many.plot()
    assert (len(axes), axes[0].get_title()) == (12, "row 2 · col 0")
    assert "12 of 320 series" in axes[0].figure.get_suptitle()
    assert len(many.plot(row=0)) == 8
    with pytest.raises(ValueError, match="320 charts"):
        many.plot(range(40), range(8))


@pytest.mark.parametrize(
    "times",
    [
        pd.RangeIndex(1990, 2022),
        pd.Index(2000 + np.arange(32) / 4),
        pd.date_range("2024-10-26 12:00", periods=32, freq="h", tz="Europe/Berlin"),
        pd.timedelta_range(0, periods=32, freq="6h"),
    ],
)
def test_every_kind_of_time_axis_runs_forward(fit, times):
    (ax,) = relabelled(fit, quarter=times).forecast(3, exog=FUTURE).plot("north", "tea")
    steps = np.diff(curve(ax, "median")[0])
    assert steps.min() > 0
    np.testing.assert_allclose(steps, steps[0], rtol=1e-6)
    assert "north · tea" in rendered([ax])


def test_the_callers_axes_are_used(fit):
    _, grid = pyplot.subplots(2, 1)
    assert list(fit.plot_paths(ax=grid)) == list(grid)
    assert len(pyplot.get_fignums()) == 1
    with pytest.raises(ValueError, match="3 panels, but ax has 2"):
        fit.plot_loadings(ax=grid)


def test_loadings_and_paths_are_those_of_the_fit(fit):
    draws, axes = fit.loadings("factors", "varimax"), fit.plot_loadings("factors", "varimax")
    np.testing.assert_allclose(curve(axes[1], "median")[0], draws.row.median(("chain", "draw"))[:, 1])
    assert [label.get_text() for label in axes[2].get_yticklabels()] == ["tea", "café", "rice"]
    scaled = curve(fit.plot_loadings("factors", "varimax", scaled=True)[1], "median")[0]
    np.testing.assert_allclose(scaled * fit.anchor.scaling.row_scale, curve(axes[1], "median")[0])
    path = curve(fit.plot_paths("factors", "varimax")[1], "median")[1]
    np.testing.assert_allclose(path, draws.path.median(("chain", "draw"))[:, 1, 0])


def test_components_and_noise_make_up_the_series(fit):
    axes = {ax.get_ylabel(): ax for ax in fit.plot_components("north", "rice")}
    assert list(axes) == ["signal", *fit.model.ranks, "drift", "season", "exog", "idiosyncratic"]
    product = curve(axes["signal"], "median")[1] * curve(axes["idiosyncratic"], "median")[1]
    np.testing.assert_allclose(product, fit.y[:, 0, 2], rtol=1e-3)
    np.testing.assert_allclose(
        curve(axes["season"], "median")[1], fit.signal("season").quantile(0.5)[:, 0, 2]
    )


def test_the_map_of_missing_cells(fit):
    over_time, shares = fit.plot_missing()
    np.testing.assert_array_equal(over_time.images[0].get_array()[5], fit.y[:, 1, 2].isnull())
    np.testing.assert_allclose(shares.images[0].get_array(), fit.y.isnull().mean("quarter"))
    long = np.ones((6000, 2, 2))
    long[::4] = np.nan
    np.testing.assert_allclose(bmf.plots.missing(long)[0].images[0].get_array(), np.full((4, 1500), 0.25))


@pytest.mark.parametrize(
    "method", ["auto", "eigenvalue_ratio", "anti_projection", "diagonal_path", "max_ratio", "sum_ratio"]
)
def test_the_chosen_ranks_are_ringed(method):
    selection = bmf.select_ranks(bmf.simulate((100, 10, 8), factors=(2, 2), trends=(1, 1)).y, method)
    axes = bmf.plots.ranks(selection)
    rings = {tuple(line.get_xdata()) for ax in axes for line in ax.lines if line.get_label() == "chosen"}
    assert (selection.trends or selection.factors) in rings


def test_ranks_of_pure_noise_and_of_a_fit(fit):
    noise = np.random.default_rng(0).normal(size=(80, 5, 1))
    assert len(bmf.plots.ranks(bmf.select_ranks(noise))) == 1
    assert len(bmf.plots.ranks(bmf.select_ranks(noise, "eigenvalue_ratio"))) == 2
    assert fit.plot_ranks()[0].figure.get_suptitle().startswith("Chose")


def test_backtest_scores():
    index = pd.MultiIndex.from_product([["model", "naive", "seasonal_naive"], [1, 2]])
    scores = pd.DataFrame(
        np.arange(24).reshape(6, 4) / 24, index, ["relative_rmse", "mase", "relative_crps", "coverage"]
    )
    axes = backtest_scores(scores)
    np.testing.assert_array_equal(curve(axes[1], "seasonal naive"), [[1, 2], scores["mase"].iloc[4:]])
    assert curve(axes[3], "nominal 90%")[1, 0] == 0.9
    assert len(backtest_scores(scores.assign(mase=np.nan))) == 3


def test_labels_are_text(fit):
    odd = relabelled(fit, region=["$5 to $10", r"$\oops$", "x" * 300, "d"], product=["<b>", "_", "c"])
    for axes in (
        odd.signal().plot(["$5 to $10", r"$\oops$"], "<b>"),
        odd.plot_loadings(),
        odd.plot_missing(),
        odd.plot_components("$5 to $10", "_"),
    ):
        assert "$5 to $10" in rendered(axes)
    page = odd.forecast(3, exog=FUTURE)._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_a_tuple_can_be_a_label(fit):
    pairs = pd.Index([("EU", k) for k in range(4)], tupleize_cols=False)
    y = xr.DataArray(fit.y.data, {**fit.y.indexes, "region": pairs}, fit.y.dims)
    (ax,) = dataclasses.replace(fit, y=y).signal().plot(("EU", 2), "tea")
    assert ax.get_title() == "('EU', 2) · tea"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.signal().plot("west"), "'west' is not a label of 'region'"),
        (lambda fit: fit.signal().plot(levels=[90]), "levels must be probabilities"),
        (lambda fit: fit.signal().plot(history=-1), "history must be a whole number"),
        (lambda fit: fit.plot_paths("cycles"), "no block 'cycles'"),
        (lambda fit: fit.plot_components(["north", "south"], "tea"), "one label for row"),
        (lambda fit: dataclasses.replace(fit, rank_selection=None).plot_ranks(), "select_ranks"),
        (lambda fit: bmf.plots.ranks(fit.y), "select_ranks returns"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_made(fit, draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(fit)
    assert not pyplot.get_fignums()
