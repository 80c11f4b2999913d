"""Labels with several readings get the one that their writer meant, or an error."""

import dataclasses
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.data import align_panel, align_time, as_panel, extend_time, read_panel

WEEKS = pd.period_range("2018-12-31", periods=130, freq="W")  # 2020 has 53
MONTHS = pd.period_range("2019-08", periods=20, freq="M")


def fiscal(years, spelling="{0}-{2:02d}"):
    return [spelling.format(year, year + 1, (year + 1) % 100, year % 100) for year in years]


def written(axis, spelling):
    if isinstance(axis, range):
        return fiscal(axis, spelling)
    stamps = axis.start_time if isinstance(axis, pd.PeriodIndex) else axis
    return [
        stamp.strftime(
            spelling.format(
                q=stamp.quarter, m=stamp.month, d=stamp.day, w=stamp.week, s=(stamp.month + 5) // 6
            )
        )
        for stamp in stamps
    ]


def frame(labels, name="time"):
    return pd.DataFrame({name: labels, "row": "north", "col": "rent", "value": np.arange(len(labels)) + 0.5})


def from_frame(labels, name="time"):
    return as_panel(frame(labels, name), time=name)


def through_pandas(labels):
    """pandas makes numbers of what it can: 1.202 of 01.2020."""
    return as_panel(pd.read_csv(io.StringIO(frame(labels).to_csv(index=False))))


def from_long_file(labels):
    return read_panel(io.StringIO(frame(labels).to_csv(index=False, sep=";", decimal=",")))


def from_wide_file(labels):
    values = ",".join(str(k + 0.5) for k in range(len(labels)))
    return read_panel(io.StringIO(f"row,col,{','.join(labels)}\nnorth,rent,{values}\n"))


def times_of(panel):
    return list(panel.get_index(panel.dims[0]))


@pytest.mark.parametrize("read", [from_frame, through_pandas, from_long_file, from_wide_file])
@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        *((written(WEEKS, own), WEEKS) for own in ["%G%V", "%G-%V", "%G/{w}", "%V.%G", "%V/%G"]),
        *((written(MONTHS, own), MONTHS) for own in ["%m.%Y", "{m}.%Y", "%m/%y", "%y-%m", "%y-%b"]),
        *(
            (own := fiscal(range(2003, 2011), form), own)
            for form in ["{0}-{2:02d}", "{0}/{2:02d}", "{0}-{1}"]
        ),
        (fiscal(range(1996, 2016), "FY{0}/{2:02d}"), fiscal(range(1996, 2016), "FY{0}/{2:02d}")),
        (fiscal(range(1996, 2004), "{3:02d}/{2:02d}"), fiscal(range(1996, 2004), "{0}/{2:02d}")),
        (fiscal(range(2008, 2018), "{0}{2:02d}"), fiscal(range(2008, 2018))),
        (["1998-99", "1999-2000", "2000-01"], fiscal(range(1998, 2001))),
        (written(WEEKS[51:64], "%G%V"), WEEKS[51:64]),
        (list(map(str, WEEKS)), WEEKS),
        (["FY98", "FY99", "FY00"], range(1998, 2001)),
        ([f"{year % 100:02d}" for year in range(1955, 2025)], range(1955, 2025)),
        (written(MONTHS, "{m}/{d}/%Y"), MONTHS.start_time),
        (written(MONTHS, "%d/%m/%y"), MONTHS.start_time),
        (["2019-3", "2019-4", "2020-1", "2020-2"], pd.period_range("2019Q3", periods=4, freq="Q")),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_the_reading_with_a_regular_axis_is_taken(read, labels, expected):
    panel = read(labels)
    assert times_of(panel) == list(expected)
    np.testing.assert_array_equal(panel.values.ravel(), np.arange(len(labels)) + 0.5)
    xr.testing.assert_identical(as_panel(panel), panel)


# By frequency: spellings that one period's labels settle, and those that must pass a year's end to differ from months.
SPELLINGS = {
    "Y": (["%Y", "FY%Y", "FY%y"], []),
    "Q": (["%YQ{q}", "%Y{q}", "%Y.{q}", "%yQ{q}", "Q{q} %y", "{q}Q%y"], ["%Y-{q}", "%Y-0{q}", "%Y0{q}"]),
    "M": (
        [
            "%Y%m",
            "%Y-%m",
            "%Y/{m}",
            "%Y.%m",
            "%m.%Y",
            "%m/%Y",
            "%YM%m",
            "%b %Y",
            "%b-%y",
            "%y-%b",
            "%m/%y",
            "%y-%m",
        ],
        [],
    ),
    "W": (["%G-W%V", "%gW%V"], ["%G%V", "%G-%V", "%G/{w}", "%V.%G", "%V/%G"]),
    "dates": (
        [
            "%Y%m%d",
            "%Y-%m-%d",
            "%d.%m.%Y",
            "%d/%m/%Y",
            "{m}/{d}/%Y",
            "%d/%m/%y",
            "%m/%d/%y",
            "%y-%m-%d",
            "%d %b %y",
        ],
        [],
    ),
}


def random_axis(rng):
    """A regular axis, and a spelling of it."""
    kind = rng.choice([*SPELLINGS, "M", "dates", "fiscal"])
    count = int(rng.choice([2, 3, 5, 12, 13, 30, 60]))
    start = pd.Timestamp("1951-01-01") + pd.Timedelta(days=int(rng.integers(365 * 38)))
    start += pd.DateOffset(years=int(rng.integers(36)) if kind not in ("Y", "fiscal") else 0)
    if kind == "fiscal":
        first = int(rng.integers(1985, 2015))
        return range(first, first + count), rng.choice(
            ["{0}-{2:02d}", "{0}/{2:02d}", "{0}-{1}", "FY{0}-{2:02d}"]
        )
    if kind == "dates":
        axis = pd.date_range(start, periods=count, freq=rng.choice(["D", "B", "W", "2W", "MS", "ME", "QS"]))
    else:
        axis = pd.period_range(start, periods=count, freq=kind)
    settled, others = SPELLINGS[kind]
    ends = axis.start_time.isocalendar() if kind == "W" else axis
    differs = len(set(ends.year)) > 1 or (kind == "W" and ends.week.max() > 13)
    return axis, rng.choice(settled + others * int(differs and count > 3))


def test_a_regular_axis_is_read_back_or_refused_and_never_read_as_another():
    rng, refused, cases = np.random.default_rng(0), 0, 300
    for _ in range(cases):
        axis, spelling = random_axis(rng)
        labels = written(axis, str(spelling))
        order = rng.permutation(len(labels)) if rng.random() < 0.3 else np.arange(len(labels))
        read = through_pandas if rng.random() < 0.5 else from_frame
        expected = labels if isinstance(axis, range) else axis.year if axis.freqstr == "Y-DEC" else axis
        try:
            panel = read([labels[k] for k in order])
        except ValueError:
            refused += 1
            continue
        assert times_of(panel) == list(expected), labels
        np.testing.assert_array_equal(panel.values.ravel()[order], np.arange(len(labels)) + 0.5)
    assert refused < 0.1 * cases


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(300),
        np.arange(201_890, 202_100),
        np.r_[:40, 70:100],
        np.array([1901, 1911, 1921, 2001, 2011]),
        np.arange(1_700_000_000, 1_700_090_000, 3600),
        2020 + np.arange(1, 3) / 4,
        np.round(1.18 + np.arange(4) / 100, 2),
        np.round(0.2 + np.arange(20), 1),
        np.round(2020.15 + np.arange(9) / 100, 2),
    ],
    ids=lambda numbers: str(numbers[0]),
)
def test_plain_numbers_stay_numbers(numbers):
    assert set(numbers) <= set(times_of(from_frame(numbers)))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([*written(WEEKS[:52], "%G%V"), "201953", "202001"], "201953 is not a week.*ISO"),
        ([100 * year + week for year in (2021, 2022) for week in range(53)], "202100 is not a week"),
        ([100 * year + week for year in (2021, 2022) for week in range(20, 30)], "mostly empty"),
        (["2004-05", "2005-06", "2006-06", "2007-08"], "'2006-06' is not a fiscal year"),
        (["2004-06", "2005-07", "2006-08"], "oddly spaced"),
        (
            [f"{year}-0{part}" for year in (2020, 2021) for part in (1, 2, 3, 4)],
            "ambiguous.*quarters.*months",
        ),
        (["2020-1", "2020-2", "2021-1", "2021-2"], "ambiguous.*half-years"),
        (written(MONTHS, "%y%m"), "ambiguous.*YYMM"),
        (written(pd.date_range("2020-01-01", periods=70), "%y%m%d"), "ambiguous.*YYMMDD"),
        (written(pd.date_range("2021-01-01", periods=365), "%m/%d"), "days without a year"),
        (["01/05", "02/05", "03/05"], "either number may be the year"),
        (["1/1/1990", "2/1/1990", "3/1/1990"], "ambiguous.*dayfirst"),
        (["30/01/20", "31/01/20", "01/02/20", "31/02/20"], "'31/02/20' is not a valid date"),
        ([1.2, 2.2, 3.2], "ambiguous.*parts of 2000"),
        (["2004-05", "2005-06", "2005Q1", "2005Q2"], "fiscal year '2004-05', whose months are not known"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_labels_without_one_regular_reading_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        from_frame(labels)


def test_gaps_do_not_change_the_reading():
    for axis, spelling in [(WEEKS, "%G%V"), (MONTHS, "%m.%Y"), (MONTHS.start_time, "{m}/{d}/%Y")]:
        assert times_of(from_frame(written(axis.delete([3, 4, 11]), spelling))) == list(axis)
    assert times_of(from_frame(["2004-05", "2009-10", "2011-12"])) == fiscal(range(2004, 2012))


def test_the_name_decides_where_regularity_does_not():
    numbers = [201901, 201902, 201903, 201904]
    assert times_of(from_frame(numbers))[-1] == pd.Period("2019-04")
    assert times_of(from_frame(numbers, "year_week")) == list(WEEKS[:4])
    assert times_of(from_frame([*numbers, 202001], "Quarter"))[-1] == pd.Period("2020Q1")
    assert times_of(from_frame(written(MONTHS, "%y%m"), "month")) == list(MONTHS)
    with pytest.raises(ValueError, match=r"ambiguous.*weeks.*months"):
        from_frame(written(MONTHS, "%Y%m"), "week")


def test_a_column_of_months_is_not_read_as_quarters():
    lines = [f"{year},{month},a,b,1" for year in (2020, 2021) for month in (1, 2, 3, 4)]
    text = "\n".join(["year,month,row,col,value", *lines])
    assert times_of(read_panel(io.StringIO(text), time=["year", "month"]))[-1] == pd.Period("2021-04")


def test_a_format_with_short_years_keeps_them_in_sequence():
    dates = pd.date_range("1966-01-01", "1971-01-01", freq="QS")
    text = frame(written(dates, "%y%m%d")).to_csv(index=False)
    assert times_of(read_panel(io.StringIO(text), date_format="%y%m%d")) == list(dates)


@pytest.mark.parametrize(
    ("axis", "label", "position"),
    [
        (WEEKS[:52], 202003, 54),
        (WEEKS[:52], "2019-20", 19),
        (MONTHS, "04.2021", 20),
        (MONTHS.start_time, "4/1/2021", 20),
        (pd.period_range("2019Q1", periods=4, freq="Q"), "2020-2", 5),
        (fiscal(range(2003, 2011)), "2011-12", 8),
        (fiscal(range(2003, 2011)), "2012/2013", 9),
        (np.round(0.2 + np.arange(20), 1), 3.2, 3),
    ],
)
def test_a_single_new_label_is_read_as_the_axis_suggests(axis, label, position):
    panel = from_frame(axis)
    assert align_time([label], panel.get_index("time"))[0] == position
    assert align_panel(frame([label]), panel)[position].item() == 0.5


def test_fiscal_years_join_and_continue_in_their_own_spelling():
    panel = as_panel([frame(["2010/11", "2011/12"]), frame(["2013-2014"])])
    assert times_of(panel) == ["2010/11", "2011/12", "2012/13", "2013/14"]
    assert list(extend_time(pd.Index(["FY1997-1998", "FY1998-1999"]), 1)) == ["FY1999-2000"]
    for label in (2014, "2014-03"):
        with pytest.raises(ValueError, match="cannot be placed"):
            align_time([label], panel.get_index("time"))


def test_a_fit_on_fiscal_years_forecasts_saves_and_plots(tmp_path):
    fit = bmf.load(Path(__file__).parents[1] / "promises" / "saved" / "50dbaff" / "format_1.nc")
    years, time = pd.Index(fiscal(range(1979, 2011))), fit.y.dims[0]
    fit = dataclasses.replace(fit, y=fit.y.assign_coords({time: years}), exog=fit.exog.set_axis(years))
    fit.save(tmp_path / "fit.nc")
    future = pd.DataFrame(1.0, ["2012-13", "2011-12"], fit.exog.columns)
    forecast = bmf.load(tmp_path / "fit.nc").forecast(2, exog=future)
    assert times_of(forecast.mean()) == ["2011-12", "2012-13"]
    (ax,) = forecast.plot(*(fit.y.get_index(dim)[0] for dim in fit.y.dims[1:])).ravel()
    assert "2010-11" in [label.get_text() for label in ax.get_xticklabels()]
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)
