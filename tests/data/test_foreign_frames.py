"""Frames, types and time zones of other libraries. Polars is large, so its tests run only if it is there."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import parser, tz

from bayesmf.data import align_panel, as_panel
from bayesmf.data.exog import exog_at, future_exog
from bayesmf.data.lengthening import lengthen

MONTHS = [dt.date(2020, month, 1) for month in range(1, 7)]
COLUMNS = {
    "day": [MONTHS[k] for k in (0, 1, 3)],
    "shop": ["b", "a", "b"],
    "item": ["tea"] * 3,
    "sales": [1, None, 3],
}
KEYS = {"time": "day", "row": "shop", "col": "item", "value": "sales"}
AUTUMN = pd.date_range("2022-11-05 23:00", periods=6, freq="h", tz="America/Chicago")  # 01:00 comes twice


@pytest.fixture(params=["table", "record_batch", "DataFrame", "LazyFrame"])
def foreign(request):
    return getattr(pa if request.param.islower() else pytest.importorskip("polars"), request.param)


def frame(times, col="x"):
    return pd.DataFrame({"time": times, "row": "a", "col": col, "value": np.arange(len(times)) + 1.0})


def test_a_frame_gives_the_panel_of_a_pandas_one(foreign):
    expected = as_panel(pd.DataFrame(COLUMNS), **KEYS)
    xr.testing.assert_equal(as_panel(foreign(COLUMNS), **KEYS), expected)
    xr.testing.assert_equal(as_panel([foreign(COLUMNS), pd.DataFrame(COLUMNS)], **KEYS), expected)
    xr.testing.assert_equal(align_panel(foreign(COLUMNS), expected), expected)


def test_integers_of_128_bits():
    polars = pytest.importorskip("polars")
    columns = {"time": [2020, 2021], "row": [2**70 + 1, 2**70], "col": [7, 7], "value": [5, None]}
    y = as_panel(polars.DataFrame(columns, dict.fromkeys(columns, polars.Int128)))
    assert (list(y.indexes["row"]), list(y.indexes["col"]), y.sum()) == ([str(2**70 + 1), str(2**70)], [7], 5)


def test_regressors_are_matched_by_name_and_by_time(foreign):
    y = as_panel(frame(MONTHS[:4]))
    known = exog_at(foreign({"rain": [1.0, 2, 3, 4], "wind": [5.0, 6, 7, 8]}), y)
    assert list(known) == ["rain", "wind"]
    for columns in (
        {"wind": [30, 40], "rain": [10, 20]},
        {"wind": [40, 30], "on": MONTHS[:3:-1], "rain": [20, 10]},
    ):
        assert future_exog(foreign(columns), lengthen(y, 2), known).values.tolist() == [[10, 30], [20, 40]]
    with pytest.raises(ValueError, match=r"'sun', 'wind'.*the fit has"):
        future_exog(foreign({"sun": [1, 2], "wind": [3, 4]}), lengthen(y, 2), known)
    # A fit on a bare array has no names to match.
    bare = exog_at(known.to_numpy(), y)
    assert future_exog(foreign({"b": [1], "a": [2]}), lengthen(y, 1), bare).values.tolist() == [[1, 2]]


def test_arrow_text_may_mix_frequencies():
    mixed = frame(["2021-04", "2021-05", "2021-06", "2021Q2"], ["m", "m", "m", "q"])
    xr.testing.assert_equal(as_panel(pa.table(mixed).to_pandas(types_mapper=pd.ArrowDtype)), as_panel(mixed))


@pytest.mark.parametrize(
    "convert",
    [
        lambda stamp: parser.parse(stamp.isoformat()),
        lambda stamp: stamp.to_pydatetime().astimezone(tz.gettz("America/Chicago")),
        lambda stamp: stamp.to_pydatetime().astimezone(ZoneInfo("America/Chicago")),
    ],
    ids=["offsets", "dateutil", "zoneinfo"],
)
def test_objects_with_a_zone_pass_the_end_of_summer_time(convert):
    given = frame(pd.Series(list(map(convert, AUTUMN)), dtype=object))
    assert list(as_panel(given).indexes["time"].tz_convert("UTC")) == list(AUTUMN.tz_convert("UTC"))
    assert list(align_panel(given, as_panel(frame(AUTUMN[:3])))[:, 0, 0]) == [1, 2, 3, 4, 5, 6]


def test_an_hour_that_comes_twice_or_never_needs_its_offset():
    for start, time in (("2022-11-05", "2022-11-06 01:00"), ("2022-03-12", "2022-03-13 02:00")):
        y = as_panel(frame(pd.date_range(start, periods=24, freq="h", tz=AUTUMN.tz)))
        with pytest.raises(ValueError, match=f"{time}.*daylight saving.*offsets"):
            align_panel(frame([time]), y)
    with pytest.raises(ValueError, match=r"duplicate.*summer time"):
        as_panel(frame(AUTUMN.tz_localize(None)))
    with pytest.raises(ValueError, match="'2022-11-06 01:00' has no offset"):
        as_panel(frame(["2022-11-06 00:00-05:00", "2022-11-06 01:00"]))


def test_a_daily_axis_has_no_such_doubt():
    days = frame(pd.date_range("2022-11-02 01:30", periods=4, freq="D", tz=AUTUMN.tz))
    assert len(align_panel(frame(["2022-11-06 01:30"]), as_panel(days))) == 5
    assert len(as_panel([days, frame(pd.period_range("2022-11-05", periods=3, freq="D"), "z")])) == 6


def test_a_key_may_be_called_value():
    columns = {"time": [2020, 2021], "row": "a", "value": "real", "amount": [1.5, 2.5]}
    assert as_panel(pd.DataFrame(columns), col="value").sel(value="real").sum() == 4
