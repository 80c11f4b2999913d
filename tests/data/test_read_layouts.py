"""Heads, notes and keys as publishers lay them out. All the files hold the same invented numbers."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayesmf.data import read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = [[1.5, 20.25], [2.5, np.nan], [3.5, 40.75]]
MONTHS = ["2020-11", "2020-12", "2021-01"]
QUARTERS = ["2020Q3", "2020Q4", "2021Q1"]
DATA = "2020-11,1.5,20.25\n2020-12,2.5,\n2021-01,3.5,40.75\n"
NOTES = '\nSymbol legend:\nE,use with caution\n..,not available\n\nFootnotes:\n1,"Made up, all of it."\n2,Revised\n'

# Each has the series oil and gas.
SERIES = {
    "plain": "Date,oil,gas\n" + DATA,
    "times last": "oil,gas,date\nbarrels,therms,\n1.5,20.25,2020-11\n2.5,,2020-12\n3.5,40.75,2021-01\n",
    "some units": "date,oil,gas\n,barrels,\n" + DATA,
    "bare units": "Series,oil,gas\nDate,USD,Index\n" + DATA,
    "lettered footnotes": "Date,oil,gas\n" + DATA + "a,Revised data,\n*,Break in series,\n",
    "merged corner": "Date,oil,gas\nDate,barrels,therms\n" + DATA,
    "stamps of updates": ",oil,gas\nStand vom,01.02.2024 10:00 Uhr,02.02.2024 10:00 Uhr\n" + DATA,
    "any corner": "when,oil,gas\n" + DATA,
    "no corner": ",oil,gas\n" + DATA,
    "units": "date,oil,gas\n,barrels,therms\n" + DATA,
    "units under no corner": ",oil,gas\n,2010=100,2015=100\n" + DATA,
    "units beside the time's name": ",oil,gas\ndate,bn EUR,%\n" + DATA,
    "named units": "Series,oil,gas\nUnit,barrels,therms\n" + DATA,
    "units set apart": "date,oil,gas\n\n,barrels,therms\n" + DATA,
    "FRED-MD": "sasdate,oil,gas\nTransform:,5,2\n" + DATA + ",,\n",
    "FRED-QD": "sasdate,oil,gas\nfactors,0,1\ntransform,5,5\n" + DATA,
    "ONS": "Title,oil,gas\nCDID,AB12,CD34\nSource dataset ID,X,X\nPreUnit,£,\nUnit,m,%\n"
    "Release date,30-09-2024,30-09-2024\nNext release,23 December 2024,To be announced\n"
    "Important notes,,\n2020 NOV,1.5,20.25\n2020 DEC,2.5,\n2021 JAN,3.5,40.75\n",
    "ABS": ",Fuel ; Total,Fuel ; Total\nUnit,$ Millions,$ Millions\nSeries Type,Original,Original\n"
    "Series Start,Nov-2020,Nov-2020\nNo. Obs,300,200\nSeries ID,oil,gas\n" + DATA,
    "Bundesbank": ",oil,gas\n,Price of oil,Price of gas\nDecimals,4,2\nTime format code,P1M,P1M\n"
    "unit,USD,EUR\nlast update,2024-01-01 15:00,2024-01-02 15:00\n" + DATA + ",Comment: made up,\n",
    "ECB": "Data Source: made up\n,oil,gas\n,Price of oil,Price of gas\nCollection:,Average,End\n"
    "Period\\Unit:,[euro],[index]\n2021Jan,3.5,40.75\n2020Dec,2.5,\n2020Nov,1.5,20.25\n",
    "BIS": "Frequency,M:Monthly,M:Monthly\nArea,XM:Euro area,XM:Euro area\nTime Period,oil,gas\n" + DATA,
    "GENESIS": "Table: 1\nFuel,,,\n,,oil,gas\n,,2010=100,in (%)\n2020,November,1.5,20.25\n"
    "2020,December,2.5,...\n2021,January,3.5,40.75\n__________\n© Nobody\nStand:,12.03.2024\n",
    "years written once": ",,oil,gas\n2020,Nov,1.5,20.25\n,Dec,2.5,\n2021,Jan,3.5,40.75\n",
    "numbered months": "Year,Month,oil,gas\n2020,11,1.5,20.25\n2020,12,2.5,\n2021,1,3.5,40.75\n",
    "line numbers": ",when,oil,gas\n" + "".join(f"{k},{x}\n" for k, x in enumerate(DATA.split())),
    "footnotes": "Date,oil,gas\n" + DATA + NOTES,
    "footnotes at once": "Date,oil,gas\n" + DATA + "1),Provisional\n2),Break in series\n",
    "titles": "Fuel, prices, made up\nSource:,Nobody,Somebody\n\nwhen,oil,gas\n" + DATA,
}
# Each has the rows oil and gas, and quarters as columns.
PERIODS = {
    "StatCan": "Output 1 2\nFrequency: Quarterly\n\nGeography,Northland,,\nFuel,Q3 2020,Q4 2020,Q1 2021\n"
    ",Dollars,,\noil,1.5,2.5,3.5\ngas,20.25,..,40.75\n" + NOTES,
    "named units": "Fuel,2020Q3,2020Q4,2021Q1\nUnit,USD,USD,USD\noil,1.5,2.5,3.5\ngas,20.25,(NA),40.75\n",
    "BEA": "Table 1.1\nLine,,2020,2020,2021\nLine,,Q3,Q4,Q1\n1,oil,1.5,2.5,3.5\n2,gas,20.25,(NA),40.75\n"
    "Legend / Footnotes:\n1. Made up.\n",
    "GENESIS": "Fuel\n,,2020Q3,2020Q4,2021Q1\n,,t,t,t\n1,oil,1.5,2.5,3.5\n2,gas,20.25,.,40.75\n____\n",
    "merged corner": "Fuel,2020,,2021\nFuel,Q3,Q4,Q1\noil,1.5,2.5,3.5\ngas,20.25,,40.75\n",
    "merged years": "Fuel,2020,,2021\n,Q3,Q4,Q1\noil,1.5,2.5,3.5\ngas,20.25,,40.75\n",
    "years above the header": ",2020,,2021\nFuel,Q3,Q4,Q1\noil,1.5,2.5,3.5\ngas,20.25,,40.75\n",
    "headings": "Group,Fuel,2020Q3,2020Q4,2021Q1\nLiquid,,,,\n,oil,1.5,2.5,3.5\nOther,,,,\n,gas,20.25,,40.75\n",
}


def as_workbook(text):
    def typed(cell):
        return float(cell) if cell.replace(".", "", 1).isdigit() else cell or None

    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in csv.reader(io.StringIO(text)):
        book.active.append([typed(cell) for cell in line])
    book.save(file)
    return io.BytesIO(file.getvalue())


def read(text, **options):
    return read_panel(io.StringIO(text), **options)


def labels(panel):
    return [list(panel.get_index(dim).astype(str)) for dim in panel.dims]


@pytest.mark.parametrize("opened", [io.StringIO, as_workbook])
@pytest.mark.parametrize("name", SERIES)
def test_series_as_columns(name, opened):
    file = opened(SERIES[name])
    for options in ({}, {"split": lambda name: ("all", name)}):
        file.seek(0)
        panel = read_panel(file, **options)
        assert labels(panel) == [MONTHS, ["all"], ["oil", "gas"]]
        np.testing.assert_array_equal(panel[:, 0], VALUES)


@pytest.mark.parametrize("opened", [io.StringIO, as_workbook])
@pytest.mark.parametrize("name", PERIODS)
def test_periods_as_columns(name, opened):
    panel = read_panel(opened(PERIODS[name]), row="Fuel")
    assert labels(panel) == [QUARTERS, ["oil", "gas"], ["value"]]
    np.testing.assert_array_equal(panel[:, :, 0], VALUES)


@pytest.mark.parametrize(
    ("name", "time", "columns"),
    [
        ("plain", "date", ["oil", "gas"]),
        ("FRED-QD", "sasdate", ["oil", "gas"]),
        ("units beside the time's name", "date", ["oil", "gas"]),
        ("GENESIS", ["year", "month"], ["oil", "gas"]),
        ("ONS", "CDID", ["AB12", "CD34"]),
    ],
)
def test_the_name_of_the_time_picks_the_line_of_names(name, time, columns):
    panel = read(SERIES[name], time=time)
    assert labels(panel) == [MONTHS, ["all"], columns]
    np.testing.assert_array_equal(panel[:, 0], VALUES)


def test_dates_under_a_line_of_codes():
    text = "sasdate,oil\nTransform:,5\n11/1/2020,1\n12/1/2020,2\n1/1/2021,3\n"
    assert labels(read(text, dayfirst=False))[0] == ["2020-11-01", "2020-12-01", "2021-01-01"]


def test_units_that_could_be_split_are_not_the_labels():
    panel = read("date,FR gdp,DE gdp\n,bn EUR,mn EUR\n" + DATA, split=" ")
    assert labels(panel)[1:] == [["FR", "DE"], ["gdp"]]


@pytest.mark.parametrize(
    ("head", "options"),
    [
        ("date,FR,FR,DE\n,gdp,cpi,gdp\n", {}),
        (",FR,,DE\ndate,gdp,cpi,gdp\n", {}),
        (
            "Measure,gdp,cpi,gdp\nUnit,EUR,%,EUR\nArea,FR,FR,DE\nPeriod,a,b,c\n",
            {"row": "area", "col": "measure"},
        ),
    ],
)
def test_labels_in_two_lines(head, options):
    panel = read(head + "2020,1,2,3\n2021,4,5,6\n", **options)
    assert labels(panel)[1:] == [["FR", "DE"], ["gdp", "cpi"]]
    np.testing.assert_array_equal(panel[1], [[4, 5], [6, np.nan]])


def test_files_of_one_series_each():
    texts = ["DATE,GDP\n2020-01-01,7\n2020-04-01,8\n", "observation_date,CPI\n2020-05-01,1\n2020-06-01,.\n"]
    assert labels(read(texts[0])) == [["2020-01-01", "2020-04-01"], ["all"], ["GDP"]]
    for options in ({}, {"time": ["DATE", "observation_date"], "col": "series"}):
        panel = read_panel([io.StringIO(text) for text in texts], **options)
        assert labels(panel)[2] == ["GDP", "CPI"]
        np.testing.assert_array_equal(panel[2:, 0].T, [[7, np.nan, np.nan, 8], [np.nan, np.nan, 1, np.nan]])


def test_a_long_table_with_one_key_and_a_line_of_units():
    panel = read("date,id,value\n,,bn EUR\n2020,a,1\n2020,b,2\n", time="date", col="id")
    assert labels(panel) == [["2020"], ["all"], ["a", "b"]]


def test_unnamed_keys_take_the_names_in_order():
    for text in (",,2020\nFR,gdp,1\nDE,gdp,2\n", ",,,value\n2020,FR,gdp,1\n2020,DE,gdp,2\n"):
        panel = read(text, time="year", row="country", col="item")
        assert (panel.dims, labels(panel)) == (("year", "country", "item"), [["2020"], ["FR", "DE"], ["gdp"]])


def test_stacked_tables_with_lines_of_units():
    table = "date,oil,gas\n,barrels,therms\n"
    text = f"Supply\n{table}{DATA}\nDemand\n{table}2020-11,7,8\n"
    np.testing.assert_array_equal(read(text, table="Supply")[:, 0], VALUES)
    assert read(text, table="Demand").sum() == 15


def test_last_lines_without_values_are_not_footnotes():
    assert (
        labels(read("Fuel,Kind,2020\noil,Crude oil,1\ngas,Natural gas,\n", row="Fuel", col="Kind"))[1][-1]
        == "gas"
    )
    assert len(read("t,oil,gas\n1,5,6\n2,NA,\n3,,\n", time="t")) == 3


def test_periods_of_lines_that_where_drops_are_left_out():
    text = "FREQ,area,2020,2020-Q1,2020-Q2\nA,X,5.5,,\nQ,X,,1.5,2.5\n"
    assert labels(read(text, row="area", where={"FREQ": "Q"}))[0] == ["2020Q1", "2020Q2"]


def test_times_reach_their_parser_as_written():
    months = [f"{month:02}.2020" for month in range(1, 13)]
    expected = list(pd.period_range("2020-01", periods=12, freq="M").astype(str))
    assert labels(read("month;oil\n" + "".join(f"{month};1,5\n" for month in months)))[0] == expected
    assert labels(read(f"Fuel;{';'.join(months)}\noil{';1,5' * 12}\n", row="Fuel"))[0] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,oil,gas\n" + DATA.replace("2.5,", "2.5 p,[x]"), "'2.5 p'.*status|mark '.x.'"),
        ("DATE,PERIOD,oil,gas\n" + "".join(f"{x[:7]},{x}\n" for x in DATA.split()), "Left out.*'PERIOD'"),
    ],
)
def test_what_is_dropped_is_reported(text, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read(text)[:, 0], VALUES)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (DATA, {}, "no header: line 1"),
        ("Fuel prices\n\n" + DATA, {"split": lambda name: ("all", name)}, "no header: line 3"),
        ("2020-10,NA,NA\n" + DATA, {"time": "date"}, "no header: line 1"),
        ("2020,FR,gdp,1.5\n2021,FR,gdp,2.5\n", {"time": "year", "row": "country"}, "no header"),
        ("date,oil,gas\n2O20-10,1,2\n" + DATA, {}, "'2O20-10' is not a time, on line 2"),
        ("date,oil,gas\n,1,2\n" + DATA, {}, "Line 2 has nothing in the key column"),
        (
            ",,oil\n,,2010=100\n,Nov,1\n2020,Dec,2\n",
            {"time": ["year", "month"]},
            "Line 3 has numbers but no time",
        ),
        ("date,oil\n2021-02-28 10:00,1\n2021-02-29 10:00,2\n", {}, "'2021-02-29 10:00' is not a valid date"),
        ("date,oil,gas\nNA,1,2\n" + DATA, {}, "'NA' is not a time"),
        ("date,oil,gas\n" + DATA.replace("3.5", "3.5k"), {}, "'3.5k'.*not a number"),
        ("id,2020,2021\n2001,5,6\n2002,7,8\n", {}, "Cannot tell the layout"),
        ("id,oil,gas\n1,5,6\n2,7,8\n", {}, "Cannot tell the layout"),
        ("year,country,oil\n2020,FR,1\n2020,DE,2\n", {}, "Cannot tell the layout"),
        (
            ",year,country,oil\n0,2020,FR,1\n1,2021,FR,2\n",
            {"time": "yaer", "row": "country"},
            "'yaer' is not among",
        ),
        (",country,2020\n0,FR,1\n1,DE,2\n", {"row": "contry"}, "'contry' is not among"),
        (SERIES["FRED-MD"] + "\nRevised\n" + SERIES["plain"], {}, "2 table"),
        (SERIES["plain"], {"skip": "Totl"}, "'Totl', which no line has"),
        (SERIES["plain"], {"frequency": "year"}, "not among those that the times name: 'month'"),
        (SERIES["plain"], {"empty_keys": "keep"}, "empty_keys must be one of"),
        (DATA, {"header": ["date", "oil"]}, "2 names, but line 1 has 3 cells"),
        (SERIES["plain"], {"header": ["a", "b", "c"], "time": "d"}, "'d' is not among"),
    ],
)
def test_what_could_be_misread_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_workbook_without_a_header():
    with pytest.raises(ValueError, match="no header"):
        read_panel(as_workbook(DATA), split=lambda name: ("all", name))
    np.testing.assert_array_equal(read_panel(as_workbook(DATA), header=["date", "a", "b"])[:, 0], VALUES)


def test_filled_keys_are_filled_before_where_selects():
    text = "Area,Fuel,2020\nNorth,oil,1\n,gas,2\nSouth,oil,3\n,gas,4\n"
    assert read(text, row="Fuel", where={"Area": "South"}, empty_keys="fill").sum() == 7
