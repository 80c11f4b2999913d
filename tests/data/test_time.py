import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.tseries.holiday import USFederalHolidayCalendar

from bayesmf.data import align_time, as_panel, extend_time
from bayesmf.data.dates import as_times

N = 60
FREQUENCIES = "MS ME BME BMS 2MS QS QE QS-FEB BQE YS YE YE-JUN W W-FRI 2W 28D 10D D B h 6h 15min"
AXES = {
    "years": pd.Index(np.arange(1950, 1950 + N)),
    "five years": pd.Index(np.arange(1700, 1700 + 5 * N, 5)),
    "negative": pd.Index(np.arange(-10, N - 10)),
    "halves": pd.Index(np.arange(N) / 2),
    "durations": pd.timedelta_range(0, periods=N, freq="30s"),
    "mid-month": pd.date_range("2000-01", periods=N, freq="MS") + pd.Timedelta(days=14, hours=12),
    "Sunday to Thursday": pd.bdate_range("2020", periods=N, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "business day periods": pd.bdate_range("2020", periods=N).to_period("D"),
    "six hours on the wall": pd.date_range("2021-10-28", periods=N, freq="6h").tz_localize("Europe/Paris"),
    **{freq: pd.date_range("2019-11-01", periods=N, freq=freq) for freq in FREQUENCIES.split()},
    **{
        f"period {freq}": pd.period_range("2019", periods=N, freq=freq)
        for freq in ["Y", "Q", "Q-MAR", "M", "2M", "W", "D", "h"]
    },
    **{
        f"{freq} zoned from {start}": pd.date_range(start, periods=N, freq=freq, tz="Europe/Paris")
        for freq in ["h", "D", "B", "ME"]
        for start in ["2021-03-27", "2021-10-29"]
    },
}


def panel_on(index):
    return as_panel(xr.DataArray(np.arange(len(index))[:, None, None], {"time": index}, ("time", "a", "b")))


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
def test_axis_is_sorted_filled_and_continued_from_its_labels_alone(axis):
    given = np.random.default_rng(0).permutation(np.delete(np.arange(45), [7, 20, 21]))
    panel = panel_on(axis[given])
    index = panel.indexes["time"]
    assert list(index) == list(axis[:45])
    assert index.dtype == axis.dtype
    np.testing.assert_array_equal(panel.values[given, 0, 0], np.arange(len(given)))
    assert panel.isnull().sum() == 3
    assert list(extend_time(index, N - 45)) == list(axis[45:])
    np.testing.assert_array_equal(align_time(axis[[59, 3, 45]], index), [59, 3, 45])
    xr.testing.assert_identical(as_panel(panel), panel)


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2021-02-01", "2021-03-01"], "2021-04-01"),
        (["2021-01-31", "2021-02-28"], "2021-03-31"),
        (["2021-01-30", "2021-02-28", "2021-03-30", "2021-04-30"], "2021-05-30"),
        (["2021-01-07", "2021-01-08", "2021-01-11", "2021-01-15"], "2021-01-18"),
        (["2021-01-29", "2021-02-26", "2021-03-31", "2021-04-30", "2021-05-28"], "2021-06-30"),
        (["2021-03-19", "2021-03-26", "2021-04-01", "2021-04-09", "2021-04-16"], "2021-04-23"),
    ],
)
def test_short_and_holiday_shifted_axes_continue(dates, following):
    assert extend_time(pd.DatetimeIndex(dates), 1)[0] == pd.Timestamp(following)


def test_last_trading_days_keep_their_dates():
    dates = pd.DatetimeIndex(["2021-02-26", "2021-03-31", "2021-04-30", "2021-05-28", "2021-06-30"])
    assert list(panel_on(dates).indexes["time"]) == list(dates)


def test_holidays_become_missing_business_days():
    open_days = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
    panel = panel_on(pd.date_range("2021-01-04", "2021-03-05", freq=open_days))
    assert list(panel.indexes["time"]) == list(pd.bdate_range("2021-01-04", "2021-03-05"))
    assert panel.isnull().sum() == 2


def test_thirty_absent_periods_in_a_row():
    assert panel_on(pd.Index(np.r_[:40, 70:100])).isnull().sum() == 30


def test_rounded_fractions_of_a_year_are_regular():
    index = panel_on(pd.Index(np.round(2000 + np.delete(np.arange(48), 5) / 12, 3))).indexes["time"]
    assert len(index) == 48
    assert extend_time(index, 1)[0] == pytest.approx(2004, abs=1e-3)


def test_irregular_times_are_refused():
    seconds = np.random.default_rng(0).choice(10**7, 50, replace=False)
    with pytest.raises(ValueError, match="resample"):
        panel_on(pd.to_datetime(seconds, unit="s"))


def test_extending_needs_a_frequency_and_a_count():
    assert list(extend_time(pd.PeriodIndex(["2020Q4"], freq="Q"), 1)) == [pd.Period("2021Q1")]
    with pytest.raises(ValueError, match="single time 2020-01-01"):
        extend_time(pd.DatetimeIndex(["2020-01-01"]), 1)
    with pytest.raises(ValueError, match="steps"):
        extend_time(pd.RangeIndex(3), -1)


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (2020, ["2020", " 2020 ", "2020.0", 2020.0, "X2020", "2020 [YR2020]", "FY2020"]),
        (
            pd.Period("2020-01"),
            [202001, "202001", "2020-01", "2020M01", "2020m1", "2020/1", "01/2020", 2020.01],
        ),
        (pd.Period("2020-09"), ["Sep 2020", "Sept. 2020", "2020 September", "Sep-20"]),
        (pd.Period("2020Q3"), ["2020Q3", "2020-Q3", "2020 q3", "Q3 2020", "3Q2020", 20203, "2020-S2"]),
        (pd.Period("2021-01-01", "W"), ["2020-W53"]),
        (
            pd.Timestamp("2020-01-31"),
            ["2020-01-31", 20200131, "31/01/2020", "1/31/2020", "31.01.2020", "1/31/20"],
        ),
        (
            pd.Timestamp("2020-01-31"),
            [
                "31 Jan 2020",
                "31-Jan-20",
                "31. Januar 2020",
                "31 janv. 2020",
                "January 31, 2020",
                "2020/01/31",
                "31jan2020",
            ],
        ),
        (pd.Timestamp("2020-01-31 13:30"), ["2020-01-31T13:30:00", "1/31/2020 1:30 PM"]),
        (pd.Timestamp("2020-01-31", tz="UTC"), ["2020-01-31T00:00:00Z", "2020-01-31 01:00+01:00"]),
    ],
)
def test_spellings_of_a_time(expected, spellings):
    assert [as_times([spelling])[0] for spelling in spellings] == [expected] * len(spellings)


def test_two_digit_years_stay_in_sequence():
    times = as_times([f"Jan-{year % 100:02d}" for year in range(1950, 2021)])
    assert list(times.year) == list(range(1950, 2021))


@pytest.mark.parametrize("freq", ["h", "D"])
def test_offsets_that_change_with_daylight_saving(freq):
    assert len(panel_on(pd.Index(AXES[f"{freq} zoned from 2021-03-27"].astype(str)))) == N


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2020", "01/03/2020"], "'01/02/2020' is ambiguous.*dayfirst"),
        (["20-01-31", "20-02-29"], "ambiguous"),
        (["31/01/2020", "30/03/2020", "02/28/2020"], "'02/28/2020' is not a valid date"),
        (["2020", "2020-Q1"], "mix frequencies"),
        (["2020-01", "20200-02"], "'20200-02' is not a time"),
        ([*range(202001, 202014)], "202013 is not a month"),
        ([2020, np.nan], "missing"),
    ],
)
def test_unreadable_times_are_named(labels, message):
    with pytest.raises(ValueError, match=message):
        as_times(labels)


def test_twice_monthly_dates_are_not_taken_for_weeks():
    times = pd.date_range("2020", periods=40, freq="SMS")
    with pytest.raises(ValueError, match="twice a month"):
        as_panel(pd.DataFrame({"time": times, "row": "a", "col": "b", "value": 1.0}))


@pytest.mark.parametrize("dtype", ["category", object])
def test_times_keep_their_frequency_and_zone_in_any_container(dtype):
    fiscal = pd.period_range("2020Q1", periods=3, freq="Q-MAR")
    for times in (fiscal, pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin")):
        read = as_times(times.astype(dtype))
        assert (list(read), read.dtype) == (list(times), times.dtype)
