"""Seasons on the calendar. Most tests solve for the season by least squares, as the sampler only adds its prior."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.models.components.season import Season

FIXED = {
    "factors": None,
    "trends": None,
    "noise_lags": 1,
    "drift": False,
    "volatility": None,
    "noise_correlation": None,
}


def panel(times, pattern=0.0, table=(3, 2), memory=0.5, seed=0):
    """Unit innovations about a pattern, which each series has at 0.5 to 1.5 times its size."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(len(times), *table))
    for time in range(1, len(times)):
        noise[time] += memory * noise[time - 1]
    signal = np.multiply.outer(pattern * np.ones(len(times)), rng.uniform(0.5, 1.5, table))
    return (xr.DataArray(own, {"time": times}, ("time", "row", "col")) for own in (signal + noise, signal))


def inputs_of(y, season, **options):
    return resolve(bmf.MatrixFactorModel(season=season, **FIXED | options), y, None, None)


def errors_ahead(times, pattern, season, horizon, **options):
    y, signal = panel(times, pattern, **options)
    design = inputs_of(y[:-horizon], season).lengthened_problem(horizon).regressors
    coefficients = np.linalg.lstsq(design[:-horizon], y[:-horizon].to_numpy().reshape(len(y) - horizon, -1))[
        0
    ]
    return design[-horizon:] @ coefficients - signal[-horizon:].to_numpy().reshape(horizon, -1)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("end", ["2023-03-13", "2023-11-06"])
def test_the_day_follows_the_local_clock(end):
    hours = pd.date_range(end=end, periods=20 * 24, freq="h", tz="America/Chicago")
    assert rms(errors_ahead(hours, 25 * hours.hour.isin(range(7, 16)), 24, 24)) < 0.5


@pytest.mark.parametrize("season", [52, 52.18, 53])
def test_a_weekly_peak_keeps_its_date(season):
    weeks = pd.date_range("2011-01-07", "2021-12-31", freq="W-FRI")
    holiday = np.array(
        [any((week - pd.Timedelta(days=d)).strftime("%m%d") == "0704" for d in range(7)) for week in weeks]
    )
    errors = errors_ahead(weeks, 30 * holiday + 3 * np.cos(weeks.day_of_year / 58.1), season, 104)
    assert np.abs(errors[holiday[-104:]]).max() < 1.5
    assert rms(errors) < 0.6


def test_days_have_a_week_and_a_year_with_its_holidays_across_a_leap_day():
    days = pd.date_range("2021-01-01", "2024-12-31")
    holidays = days.strftime("%m%d").isin(["0101", "0501", "1225"])
    errors = errors_ahead(days, 4 * (days.day_of_week > 4) - 20 * holidays, (7, 365.25), 366)
    assert np.abs(errors[holidays[-366:]]).max() < 2.5
    assert rms(errors) < 0.45


@pytest.mark.parametrize(("freq", "season"), [("D", 30), ("B", 21)])
def test_the_month_follows_its_last_day(freq, season):
    days = pd.date_range("2022-01-01", "2024-03-31", freq=freq)
    assert rms(errors_ahead(days, 15 * (days.month != days.shift(1).month), season, 60)) < 0.4


@pytest.mark.parametrize("length", [2.5, 12.42])
def test_a_fractional_season_needs_no_dates(length):
    time = np.arange(300)
    assert rms(errors_ahead(time, 6 * np.sin(2 * np.pi * time / length), length, 50)) < 0.4


def test_an_anchor_keeps_its_peaks_in_place_on_a_later_panel():
    hours = pd.date_range("2024-05-06", periods=4 * 168, freq="h")
    y, _ = panel(hours, 30 * ((hours.day_of_week == 0) & (hours.hour == 9)))
    first = inputs_of(y, 168)
    later = resolve(first.model, y[30:], None, first.anchor)
    np.testing.assert_allclose(later.problem.regressors, first.problem.regressors[30:], atol=1e-9)


@pytest.mark.parametrize("mess", ["late starts", "a seasonal regressor"])
def test_a_long_season_leaves_no_false_factor(mess):
    weeks, rng = pd.date_range("2015-01-04", periods=312, freq="W"), np.random.default_rng(2)
    wave = np.cos(2 * np.pi * np.arange(312) / 52.18)
    y, _ = panel(weeks, 5 * wave, table=(6, 5), memory=0.0)
    exog = None if mess == "late starts" else 3 * wave + rng.normal(size=312)
    y[: 156 * (exog is None), :3] = np.nan
    model = bmf.MatrixFactorModel(season=52.18, factors_in="levels")
    assert not resolve(model, y, exog, None).model.ranks


def test_series_share_the_profile_of_a_week_that_its_slow_waves_miss():
    hours = pd.date_range("2024-05-06", periods=5 * 168, freq="h")
    pattern = 3 * np.random.default_rng(1).normal(size=168)[np.arange(len(hours)) % 168]
    # A mean for each hour of the week would be off by the noise's 1.15 over the root of four weeks.
    assert rms(errors_ahead(hours, pattern, (24, 168), 168, table=(6, 5))) < 0.5


@pytest.mark.parametrize("memory", [0.0, 1.0])
def test_noise_and_a_lone_outlier_make_no_shape(memory):
    weeks = pd.date_range("2015-01-04", periods=260, freq="W")
    for seed in range(5):
        y, _ = panel(weeks, 40 * (np.arange(260) == 100), memory=memory, seed=seed)
        assert inputs_of(y, 52.18).anchor.regressors.part(Season).shapes[0].shape[1] == 0


def test_a_peak_is_neither_a_wild_period_nor_a_factor():
    weeks = pd.date_range("2015-01-04", periods=400, freq="W")
    y, _ = panel(weeks, 60 * ((weeks.month == 12) & (weeks.day > 24)), table=(6, 5))
    inputs = resolve(bmf.MatrixFactorModel(season=52, factors_in="levels"), y, None, None)
    assert not inputs.model.ranks
    assert inputs.model.noise_correlation is None
    assert not [note for note in inputs.notes if "ild period" in note]


@pytest.mark.parametrize(
    ("weekmask", "asked", "periods"),
    [("1111100", 7, 5), ("1111110", 7, 6), ("1111110", 6, 6), ("1111001", 5, 5)],
)
def test_the_week_follows_the_weekday(weekmask, asked, periods):
    days = pd.bdate_range("2024-01-01", periods=150, freq="C", weekmask=weekmask, holidays=["2024-02-14"])
    y, _ = panel(days, 10 * (days.day_of_week == 3))
    inputs = inputs_of(y, asked)
    assert inputs.model.season == periods
    assert any("follows the week" in note for note in inputs.notes) == (asked != periods)


def test_a_season_may_count_only_the_periods_with_data():
    days, hours = pd.date_range("2024-01-01", periods=70), pd.date_range("2024-01-01", periods=240, freq="h")
    y, _ = panel(days)
    assert (
        inputs_of(
            y.where((days.day_of_week < 6)[:, None, None] | (np.arange(70) == 6)[:, None, None]), 6
        ).model.season
        == 7
    )
    assert inputs_of(next(panel(hours[hours.hour.isin(range(9, 17))])), 8).model.season == 24
    trading, _ = panel(pd.bdate_range("2020-01-01", periods=600))
    assert inputs_of(trading, 252).model.season == 260.89
    assert inputs_of(trading.resample(time="D").asfreq(), 252).model.season == 365.24


@pytest.mark.parametrize(
    ("freq", "season", "usual"),
    [("QS", 12, "4 for the year"), ("MS", 7, "12 for the year"), ("D", 24, "7 for the week")],
)
def test_a_season_that_does_not_suit_the_axis_draws_a_warning(freq, season, usual):
    y, _ = panel(pd.date_range("1990-01-01", periods=80, freq=freq))
    with pytest.warns(UserWarning, match=f"season={season} is no cycle.*{usual}"):
        assert inputs_of(y, season).model.season == season
    with warnings.catch_warnings(action="error"):
        inputs_of(y, int(usual.split()[0]))
        inputs_of(y.to_numpy(), season)


@pytest.mark.parametrize(
    ("times", "pattern", "advice"),
    [
        (pd.period_range("2010-01", periods=72, freq="M"), lambda t: 6 * (t.month == 12), "season=12."),
        (pd.date_range("2010-01-03", periods=260, freq="W"), lambda t: 8 * (t.month == 7), "season=52.18."),
        (pd.bdate_range("2024-01-01", periods=90), lambda t: 5 * (t.day_of_week == 0), "season=5."),
        (pd.date_range("2024-01-01", periods=900, freq="h"), lambda t: 9 * (t.hour > 7), "season=24."),
        (
            pd.date_range("2024-01-01", periods=900, freq="h"),
            lambda t: 9 * (t.hour > 7) + 4 * (t.day_of_week > 4),
            "season=(24, 168).",
        ),
    ],
)
def test_a_clear_season_gets_a_note(times, pattern, advice):
    (note,) = inputs_of(next(panel(times, pattern(times))), None).notes
    assert note.endswith(advice)
    for memory in (0.0, 1.0):
        assert not inputs_of(next(panel(times, memory=memory, table=(1, 1))), None).notes


def test_seasons_are_checked_and_put_in_order():
    assert bmf.MatrixFactorModel(season=[168, 24.0, 24]).season == (24, 168)
    assert bmf.MatrixFactorModel(season=(12,)) == bmf.MatrixFactorModel(season=12)
    for wrong in ((), (24, 1), "12", np.nan, np.inf, True):
        with pytest.raises(ValueError, match="season must be"):
            bmf.MatrixFactorModel(season=wrong)


def test_a_fit_forecasts_a_peak_and_keeps_it_when_saved_and_updated(tmp_path):
    weeks = pd.date_range("2017-01-01", periods=330, freq="W")
    peak = (weeks.month == 10) & (weeks.day > 24)
    y, signal = panel(weeks, 30 * peak)
    fit = bmf.MatrixFactorModel(season=52.18, **FIXED).fit(y[:-60], method="em", draws=200, progress=False)
    fit.save(tmp_path / "fit.nc")
    forecast = bmf.load(tmp_path / "fit.nc").update(y[-60:-52], progress=False).forecast(52).mean()
    assert abs(forecast - signal[-52:])[peak[-52:]].max() < 2
    assert fit.idata.posterior["seasonal"].mean(("chain", "draw")).max() > 25
