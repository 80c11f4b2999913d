"""Totals and growth rates, against pandas and xarray on the raw draws."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import bayesmf as bmf
from tests.problems import dense_posterior

SAVED = Path(__file__).parent.parent / "promises" / "saved"
QUARTERS = pd.period_range("2018Q2", periods=16, freq="Q")
SOUTH = {"IT": "South", "DE": "North", "ES": "South", "SE": "North"}


def made_up(times=QUARTERS, past=9, change=lambda paths: None):
    """A forecast from position ``past`` on, and its draws with the history in front."""
    paths = np.random.default_rng(0).uniform(1, 2, (40, len(times), 3, 2))
    change(paths)
    paths[:, :past] = paths[0, :past]
    labels = {"when": times, "country": ["ES", "DE", "IT"], "item": ["a", "b"]}
    panel = xr.DataArray(paths[0], labels, list(labels))
    forecast = bmf.Prediction(
        "forecast",
        np.nan * panel[past:],
        40,
        lambda which: lambda i, j: paths[which, past:, i, j].T,
        panel[:past],
    )
    return forecast, paths


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def times_of(prediction):
    mean = prediction.mean()
    return [str(time) for time in mean.get_index(mean.dims[0])]


def test_sums_and_groups():
    forecast, paths = made_up()
    future = paths[:, 9:]
    assert_close(forecast.sum("row").draws(), future.sum(2, keepdims=True))
    assert_close(forecast.sum("item").draws(7), forecast.draws(7).sum("item").expand_dims("item", 3))
    assert_close(forecast.sum().quantile(0.9)[:, 0, 0], np.quantile(future.sum((2, 3)), 0.9, axis=0))
    assert_close(forecast.sum(["country", "time"]).draws()[:, 0, 0], future.sum((1, 2)))
    assert_close(forecast.sum("when").history[0], paths[0, 2:9].sum(0))
    assert forecast.sum().to_frame().index[0] == (QUARTERS[9], "total", "total")

    regions = forecast.groupby(country=SOUTH).sum()
    assert list(regions.mean()["country"]) == ["South", "North"]
    assert_close(regions.sel(row="South").draws()[:, :, 0], future[:, :, [0, 2]].sum(2))
    assert_close(regions.history.sel(country="South"), paths[0, :9, [0, 2]].sum(0))
    assert_close(regions.sum("row").draws(), forecast.sum("row").draws())
    both = forecast.sel(country=["IT", "ES"]).groupby({"row": pd.Series(SOUTH)}, item={"a": 1, "b": 1}).mean()
    assert_close(both.draws()[..., 0, 0], future[:, :, [0, 2]].mean((2, 3)))


@pytest.mark.parametrize(
    ("times", "rule", "labels", "edges"),
    [
        (QUARTERS, "Y", ["2020", "2021"], [7, 11, 15]),
        (QUARTERS, "Y-JUN", ["2021"], [9, 13]),
        (QUARTERS.to_timestamp(), "YS", ["2020", "2021"], [7, 11, 15]),
        (pd.date_range("2020-01-31", periods=15, freq="ME"), "QE", ["2020Q4", "2021Q1"], [9, 12, 15]),
        (pd.period_range("2020-01", periods=19, freq="M"), "6M", ["2020-07", "2021-01"], [6, 12, 18]),
        (pd.bdate_range("2024-01-01", periods=12), "W", ["2024-01-08/2024-01-14"], [5, 10]),
        (pd.date_range("2024-01-07", periods=14, freq="W"), "M", ["2024-03"], [8, 13]),
        (pd.date_range("2024-03-31", periods=30, freq="h", tz="Europe/Berlin"), "D", ["2024-03-31"], [0, 23]),
        (pd.RangeIndex(2003, 2019), "5Y", ["2010"], [7, 12]),
        (pd.RangeIndex(2003, 2014), "Y", ["2012", "2013"], [9, 10, 11]),
        (pd.RangeIndex(1, 18), 4, ["9", "13"], [8, 12, 16]),
        (pd.Index([f"20{year}-{year + 1}" for year in range(10, 22)]), 6, ["2016-17"], [6, 12]),
    ],
)
def test_longer_periods_take_the_history_and_are_whole(times, rule, labels, edges):
    forecast, paths = made_up(times)
    sums, means = forecast.resample(rule).sum(), forecast.resample(rule).mean()
    parts = np.split(paths, edges, axis=1)[1:-1]
    assert times_of(sums) == labels
    assert_close(sums.draws(), np.stack([part.sum(1) for part in parts], 1))
    assert_close(means.draws(), np.stack([part.mean(1) for part in parts], 1))


def test_growth_and_chains_pickle_and_plot():
    forecast, paths = made_up()
    assert_close(forecast.pct_change(4).draws(), paths[:, 9:] / paths[:, 5:-4] - 1)
    assert_close(forecast.pct_change(4).history[4:], paths[0, 4:9] / paths[0, :5] - 1)
    assert forecast.pct_change(10).mean().isnull().all(["country", "item"]).values.tolist()[:2] == [
        True,
        False,
    ]

    years = paths[:, 3:15].sum((2, 3)).reshape(40, 3, 4).sum(2)
    annual = forecast.resample("Y").sum().sum()
    assert_close(annual.history.squeeze(), years[0, 0])
    for growth in (annual.pct_change(), pickle.loads(pickle.dumps(annual)).pct_change()):
        assert_close(growth.draws().squeeze(), years[:, 1:] / years[:, :-1] - 1)
    inflation = forecast.pct_change().resample("Y").mean()
    assert_close(inflation.draws()[:, 0], (paths[:, 7:11] / paths[:, 6:10] - 1).mean(1))
    (axes,) = annual.plot()
    (observed,) = (line for line in axes.lines if line.get_label() == "observed")
    assert_close(observed.get_ydata(), [years[0, 0], np.nan, np.nan])
    pyplot.close("all")


def test_growth_from_zero_keeps_its_median():
    def with_zeros(paths):
        paths[:4, 9, 0, 0] = paths[:2, 10, 0, 0] = paths[0, 8, 1, 1] = 0

    growth = made_up(change=with_zeros)[0].pct_change()
    with pytest.warns(UserWarning, match="when=2020Q3, country='DE', item='b' has a base of zero"):
        table = growth.to_frame([0.5, 1.0])
    assert table.loc[(QUARTERS[9], "DE", "b"), "50%"] == np.inf
    assert np.isinf(table.loc[(QUARTERS[10], "ES", "a"), ["mean", "50%", "100%"]]).tolist() == [
        True,
        False,
        True,
    ]
    with pytest.warns(UserWarning, match="base of zero"):
        assert growth.draws()[:4, 1, 0, 0].values.tolist() == [0, 0, np.inf, np.inf]


def test_a_totals_mean_is_checked_against_the_range_of_its_parts():
    forecast, _ = made_up(change=lambda paths: paths[:, 9:, 0, 0].fill(1000))
    with pytest.warns(UserWarning, match="country='total', item='a' lies far outside"):
        forecast.sum("row").resample("Y").sum().mean()


def test_a_gap_that_cannot_be_drawn_is_no_zero():
    forecast, _ = made_up(change=lambda paths: paths[:, 8, 1, 0].fill(np.nan))
    assert forecast.sum("row").history[8, 0].isnull().values.tolist() == [True, False]
    with pytest.raises(ValueError, match=r"when=2020Q2, country='DE', item='a'.*with sel"):
        forecast.resample("Y").sum()
    assert forecast.sel(item="b").resample("Y").sum().mean().notnull().all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda own: own.sum("region"), "sum takes the dimensions 'when', 'country', 'item', not 'region'"),
        (lambda own: own.groupby(time={}), "groupby takes the dimensions 'country', 'item'"),
        (lambda own: own.groupby(), "needs the groups of one side"),
        (lambda own: own.groupby(row={"ES": "South", "IT": None}), "no group for 'DE', 'IT' of 'country'"),
        (lambda own: own.groupby(row={"South": ["ES", "IT"]}), "from each label of 'country' to"),
        (lambda own: own.resample("yearly"), "such as 'Y'"),
        (lambda own: own.resample("M"), "'M' is shorter than"),
        (lambda own: own.resample("5Y"), "none ends from 2020Q3 to 2022Q1. Raise the horizon"),
        (lambda own: own.resample(0), "at least 1"),
        (lambda own: own.pct_change(-1), "from 1 to 15"),
        (lambda _: made_up(pd.RangeIndex(16))[0].resample("Y"), "give the number of periods"),
    ],
)
def test_errors_come_before_any_draw(ask, message):
    forecast, _ = made_up()
    forecast._sampler = None
    with pytest.raises((ValueError, TypeError), match=message):
        ask(forecast)


def test_a_total_holds_one_series_at_a_time():
    known = xr.DataArray(np.full((8, 100, 10), np.nan), dims=("time", "row", "col"))
    large = bmf.Prediction("own", known, 1000, lambda _: lambda *_: np.ones((8, 1000)))
    large.sel(row=0).mean()  # the first call loads libraries
    tracemalloc.start()
    total, peak = large.resample(4).sum().sum().mean(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (total == 4000).all()
    assert peak < 8 * 1000 * known.size / 20


def test_a_total_over_gaps_and_the_future_has_the_dense_gaussians_moments(point_fit):
    """The limits are four standard errors of 4,000 draws: of the mean, and of the standard deviation."""
    y = np.concatenate([point_fit.y, np.full((3, *point_fit.y.shape[1:]), np.nan)])
    mean, _, dense = dense_posterior(point_fit, y)
    cells = slice(56 * y[0].size, None)
    sd = np.sqrt(dense.panel_given(y)[1][cells, cells].sum())
    total = point_fit.forecast(3).sum().resample(7).sum()
    assert np.isnan(y[56:60]).any()
    assert total.mean().item() == pytest.approx(mean[56:].sum(), abs=0.064 * sd)
    assert total.std().item() == pytest.approx(sd, rel=0.045)


@pytest.mark.parametrize(
    "name",
    [
        *(f"50dbaff/{own}" for own in ("em", "student", "volatility")),
        *(f"59c185b/{own}" for own in ("correlated", "default_logs", "mixed", "spikes")),
    ],
)
def test_totals_of_each_kind_of_fit_are_those_of_its_joint_draws(name):
    fit = bmf.load(SAVED / f"{name}.nc")
    forecast, start = fit.forecast(2), fit.y.get_index(fit.y.dims[0])[-6]
    joint = fit.impute(2, start=start)
    paths = joint.draws(6).to_numpy()
    if not joint.std()[:6].any():
        paths[:, 6:] = forecast.draws(6)
    totals = paths.sum(2, keepdims=True)
    growth = forecast.sum("row").pct_change(6)
    for own in (growth, pickle.loads(pickle.dumps(growth)), forecast.sum("row").sel().pct_change(6)):
        assert_close(own.draws(6), totals[:, 6:] / totals[:, :2] - 1)
    for whole in (forecast, joint, fit.signal()):
        assert_close(whole.sum().draws(6)[..., 0, 0], whole.draws(6).to_numpy().sum((2, 3)))
