"""Text files as people save them give the clean file's panel, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesmf.data import read_panel
from bayesmf.data.readers import sources

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEYS = {"time": "year", "row": "country", "col": "item"}
LONG = """year,country,item,value
2020,Côte,gdp,1234.5
2020,NA,gdp,-2.25
2021,Côte,gdp,3
2021,NA,gdp,
"""
WIDE = """country,item,2020,2021
Côte,gdp,1234.5,3
NA,gdp,-2.25,
"""
SERIES = """year,Côte_gdp,NA_gdp
2020,1234.5,-2.25
2021,3,
"""
EXPECTED = xr.DataArray(
    [[[1234.5], [-2.25]], [[3], [np.nan]]], {"year": [2020, 2021], "country": ["Côte", "NA"], "item": ["gdp"]}
)


def read(content, **options):
    return read_panel(io.BytesIO(content.encode() if isinstance(content, str) else content), **KEYS | options)


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": str,
    **{name: lambda t, name=name: t.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    **{module.__name__: lambda t, module=module: module.compress(t.encode()) for module in (gzip, bz2, lzma)},
    "Windows line ends": lambda t: t.replace("\n", "\r\n"),
    "old Mac line ends": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(",", "\t"),
    "bars": lambda t: t.replace(",", "|"),
    "separator line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "decimal commas": european,
    "thousands points": lambda t: european(t).replace("1234", "1.234"),
    "thousands spaces": lambda t: european(t).replace("1234", "1\u202f234"),
    "thousands commas": lambda t: t.replace("1234.5", '"1,234.5"'),
    "currency": lambda t: t.replace("1234.5", '"$1,234.50"').replace("-2.25", "($2.25)"),
    "minus sign": lambda t: t.replace("-", "−"),
    "trailing minus": lambda t: t.replace("-2.25", "2.25-"),
    "full-width digits": lambda t: t.replace("1234.5", "１２３４．５"),
    "exponent": lambda t: t.replace("1234.5", "1.2345E+03"),
    "marks for missing": lambda t: t.replace(",\n", ",#N/A\n"),
    "separate accent": lambda t: t.replace("ô", "o\u0302", 1),
    "stray spaces": lambda t: t.replace(",", "\u00a0 , "),
    "header case": lambda t: t.replace("year", "YEAR").replace("country", "Country"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "empty last column": each_line(lambda line: line + ","),
    "empty first column": each_line(lambda line: "," + line),
    "empty lines": each_line(lambda line: line + "\n  \n,,,"),
    "titles": lambda t: "Output, by country\nExported:,2024-05-01\n\n" + t,
    "title with commas": lambda t: "Output, prices, jobs\n" + european(t),
    "notes": lambda t: t + "\nSource: Office, 2024\n* provisional\n",
    "comment": lambda t: t.replace("\n", "\n# revised\n", 2),
    "header repeated": lambda t: "\n".join(t.split("\n")[k] for k in [0, 1, 0, *range(2, t.count("\n"))]),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_a_file(form):
    xr.testing.assert_equal(read(form(LONG)), EXPECTED)
    xr.testing.assert_equal(read(form(WIDE)), EXPECTED)
    xr.testing.assert_equal(read(form(SERIES), split="_"), EXPECTED)


def test_columns_in_any_order():
    reverse = each_line(lambda line: ",".join(line.split(",")[::-1]))
    xr.testing.assert_equal(read(reverse(LONG)), EXPECTED)
    xr.testing.assert_equal(read(reverse(WIDE)), EXPECTED)
    panel = read(reverse(SERIES.replace("year", "Date")), split="_", time=None)
    np.testing.assert_array_equal(panel[:, ::-1], EXPECTED)


@pytest.mark.parametrize(
    "rule", [re.compile(r"(.+)_(.+)"), re.compile(r"(?P<row>.+)(_)(?P<col>.+)"), lambda name: name.split("_")]
)
def test_rules_that_split_names(rule):
    xr.testing.assert_equal(read(SERIES, split=rule), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LONG.encode("cp1252"), {}, "Western European.*Côte.*encoding="),
        (LONG.replace(",\n", ",-\n"), {}, "dash.*line 5"),
        (LONG.replace(",\n", "\n"), {}, "fewer cells.*line 5"),
        ("country,item,2020,2021,Total\nCôte,gdp,1234.5,3,9\nNA,gdp,-2.25,,9", {}, "'Total'.*left out"),
        (
            "year,Côte_gdp,NA_gdp,Remarks\n2020,1234.5,-2.25,ok\n2021,3,,",
            {"split": "_"},
            "Left out.*'Remarks'",
        ),
    ],
)
def test_a_likely_reading_is_taken_with_a_warning(content, options, message):
    with pytest.warns(UserWarning, match=message):
        xr.testing.assert_equal(read(content, **options), EXPECTED)


@pytest.mark.parametrize("spelling", ["GDP", "gdp.", "ｇｄｐ"])
def test_labels_that_look_alike_are_reported_and_can_be_joined(spelling):
    content = LONG.replace("gdp", spelling, 1)
    with pytest.warns(UserWarning, match="look alike.*rename="):
        read(content)
    xr.testing.assert_equal(read(content, rename={spelling: "gdp"}), EXPECTED)


@pytest.mark.parametrize(("label", "encoding"), [("Россия", "cp1251"), ("中国", "gbk"), ("ドイツ", "cp932")])
def test_other_scripts_need_their_encoding(label, encoding):
    content = LONG.replace("Côte", label).encode(encoding)
    with pytest.raises(ValueError, match=r"Line 2.*encoding="):
        read(content)
    assert read(content, encoding=encoding).indexes["country"][0] == label


def test_ambiguous_numbers_are_settled_by_decimal():
    content = "country;item;2020;2021\nA;x;1.234;987\n"
    with pytest.raises(ValueError, match=r"'1\.234'.*line 2.*ambiguous.*decimal="):
        read(content)
    assert read(content, decimal=",")[0] == 1234
    assert read(content, decimal=".")[0] == read(content.replace(";", ","))[0] == 1.234


def test_ambiguous_dates_are_settled_by_dayfirst_or_format():
    content = LONG.replace("2020", "01/02/2020").replace("2021", "01/03/2020")
    with pytest.raises(ValueError, match=r"'01/02/2020' is ambiguous.*dayfirst=True"):
        read(content)
    assert read(content, dayfirst=True).indexes["year"][1] == pd.Timestamp("2020-03-01")
    assert read(content, dayfirst=False).indexes["year"][1] == pd.Timestamp("2020-01-03")
    assert read(content, date_format="%d/%m/%Y").indexes["year"][1] == pd.Timestamp("2020-03-01")


def test_spreadsheet_serial_dates():
    content = LONG.replace("2020", "43861").replace("2021", "43890")
    with pytest.warns(UserWarning, match="date_format='excel'"):
        read(content)
    assert list(read(content, date_format="excel").indexes["year"].astype(str)) == [
        "2020-01-31",
        "2020-02-29",
    ]


@pytest.mark.parametrize(("part", "following"), [("month", "2020-02"), ("quarter", "2020Q2")])
def test_time_in_two_columns(part, following):
    panel = read(f"year,{part},country,item,value\n2020,1,A,x,1\n2020,2,A,x,2\n", time=["year", part])
    assert panel.indexes[f"year_{part}"][1] == pd.Period(following)


def test_labels_are_numbers_only_if_nothing_is_lost():
    panel = read("country,item,2020\n01,1,5\n1,2,6\n")
    assert list(panel.indexes["country"]) == ["01", "1"]
    assert list(panel.indexes["item"]) == [1, 2]


def test_a_last_line_of_data_is_not_taken_for_a_note():
    for label in ("Notes issued", "# of firms"):
        assert read(f"country,2020,2021,2022\nA,1,2,3\n{label},4,,\n", col=None).sum() == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (LONG.splitlines()[0], "no header with data"),
        (LONG.replace("country", "nation"), "row='country' is not among the columns 'year', 'nation'"),
        (LONG.replace("value", "country"), "duplicate column 'country'"),
        (LONG + "2020,NA,gdp,7\n", "lines 3 and 6 both give year=2020, country='NA'"),
        (LONG.replace("-2.25", "#DIV/0!"), r"'#DIV/0!' \(line 3.*country='NA'.*na_values"),
        (LONG.replace("-2.25", "inf"), "year=2020, country='NA', item='gdp' is inf"),
        (LONG.replace("-2.25", '"2,25"'), "mix decimal points.*line 2.*line 3"),
        (LONG.replace("1234", "1,234"), "Line 2 has more cells"),
        (LONG.replace("Côte", '"Côte', 1), "Line 2.*unclosed quote"),
        (LONG.replace("NA", "", 1), "Line 3 has nothing in the key column 'country'"),
        (LONG + "Total,all,all,9\n", "'Total' is not a time"),
        (LONG.replace("2021", "20200", 1), "between 2021 and 20200"),
        (LONG.encode() + "2022,Côte,gdp,1".encode("cp1252"), "Line 6 is not UTF-8"),
        (LONG.replace("Côte", "Côte\0"), "Line 2 has a NUL"),
        (LONG + "\nRevised\n" + LONG, "2 table.*table=.*'Revised'"),
        ("country,item,2020,2O21,2022\nA,x,1,2,3", "'2O21', holds numbers"),
        ("country,item,2019*,2020\nA,x,1,2", r"'2019\*', holds numbers"),
        (WIDE + "\nregion,kind,2020,2021\nWest,gdp,5,6\n", "2 table"),
        ("<!DOCTYPE html><html>", "HTML"),
        (gzip.compress(LONG.encode(), mtime=0)[:-9], "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not text"),
    ],
    ids=lambda item: str(item)[-20:].replace("\0", ""),
)
def test_what_cannot_be_read_names_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_limits(monkeypatch):
    lines = "".join(f"{k},r{k},c{k},1\n" for k in range(5000))
    with pytest.raises(ValueError, match=r"125,000,000,000 cells \(1.0 TB\)"):
        read("year,country,item,value\n" + lines)
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(gzip.compress(LONG.encode() * 1000))


def test_a_mistyped_key_is_not_taken_for_the_name_of_a_wide_header():
    content = LONG.replace("value", "amount")
    with pytest.raises(ValueError, match="col='iten' is not among"):
        read(content, col="iten", value="amount")
    with (
        pytest.raises(ValueError, match="col='iten' is not among"),
        pytest.warns(UserWarning, match="'item'"),
    ):
        read(content, col="iten")


def test_row_names_without_a_header():
    np.testing.assert_array_equal(read(",2020,2021\nCôte,1234.5,3\nNA,-2.25,\n", col=None), EXPECTED)


def test_a_label_that_repeats_the_header_is_data():
    assert list(read("country,2020,2021\nCountry,1,2\nTown,3,4\n", col=None)[0, :, 0]) == [1, 3]
