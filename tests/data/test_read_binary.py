"""Stata, workbooks with formulas, odd styles or vast empty areas, and NetCDF's rarer forms."""

import datetime as dt
import io
import re
import tracemalloc
import zipfile
from pathlib import Path

import dask
import h5netcdf
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlsxwriter
import xlwt
from openpyxl.utils import get_column_letter

from bayesmf.data import read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CDF5 = (Path(__file__).parent / "files" / "cdf5.nc").read_bytes()


def read(content, **options):
    return read_panel(io.BytesIO(content), **options)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def times(panel):
    return list(panel.get_index(panel.dims[0]).astype(str))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version):
    frame = pd.DataFrame(
        {
            "year": np.float32([2000, 2001, 2000]),
            "quarter": pd.to_datetime(["2000-01-01", "2000-04-01", "2000-01-01"]),
            "country": pd.Categorical(["Côte", "Côte", "NA"]),
            "gdp": [1.5, np.nan, 9],
        }
    )
    options = {"convert_dates": {"quarter": "tq"}, "value_labels": {"gdp": {9: "top code"}}}
    content = written(lambda file: frame.to_stata(file, write_index=False, version=version, **options))
    for time, expected in (("year", ["2000", "2001"]), ("quarter", ["2000Q1", "2000Q2"])):
        panel = read(content, time=time, row="country", value="gdp")
        assert (times(panel), list(panel.indexes["country"])) == (expected, ["Côte", "NA"])
        np.testing.assert_array_equal(panel[:, :, 0], [[1.5, 9], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="cut short"):
        read(content[: len(content) // 2], time="year", row="country")


def test_old_workbooks():
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Made up")
    sheet = book.add_sheet("2020")
    for k, name in enumerate(["shop", "day", "sales"]):
        sheet.write(1, k, name)
    sheet.write_merge(2, 4, 0, 0, "North")
    for k in range(3):
        sheet.write(2 + k, 1, dt.date(2020, 1, 1 + k), xlwt.easyxf(num_format_str="DD/MM/YY"))
    sheet.write(2, 2, 1.5)
    sheet.write(3, 2, 2)
    sheet.row(4).set_cell_error(2, "#DIV/0!")
    content, keys = written(book.save), {"time": "day", "row": "shop"}
    with pytest.raises(ValueError, match=r"'#DIV/0!' \(line 5"):
        read(content, **keys)
    panel = read(content, **keys, na_values="#DIV/0!", sheet=2020)
    assert times(panel) == ["2020-01-01", "2020-01-02", "2020-01-03"]
    np.testing.assert_array_equal(panel[:, 0, 0], [1.5, 2, np.nan])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('<row r="1048576"><c r="XFD1048576" s="0"/></row>', ""),
        ('<row r="1048576"><c r="XFD1048576" t="inlineStr"><is><t>stray</t></is></c></row>', ""),
        ("", '<mergeCells><mergeCell ref="E5:XFD1048576"/></mergeCells>'),
        ("", '<mergeCells><mergeCell ref="B3:B1048576"/></mergeCells>'),
    ],
    ids=["format", "word", "empty merge", "merged label"],
)
def test_a_workbook_costs_what_its_filled_cells_do(before, after):
    book = openpyxl.Workbook()
    for line in (["time", "row", "col", "value"], [2000, "a", "b", 1.5], [2001, "a", "b", 2.5]):
        book.active.append(line)
    with (
        zipfile.ZipFile(io.BytesIO(written(book.save))) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</sheetData>", f"{before}</sheetData>{after}".encode())
            )
    tracemalloc.start()
    try:
        panel, peak = read(file.getvalue()), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert list(panel[:, 0, 0]) == [1.5, 2.5]
    assert peak < 30e6


def netcdf(steps, units, calendar):
    time = ("time", steps, {"units": units, "calendar": calendar})
    values = np.arange(len(steps), dtype=float)[:, None, None]
    return bytes(xr.Dataset({"v": (("time", "y", "x"), values)}, {"time": time}).to_netcdf(engine="scipy"))


@pytest.mark.parametrize(
    ("steps", "units", "calendar", "expected"),
    [
        ([15, 45, 75], "days since 2000-01-01", "360_day", ["2000-01", "2000-02", "2000-03"]),
        ([15.5, 45, 74.5], "days since 2000-01-01", "noleap", ["2000-01", "2000-02", "2000-03"]),
        ([15.5, 45.5, 75.5], "days since 2000-01-01", "standard", ["2000-01", "2000-02", "2000-03"]),
        ([0.5, 1.5, 2.5], "months since 1960-12-01", "360", ["1960-12", "1961-01", "1961-02"]),
        ([182, 547, 912], "days since 0001-01-01", "365_day", ["1", "2", "3"]),
        (
            [0, 1, 2],
            "days since 2000-02-27",
            "noleap",
            ["2000-02-27", "2000-02-28", "2000-02-29", "2000-03-01"],
        ),
    ],
)
def test_calendars(steps, units, calendar, expected):
    panel = read(netcdf(steps, units, calendar))
    assert times(panel) == expected
    assert list(panel.dropna("time")[:, 0, 0]) == [0, 1, 2]


@pytest.mark.parametrize(("steps", "calendar"), [([57, 58, 59, 60], "360_day"), ([50, 55, 60, 65], "noleap")])
def test_times_that_no_real_axis_has_stay_numbers(steps, calendar):
    with pytest.warns(UserWarning, match=f"'{calendar}'.*stay the file's numbers"):
        assert list(read(netcdf(steps, "days since 2000-01-01", calendar)).indexes["time"]) == steps


def test_cdf5():
    panel = read(CDF5)
    assert (times(panel)[-1], list(panel.indexes["site"])) == ("2000-01-04", ["ab", "cd", "ef"])
    np.testing.assert_array_equal(panel.values.ravel(), [*np.arange(11) / 2, np.nan])
    for size in (30, 300, len(CDF5) - 8):
        with pytest.raises(ValueError, match="cut short"):
            read(CDF5[:size])


def hdf5(file):
    with h5py.File(file, "w") as root:
        root.create_group("frame")["values"] = np.ones((2, 2))


def locked(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("a.csv", "year,a\n2020,1\n")
        archive.infolist()[0].flag_bits |= 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) SPSS DATA FILE\x02\0\0\0\xff", "not text, Excel"),
        (b"ARROW1\0\0\xff\xff", "not text, Excel"),
        (written(hdf5), "no variables outside its groups"),
        (written(locked), "cannot be opened.*password"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "without a password"),
    ],
    ids=["SPSS", "Feather", "HDF5", "zip", "encrypted"],
)
def test_a_sound_file_of_another_kind_is_not_called_damaged(content, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("name", ["PAR1", "BZh", "CDF"])
def test_text_that_begins_like_another_format(name):
    assert read(f"{name},a\n2020,5\n".encode()).sum() == 5


def rewritten(content, change):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return file.getvalue()


def formulas(*results):
    """XlsxWriter cannot compute them, so it stores the `results` that it is given."""
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        book.add_worksheet("About").write_formula("A1", "=1+1")
        sheet = book.add_worksheet("Data")
        sheet.write_row(0, 0, ["year", "a", "b"])
        for k, result in enumerate(results, 1):
            sheet.write_row(k, 0, [2000 + k, 7])
            sheet.write_formula(k, 2, f"=B{k + 1}-{k}", value=result)
    return file.getvalue()


def test_formulas_that_were_never_computed():
    with pytest.raises(ValueError, match="formula that was never computed is in cell C2 of sheet 'Data'"):
        read(formulas(0, 0))
    assert read(formulas(0, 0), value="a").sum() == 14
    assert read(formulas(6, 5)).sum() == 25
    with pytest.warns(UserWarning, match="formula in C3 .* may never have been computed"):
        read(formulas(6, 0))
    saved_again = rewritten(formulas(0, 0), lambda part: part.replace(b' fullCalcOnLoad="1"', b""))
    assert read(saved_again).count() == 4


def test_a_formula_in_an_old_workbook():
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for k, cell in enumerate(["year", "a", 2000, 1.5, 2001, xlwt.Formula("B2*2")]):
        sheet.write(*divmod(k, 2), cell)
    with pytest.warns(UserWarning, match="Line 3 .* formula"):
        read(written(book.save))


@pytest.mark.parametrize(
    "change",
    [
        lambda part: part.replace(b"<fonts", b"<fills><fill/></fills><fonts").replace(
            b'val="2"', b'val="99"'
        ),
        lambda part: part.replace(
            b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
        ).replace(b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"),
        lambda part: re.sub(rb' r="[A-Z]*\d+"', b"", part),
        lambda part: (
            re.sub(rb"<(/?)(?=\w)", rb"<\1x:", part).replace(b"xmlns=", b"xmlns:x=")
            if b"<worksheet" in part
            else part
        ),
    ],
    ids=["odd styles", "strict", "no places", "prefixes"],
)
def test_workbooks_of_other_programs(change):
    assert read(rewritten(formulas(6, 5), change)).sum() == 25
    with pytest.raises(ValueError, match="never computed"):
        read(rewritten(formulas(0, 0), change))


def test_far_lines_keep_their_numbers_and_a_vast_sheet_is_refused():
    def with_lines(lines):
        return rewritten(
            formulas(6, 5), lambda part: part.replace(b"</sheetData>", f"{lines}</sheetData>".encode())
        )

    with pytest.raises(ValueError, match="Line 900000 has nothing in the key"):
        read(
            with_lines('<row r="900000"><c r="B900000"><v>1</v></c><c r="C900000"><v>1</v></c></row>'),
            sheet="Data",
        )
    diagonal = (f'<row r="{k}"><c r="{get_column_letter(k)}{k}"><v>1</v></c></row>' for k in range(9, 5000))
    with pytest.raises(ValueError, match="past the limit of 20,000,000 cells"):
        read(with_lines("".join(diagonal)))


def stored(values, engine="scipy", **attrs):
    """A NetCDF file that holds `values` and `attrs` as they are."""
    data = xr.Dataset({"v": (("time", "y", "x"), values[:, None, None], attrs)})
    encoding = {} if "_FillValue" in attrs else {"v": {"_FillValue": None}}
    # While other tests' cluster runs, xarray would ask it for a lock, which fails for a file in memory.
    with dask.config.set(scheduler="synchronous"):
        return bytes(data.to_netcdf(engine=engine, encoding=encoding))


@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        (np.float32([1, 9.969209968386869e36]), {}, [1, np.nan]),
        (np.float64([1, -5, 9.969209968386869e36]), {"missing_value": -5.0}, [1, np.nan, np.nan]),
        (np.int16([10, -32767]), {"scale_factor": 0.1, "add_offset": 270.0}, [271, np.nan]),
        (np.int16([-32767, -1]), {"_FillValue": np.int16(-1)}, [-32767, np.nan]),
        (np.int8([-127, 3]), {}, [-127, 3]),
    ],
)
def test_cells_that_were_never_written(values, attrs, expected):
    for engine in ("scipy", "h5netcdf"):
        np.testing.assert_allclose(read(stored(values, engine, **attrs))[:, 0, 0], expected)


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (np.float32([0, 0.1, 0.2]), {"valid_range": np.array([0, 0.1])}),
        (np.float32([1, 0, -1]), {"valid_min": 0}),
        (np.int16([0, 100, 101]), {"valid_range": np.int16([0, 100]), "scale_factor": np.float32(0.01)}),
        (np.int16([0, 100, 101]), {"valid_max": np.int16(100), "scale_factor": -2.0}),
        (
            np.int16([0, 100, 300]),
            {"valid_range": np.float32([200, 202]), "scale_factor": 0.01, "add_offset": 200.0},
        ),
        (np.int16([0, -6, -5]), {"valid_range": np.int16([0, -6]), "_Unsigned": "true"}),
    ],
)
def test_values_outside_the_valid_range(values, attrs):
    with pytest.warns(UserWarning, match="1 value.* valid range"):
        assert list(read(stored(values, **attrs))[:, 0, 0].isnull()) == [False, False, True]


@pytest.mark.parametrize(
    ("edges", "stamp", "calendar", "expected"),
    [
        ([0, 31, 60, 91], 1, "standard", ["2000-01", "2000-02", "2000-03"]),
        ([0, 31, 59, 90], 1, "noleap", ["2000-01", "2000-02", "2000-03"]),
        ([0, 365, 730], 1, "noleap", ["2000", "2001"]),
        ([0, 1, 2], 1, "standard", ["2000-01-01", "2000-01-02"]),
        ([0, 31, 60], 0, "standard", ["2000-01-01", "2000-02-01"]),
    ],
)
def test_a_time_names_the_period_of_its_bounds(edges, stamp, calendar, expected):
    bounds = np.column_stack([edges[:-1], edges[1:]])
    attrs = {"units": "days since 2000-01-01", "calendar": calendar, "bounds": "edges"}
    variables = {"v": (("time", "site"), np.ones((len(bounds), 2))), "edges": (("time", "nv"), bounds)}
    panel = read(
        bytes(xr.Dataset(variables, {"time": ("time", bounds[:, stamp], attrs)}).to_netcdf(engine="scipy"))
    )
    assert (times(panel), panel.shape[1:]) == (expected, (2, 1))


def test_a_vast_variable_is_refused_before_it_is_read():
    with h5netcdf.File(file := io.BytesIO(), "w") as root:
        root.dimensions = {"time": 10_000, "y": 10_000, "x": 10_000}
        root.create_variable("v", ("time", "y", "x"), "f4", chunks=(1, 100, 100)).attrs["valid_min"] = 0
    with pytest.raises(ValueError, match="past the limit"):
        read(file.getvalue())
