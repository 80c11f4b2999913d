"""Consecutive weeks stay consecutive, in the calendars of ISO, the CDC and Stata."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from bayesmf.data import align_panel, as_panel, extend_time, read_panel
from bayesmf.data.public_holidays import holiday_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def weeks(spelling, **lengths):
    return [spelling.format(int(year[1:]), k) for year, count in lengths.items() for k in range(1, count + 1)]


def frame(labels):
    return pd.DataFrame({"week": labels, "row": "a", "col": "b", "value": np.arange(len(labels)) + 0.5})


def panel(labels):
    return as_panel(frame(labels), time="week")


@pytest.mark.parametrize("spelling", ["{}w{}", "{}{:02}", "{}-W{:02}", "{1}/{0}"])
def test_a_week_53_shows_the_calendar(spelling):
    axis = panel(weeks(spelling, y2008=53, y2009=52, y2010=3)).indexes["week"]
    assert (len(axis), str(axis[0]), str(axis[52])) == (108, "2007-12-30/2008-01-05", "2008-12-28/2009-01-03")
    axis = panel(weeks(spelling, y2008=52, y2009=53, y2010=3)).indexes["week"]
    assert (len(axis), str(axis[0])) == (108, "2007-12-31/2008-01-06")


@pytest.mark.parametrize(
    ("lengths", "calendar", "last"),
    [
        ({"y2009": 52, "y2010": 2}, "CDC", "2010-01-10/2010-01-16"),
        ({"y2019": 52, "y2020": 52, "y2021": 2}, "Stata", "2021-01-08 00:00:00"),
    ],
)
def test_an_absent_week_53_is_no_gap_unless_the_spelling_is_iso(lengths, calendar, last):
    with pytest.warns(UserWarning, match=f"read as {calendar} weeks"):
        y = panel(weeks("{}w{}", **lengths))
    assert (len(y), str(y.indexes["week"][-1])) == (sum(lengths.values()), last)
    with pytest.warns(UserWarning, match="read as ISO weeks"):
        assert len(panel(weeks("{}-W{:02}", **lengths))) == sum(lengths.values()) + 1


@pytest.mark.parametrize(
    "lengths",
    [{"y2008": 53}, {"y2008": 52, "y2009": 53}, {"y2020": 52, "y2021": 52}],
    ids=["CDC", "ISO", "Stata"],
)
def test_new_weeks_are_read_in_the_calendar_of_the_panel(lengths):
    with warnings.catch_warnings(action="ignore"):
        y, year = panel(weeks("{}w{}", **lengths)), int(max(lengths)[1:]) + 1
    printed = list(extend_time(y.indexes["week"], 2).astype(str))
    for labels in ([f"{year}w1", f"{year}w2"], [100 * year + 1, 100 * year + 2], printed):
        assert list(align_panel(frame(labels), y)[len(y) :, 0, 0]) == [0.5, 1.5]


def test_a_week_that_the_calendar_of_the_panel_lacks():
    with pytest.raises(ValueError, match="ISO weeks, of which 2025 has no week 53"):
        align_panel(frame(["2025w53"]), panel(weeks("{}w{}", y2025=52)))


def stata(style, numbers):
    frame = pd.DataFrame({"t": np.int32(numbers), "v": 1.5})
    frame.to_stata(file := io.BytesIO(), write_index=False)
    content = file.getvalue().replace(b"%12.0g", style.encode().ljust(6, b"\0"), 1)
    return read_panel(io.BytesIO(content), time="t").indexes["t"]


@pytest.mark.parametrize(
    ("styles", "first"),
    [
        ("%tq %-tq %q %tqCCYY", "2010Q1"),
        ("%-tm %m", "1976-09"),
        ("%-td %d", "1960-07-19"),
        ("%-tw %w", "1963-11-05"),
    ],
)
def test_the_ways_to_write_a_format_of_stata(styles, first):
    for style in styles.split():
        assert stata(style[:6], [200, 201, 202]).astype(str)[0] == first


def test_the_weeks_of_stata_over_many_years():
    axis = stata("%tw", np.arange(52 * 40, 52 * 64 - 1))
    assert len(axis) == 52 * 24 - 1
    assert list(extend_time(axis, 2).astype(str)) == ["2023-12-24", "2024-01-01"]
    assert list(holiday_table("US", axis[-60:], 62)["Christmas Day"].to_numpy().nonzero()[0]) == [8, 60]
