import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesmf.data import align_panel, align_time, as_panel

MONTHS = pd.period_range("2020-01", periods=12, freq="M")
STYLES = {
    "periods": MONTHS,
    "starts": MONTHS.to_timestamp(),
    "ends": pd.date_range("2020-01", periods=12, freq="ME"),
    "zoned": MONTHS.to_timestamp().tz_localize("Asia/Tokyo"),
}


def make(times=MONTHS):
    values = np.random.default_rng(0).normal(size=(len(times), 3, 2))
    return as_panel(xr.DataArray(values, coords={"month": times, "city": ["a", "b", "c"], "kind": [10, 20]}))


@pytest.mark.parametrize(
    ("old", "new"),
    [(style, "periods") for style in STYLES]
    + [("periods", style) for style in STYLES]
    + [("zoned", "starts")],
)
def test_periods_and_timestamps_meet_and_labels_may_be_reordered(old, new):
    whole = make(STYLES[old])
    aligned = align_panel(make(STYLES[new])[[11, 7, 10], ::-1, ::-1].transpose("kind", ...), whole[:8])
    expected = whole.copy()
    expected[[0, 1, 2, 3, 4, 5, 6, 8, 9]] = np.nan
    xr.testing.assert_equal(aligned, expected)


@pytest.mark.parametrize(
    "pick",
    [
        lambda y: y[7, 1, 0],
        lambda y: y[7:8, 1:2, :1].to_series(),
        lambda y: y[7:8, 1:2, :1].to_dataframe("amount").reset_index().iloc[:, ::-1],
        lambda y: y[7:8, 1:2, :1].to_series().unstack("month"),
        lambda y: pd.DataFrame({"month": ["2020-08"], "city": "b", "kind": "10", "value": y[7, 1, 0].item()}),
    ],
)
def test_one_cell_of_the_last_period(pick):
    y = make()[:8]
    aligned = align_panel(pick(y), y)
    assert aligned.shape == y.shape
    assert aligned.count() == 1
    assert aligned[7, 1, 0] == y[7, 1, 0]


def test_unlabelled_data_follow_the_end():
    y = make()
    for new in (y.values[8:], xr.DataArray(y.values[8:], dims=y.dims)):
        aligned = align_panel(new, y[:8])
        xr.testing.assert_equal(aligned[8:], y[8:])
        assert aligned[:8].isnull().all()


def test_earlier_periods_keep_the_whole_axis():
    y = make()
    assert align_panel(y[:2], y).shape == y.shape


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign_coords(city=["a", "B", "c"]), "scenario has labels of 'city'.*lacks: 'B'"),
        (lambda y: y.assign_coords(month=STYLES["ends"]), "2020-01-31, which is not on the panel's axis"),
        (lambda y: y.assign_coords(month=MONTHS - 1), "2019-12, before the panel's start"),
        (lambda y: y[:1].assign_coords(month=[pd.Period("2021-01-04", "D")]), "2021-01-04, which is not on"),
        (lambda y: y[:1].assign_coords(month=[pd.Period("2201-01")]), "between 2020-12-01 and 2201-01"),
        (lambda y: y.assign_coords(month=range(12)), "cannot be placed"),
        (lambda y: np.ones((1, 2, 3)), "2 unlabelled entries along 'city'"),
        (lambda y: np.ones((3, 2)), r"y\[None\] for a single period"),
    ],
)
def test_what_does_not_fit_is_named(change, message):
    y = make(STYLES["starts"])
    with pytest.raises(ValueError, match=message):
        align_panel(change(y), y, name="scenario")


def test_years_meet_dates_and_periods():
    years = pd.Index([2000, 2001, 2002])
    axes = [years, pd.period_range("2000", periods=3, freq="Y"), pd.date_range("2000", periods=3, freq="YE")]
    for given in axes:
        for like in axes:
            assert list(align_time(given[::-1], like[:2])) == [2, 1, 0]


def test_align_time_on_a_coarse_grid():
    like = pd.Index([2000, 2005, 2010])
    assert list(align_time([1990, 2020], like, earlier=True)) == [-2, 4]
    with pytest.raises(ValueError, match="exog has the time 2012"):
        align_time([2012], like, name="exog")


def test_two_timestamps_in_one_period_are_refused():
    with pytest.raises(ValueError, match="both 2020-03-01 and 2020-03-15"):
        align_time(pd.DatetimeIndex(["2020-03-01", "2020-03-15"]), MONTHS)


def test_a_weekend_is_not_a_business_day():
    with pytest.raises(ValueError, match="2021-02-06"):
        align_time(pd.DatetimeIndex(["2021-02-06"]), pd.bdate_range("2021-01-04", "2021-02-05"))


def test_a_bare_array_that_repeats_the_panel():
    y = make()
    revised = y.values.astype(np.float32)
    revised[9] += 1
    for again in (y.values, y.values[:10], revised, y.drop_vars("month")[:, ::-1]):
        with pytest.raises(ValueError, match="repeats the panel's values from 2020-01 on"):
            align_panel(again, y[:10])
    with pytest.warns(UserWarning, match="repeats the panel's values from 2020-10 on"):
        assert len(align_panel(y.values[9:], y[:10])) == 13


@pytest.mark.filterwarnings("error::UserWarning")
def test_counts_and_scenarios_are_no_repetition():
    rng = np.random.default_rng(0)
    for mean in (0.05, 0.5, 3):
        counts = rng.poisson(mean, (40, 3, 2)).astype(float)
        for length in (2, 5, 20):
            align_panel(counts[20 : 20 + length], as_panel(counts[:20]))
    y = make()
    align_panel(y.values[-4:], y, name="given")
    align_panel(y[:1].assign_coords(month=MONTHS[-1:] + 9), y, name="given")


@pytest.mark.filterwarnings("error::UserWarning")
def test_new_data_after_an_unusual_gap():
    y = make()
    late = y[:1].assign_coords(month=[pd.Period("2022-01")])
    with pytest.warns(UserWarning, match="12 periods are absent between 2020-12 and 2022-01.*mistyped"):
        assert len(align_panel(late, y)) == 25
    align_panel(late.reindex(month=pd.period_range("2021-01", "2022-01", freq="M")), y)
    align_panel(late.assign_coords(month=[pd.Period("2021-03")]), y)
    align_panel(late.assign_coords(month=[pd.Period("2021-06")]), y.where(y["month"].isin(MONTHS[5::6])))
