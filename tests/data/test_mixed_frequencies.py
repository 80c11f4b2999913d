"""Monthly, quarterly and other data in one panel."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesmf.data import align_panel, align_time, as_panel, read_panel
from bayesmf.data.exog import exog_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS = pd.period_range("2020-02", "2020-12", freq="M")
QUARTERS = pd.period_range("2020Q1", periods=4, freq="Q")
MONTH_STYLES = {
    "periods": MONTHS,
    "text": MONTHS.strftime("%YM%m"),
    "starts": MONTHS.to_timestamp(),
    "ends": MONTHS.end_time.normalize(),
    "zoned": MONTHS.to_timestamp().tz_localize("Asia/Tokyo"),
    "last weekdays": pd.date_range("2020-02", periods=11, freq="BME"),
}
QUARTER_STYLES = {
    "periods": QUARTERS,
    "text": QUARTERS.strftime("%Y-Q%q"),
    "starts": QUARTERS.to_timestamp(),
    "ends": QUARTERS.end_time.normalize(),
    "last months": QUARTERS.asfreq("M").to_timestamp(),
    "fiscal": QUARTERS.asfreq("M").asfreq("Q-MAR"),
}
KEYS = {"time": "period", "row": "geo", "col": "item", "value": "obs"}
SDMX = """FREQ,geo,item,period,obs
M,DE,ip,2020-02,1
M,DE,ip,2020-03,2
M,DE,ip,2020-04,3
Q,DE,gdp,2020-Q1,10
Q,DE,gdp,2020-Q2,20
"""


def long(times, col, row="DE"):
    return pd.DataFrame({"time": times, "row": row, "col": col, "value": 1.0 + np.arange(len(times))})


def placed(panel, col):
    """The labels, as text, of the periods in which the column has a value."""
    return list(
        panel.sel({panel.dims[2]: col}).dropna(panel.dims[0], how="all").get_index(panel.dims[0]).astype(str)
    )


def assert_monthly_and_quarterly(panel):
    np.testing.assert_array_equal(panel.sel(col="ip")[:, 0], [np.nan, *range(1, 12)])
    np.testing.assert_array_equal(panel.sel(col="gdp")[2::3, 0], [1, 2, 3, 4])
    assert panel.count() == 15
    xr.testing.assert_identical(as_panel(panel), panel)


@cache
def frame_and_panel(col, style):
    frame = long({"ip": MONTH_STYLES, "gdp": QUARTER_STYLES}[col][style], col)
    return frame, as_panel(frame)


@pytest.mark.parametrize("months", MONTH_STYLES)
@pytest.mark.parametrize("quarters", QUARTER_STYLES)
def test_quarters_go_to_their_last_month(months, quarters):
    monthly, monthly_panel = frame_and_panel("ip", months)
    quarterly, quarterly_panel = frame_and_panel("gdp", quarters)
    panel = as_panel([quarterly, monthly])
    assert_monthly_and_quarterly(panel)
    assert list(panel["col"]) == ["gdp", "ip"]
    assert panel.indexes["time"][1:].equals(monthly_panel.indexes["time"])
    xr.testing.assert_identical(as_panel((quarterly_panel, monthly_panel.to_series())), panel)
    xr.testing.assert_identical(align_panel([monthly, quarterly], panel[:7]), panel)
    if {months, quarters} & {"periods", "text"}:
        both = pd.concat([quarterly, monthly])
        xr.testing.assert_identical(as_panel(both), panel)
        xr.testing.assert_identical(align_panel(both, panel[:7]), panel)


@pytest.mark.parametrize("axis", [0, 1])
def test_wide_frames_joined_by_pandas(axis):
    wide = [
        long(*own).pivot(index="time", columns=["row", "col"], values="value")
        for own in [(MONTHS, "ip"), (QUARTERS, "gdp")]
    ]
    assert_monthly_and_quarterly(as_panel(pd.concat(wide, axis=axis, sort=False)))
    assert_monthly_and_quarterly(as_panel(wide))


DAYS = pd.date_range("2021-03-01", "2021-04-04")


@pytest.mark.parametrize(
    ("fine", "coarse", "start", "expected"),
    [
        (QUARTERS[1:], ["2019", "2020"], "2019Q1", ["2019Q4", "2020Q4"]),
        (MONTHS, [2020], "2020-01", ["2020-12"]),
        (MONTHS, ["2020-S1", "2020-S2"], "2020-01", ["2020-06", "2020-12"]),
        (QUARTERS, ["2020-S1", "2020-S2"], "2020Q1", ["2020Q2", "2020Q4"]),
        (MONTHS, pd.to_datetime(["2019-01-01", "2020-01-01"]), "2019-01", ["2019-12", "2020-12"]),
        (MONTHS, pd.to_datetime(["2020-06-30", "2021-06-30"]), "2019-07", ["2020-06", "2021-06"]),
        (QUARTERS.to_timestamp(), [2020], "2020-01-01", ["2020-10-01"]),
        (DAYS[2:], ["2021-W09", "2021-W10"], "2021-03-01", ["2021-03-07", "2021-03-14"]),
        (DAYS[DAYS.day_of_week < 5], ["2021-W09", "2021-W10"], "2021-03-01", ["2021-03-05", "2021-03-12"]),
        (DAYS.to_period(), DAYS[[5, 12]], "2021-02-28", ["2021-03-06", "2021-03-13"]),
        (DAYS, ["2021-02", "2021-03"], "2021-02-01", ["2021-02-28", "2021-03-31"]),
        (
            pd.date_range("2021-03-27", periods=47, freq="h", tz="Europe/Paris"),
            DAYS[26:28],
            "2021-03-27 00:00:00+01:00",
            ["2021-03-27 23:00:00+01:00", "2021-03-28 23:00:00+02:00"],
        ),
    ],
)
def test_other_frequencies(fine, coarse, start, expected):
    sources = [long(fine, "fine"), long(coarse, "coarse")]
    panel = as_panel(sources)
    assert panel.indexes["time"].astype(str)[0] == start
    assert placed(panel, "coarse") == expected
    assert placed(panel, "fine") == placed(as_panel(sources[0]), "fine")
    xr.testing.assert_identical(align_panel(sources, panel), panel)


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (
            [(MONTHS, "ip"), (QUARTERS, "ip")],
            "col='ip' mix frequencies.*2020Q1 and 2020-03.*duplicate.*own label",
        ),
        ([(["2020-01", "2020-02", "2020", "2020-04"], "ip")], "mix frequencies.*2020 and 2020-01.*mistyped"),
        ([(["2020Q1", "2020-2", "2020Q3"], "gdp")], "mix frequencies.*mistyped"),
        ([(QUARTERS, "gdp"), (["2020-2"], "ip")], "2020-02 is the only one of its frequency"),
        ([(MONTHS, "ip"), (["202"], "gdp")], "'202', which is neither a year nor a date"),
        ([(MONTHS, "ip"), (["2020Q5"], "gdp")], "'2020Q5' is not a time"),
        ([(MONTHS, "ip"), (["2020Q1", "2200Q2"], "gdp")], "mistyped"),
        ([(MONTHS, "ip"), (["2020-W05", "2020-W06"], "claims")], "do not nest"),
    ],
)
def test_what_one_frame_cannot_mean(frames, message):
    with pytest.raises(ValueError, match=message):
        as_panel(pd.concat([long(*own) for own in frames]))


@pytest.mark.parametrize(
    ("times", "col", "message"),
    [
        (MONTHS[1:], "ip", "time=2020-03, row='DE', col='ip' is given twice: source 1 has 2.*source 2 has 1"),
        (pd.date_range("2020-01", periods=9, freq="W"), "x", "do not nest: source 1"),
        (pd.period_range("2020", periods=3, freq="Y").astype(int), "x", "source 2: .*no place in a calendar"),
        (pd.to_datetime(["2020-01-01"]), "x", "source 2: .*single date 2020-01-01"),
        (pd.to_datetime(["2019-07-01", "2020-07-01"]), "x", "Cannot tell which 12 months"),
        (["2020Q1", "soon"], "x", "In source 2: 'soon' is not a time"),
    ],
)
def test_what_two_sources_cannot_mean(times, col, message):
    with pytest.raises(ValueError, match=message):
        as_panel([long(MONTHS, "ip"), long(times, col)])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            pd.concat([long(MONTH_STYLES["starts"], "ip"), long(QUARTER_STYLES["starts"], "gdp")]),
            "first day of each quarter",
        ),
        ([long(MONTHS, "ip"), long(QUARTERS.asfreq("M", "start"), "gdp")], "3 periods apart"),
        ([long(MONTHS, "ip"), long(["2019Q4"], "ip")], "also for longer ones such as 2019Q4"),
        ([long(DAYS, "ip"), long(DAYS[::7], "claims")], "Mondays"),
    ],
)
def test_doubtful_readings_are_announced(data, message):
    with pytest.warns(UserWarning, match=message):
        as_panel(data)


def test_sources_of_one_frequency_overlap_and_are_matched_by_name():
    y = as_panel(pd.concat([long(MONTH_STYLES["starts"], col, row) for col in "ba" for row in (7, 3)]))
    xr.testing.assert_identical(as_panel([y[:6], y[4:10].transpose("time", "col", "row"), y[10:]]), y)
    more = as_panel([y, long(MONTH_STYLES["ends"], "c", ["EU"] * 10 + ["7"])])
    assert (list(more["row"]), list(more["col"])) == (["7", "3", "EU"], ["b", "a", "c"])
    assert more.indexes["time"].equals(y.indexes["time"])


def test_arguments_serve_sources_of_different_widths():
    monthly = pd.DataFrame({"t": MONTHS, "geo": "DE", "ip": range(1, 12), "cpi": 0.0})
    quarterly = pd.DataFrame({"t": QUARTERS, "geo": "DE", "gdp": range(1, 5)})
    assert as_panel([quarterly, monthly], time="t", row="geo", col="item").dims == ("t", "geo", "item")
    assert_monthly_and_quarterly(as_panel([monthly, quarterly], time="t", row="geo", value=["ip", "gdp"]))
    with pytest.raises(ValueError, match="'GDP' is not among the columns of any source"):
        as_panel([monthly, quarterly], time="t", row="geo", value=["ip", "GDP"])


def test_lists_of_matrices_stay_arrays():
    values = np.arange(12.0).reshape(2, 3, 2)
    for kind in (np.array, np.ndarray.tolist, pd.DataFrame, xr.DataArray):
        xr.testing.assert_identical(as_panel([kind(matrix) for matrix in values]), as_panel(values))
    with pytest.raises(TypeError, match="source 2 is of type ndarray"):
        as_panel([as_panel(values), values])


def test_a_release_of_one_quarter():
    y = as_panel([long(MONTH_STYLES["starts"], "ip"), long(QUARTERS, "gdp")])
    first_day = long(pd.to_datetime(["2021-01-01"]), "gdp")
    for new in (long(["2021Q1"], "gdp"), long([pd.Period("2021Q1")], "gdp"), [first_day]):
        assert placed(align_panel(new, y), "gdp") == ["2021-03-01"]
    assert placed(align_panel([first_day, first_day.assign(col="ip")], y), "ip") == ["2021-01-01"]
    with pytest.warns(UserWarning, match="every 3 periods, but the one for 2021-01-01"):
        assert placed(align_panel(first_day, y), "gdp") == ["2021-01-01"]
    with pytest.warns(UserWarning, match="col='ip' has values in successive periods"):
        align_panel(long(["2021Q1"], "ip"), y)
    with pytest.raises(ValueError, match="given twice: source 1 of given has 1 for 2021Q1"):
        align_panel([long(["2021Q1"], "gdp"), first_day.assign(value=5)], y, name="given")


def test_weeks_do_not_update_months():
    with pytest.raises(ValueError, match="do not nest"):
        align_panel([long(pd.to_datetime(["2021-01-31", "2021-02-07"]), "ip")], as_panel(long(MONTHS, "ip")))


def test_a_coarser_time_is_found_but_not_for_regressors():
    assert list(align_time(["2021Q1", "2020-04", "2020"], MONTHS)) == [13, 2, 10]
    with pytest.raises(ValueError, match="both 2020Q1 and 2020-03"):
        align_time(["2020Q1", "2020-03"], MONTHS)
    with pytest.raises(ValueError, match="cannot be placed"):
        exog_at(
            pd.Series([1.0], QUARTERS[-1:]), as_panel(np.ones((len(MONTHS), 1, 1))).assign_coords(time=MONTHS)
        )


def test_sdmx_with_a_key_of_frequency():
    panel = read_panel(io.StringIO(SDMX), **KEYS)
    assert (len(panel), placed(panel, "gdp")) == (6, ["2020-03", "2020-06"])
    assert placed(read_panel(io.StringIO(SDMX), **KEYS, where={"FREQ": "Q"}), "gdp") == ["2020Q1", "2020Q2"]
    twice = SDMX + "Q,DE,ip,2020-Q1,2\n"
    with pytest.raises(ValueError, match=r"item='ip'.*duplicate. See lines 7 and 3.*where={'FREQ'.*col="):
        read_panel(io.StringIO(twice), **KEYS)
    assert read_panel(io.StringIO(twice), **KEYS | {"col": ["item", "FREQ"]}).count() == 6


def test_eurostat_with_all_frequencies_in_the_header():
    text = "freq,item,geo\\TIME_PERIOD\t2020 \t2020-Q1 \t2020-02 \t2020-03\n"
    text += "A,pop,DE\t83 e\t: \t: \t:\nQ,gdp,DE\t: \t10 \t: \t:\nM,ip,DE\t: \t: \t1 \t2 p\n"
    panel = read_panel(io.StringIO(text), row="geo", col="item")
    assert [placed(panel, col) for col in ("pop", "gdp")] == [["2020-12"], ["2020-03"]]
    assert placed(read_panel(io.StringIO(text), row="geo", col="item", where={"freq": "A"}), "pop") == [
        "2020"
    ]
    with pytest.raises(ValueError, match=r"See line 4.*value="):
        read_panel(io.StringIO(text.replace(": \t1 ", "5 \t1 ")), row="geo", col="item")


def test_several_files_take_their_share_of_the_arguments(tmp_path):
    monthly, quarterly, saved = tmp_path / "m.csv", tmp_path / "q.csv", tmp_path / "y.nc"
    monthly.write_text("month,geo,unit,ip,cpi\n2020-02,DE,I,1,0\n2020-03,DE,I,2,0\n2020-03,DE,PC,9,9\n")
    quarterly.write_text("date;geo;gdp\n2020-01-01;DE;1,5\n2020-04-01;FR;2,5\n")
    keys = {
        "time": ["month", "date"],
        "row": "geo",
        "col": "item",
        "where": {"unit": "I", "geo": ["DE", "FR"]},
    }
    panel = read_panel([monthly, quarterly], **keys, value=["ip", "gdp"])
    assert (panel.dims, panel.shape) == (("month", "geo", "item"), (6, 2, 2))
    assert placed(panel, "gdp") == ["2020-03", "2020-06"]
    with pytest.raises(ValueError, match="'IT' in 'geo', which no file has"):
        read_panel([monthly, quarterly], **keys | {"where": {"geo": ["DE", "IT"]}})
    with pytest.raises(ValueError, match=r"In .*q.csv: time='month' is not among"):
        read_panel([quarterly, monthly], time="month", row="geo")

    as_panel(long(QUARTER_STYLES["starts"], "gdp")).to_netcdf(saved)
    assert_monthly_and_quarterly(read_panel([io.StringIO(long(MONTHS, "ip").to_csv(index=False)), saved]))
