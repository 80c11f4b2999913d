"""Panels written by pandas and xarray, in every format and layout, read back the same."""

import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from bayesmf.data import as_panel, read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEYS = {"time": "when", "row": "place", "col": "item"}
LABELS = ["NA", "null", "Korea, Rep.", 'say "x"', "a;b", "São Tomé", "東京", "007", "#1", "a|b", "2020 plan"]
LAYOUTS = ["long", "variables", "periods", "series", "two headers"]
WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path),
    "european.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig"),
    "unicode.txt": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16", na_rep="NA"),
    "a.csv.gz": lambda frame, path: frame.to_csv(path),
    "a.zip": lambda frame, path: frame.to_csv(path),
    "a.xlsx": lambda frame, path: frame.to_excel(path),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
}


def random_panel(seed):
    rng = np.random.default_rng(seed)
    n, n_rows, n_cols = rng.integers([3, 1, 1], [9, 5, 4])
    times = [
        pd.Index(1990 + np.arange(n)),
        pd.period_range("2019-11", periods=n, freq="M"),
        pd.period_range("2019Q3", periods=n, freq="Q"),
        pd.date_range("2019-11", periods=n, freq="ME"),
        pd.date_range("2019-12-31 22:00", periods=n, freq="h"),
    ][rng.integers(5)]
    values = rng.normal(size=(n, n_rows, n_cols)) * 10.0 ** rng.integers(-8, 12, n_cols)
    values[1:][rng.random(values[1:].shape) < 0.2] = np.nan
    rows, cols = (rng.choice(LABELS, size, replace=False).tolist() for size in (n_rows, n_cols))
    return as_panel(xr.DataArray(values, {"when": times, "place": rows, "item": cols}, name="value"))


def lay_out(panel, layout):
    series = panel.to_series()
    if layout == "long":
        return series.to_frame(), {}
    if layout == "variables":
        return series.unstack("item"), {}
    if layout == "periods":
        return series.unstack("when").rename(columns=str), {}
    frame = series.unstack(["place", "item"])
    if layout == "series":
        return frame.set_axis(["_".join(pair) for pair in frame], axis=1), {"split": "_"}
    return frame, {}


def assert_same(read, panel):
    assert read.shape == panel.shape
    read = read.sel(place=panel["place"].values, item=panel["item"].values)
    xr.testing.assert_allclose(read, panel, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("seed", "case"), list(enumerate(2 * list(itertools.product(WRITERS, LAYOUTS)))), ids=str
)
def test_random_panels_survive_writing_and_reading(tmp_path, seed, case):
    name, layout = case
    panel = random_panel(seed)
    written = panel
    if name == "a.xlsx" and isinstance(panel.indexes["when"], pd.PeriodIndex):
        written = panel.assign_coords(when=list(map(str, panel.indexes["when"])))  # Excel has no periods
    frame, options = lay_out(written, layout)
    WRITERS[name](frame, tmp_path / name)
    assert_same(read_panel(tmp_path / name, **KEYS, **options), panel)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(tmp_path, engine):
    panel = random_panel(0)
    panel = panel.assign_coords(when=pd.date_range("2020", periods=len(panel), freq="MS"))
    path = tmp_path / "a.nc"
    panel.transpose("place", "item", "when").to_netcdf(path, engine=engine)
    assert_same(read_panel(path), panel)
    xr.Dataset({"a": panel, "b": 2 * panel}).expand_dims(level=[5, 6]).to_netcdf(path, engine=engine)
    with pytest.raises(ValueError, match=r"value=.*'a', 'b'"):
        read_panel(path, where={"level": 5})
    assert_same(read_panel(path, value="b", where={"level": 5}), 2 * panel)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(path)
    return path


def test_the_sheet_is_found_or_asked_for(tmp_path):
    table = [["Prices"], [], ["place", "item", 2020, 2021], ["NA", "x", 1.5, "2,5"]]
    path = workbook(tmp_path / "a.xlsx", About=[["Made up"]], Data=table)
    assert list(read_panel(path, **KEYS)[:, 0, 0]) == [1.5, 2.5]
    workbook(path, Old=table, New=[*table, ["B", "x", 3, 4]])
    with pytest.raises(ValueError, match=r"sheet=.*'Old: Prices'.*'New: Prices'"):
        read_panel(path, **KEYS)
    assert read_panel(path, **KEYS, sheet="New").sum() == 11
    with pytest.raises(ValueError, match="sheet='new' is not among"):
        read_panel(path, **KEYS, sheet="new")


def test_a_formula_without_a_result_is_not_a_missing_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["place", "item", 2020, 2021], ["A", "x", 1, "=C2*2"]])
    with pytest.raises(ValueError, match=r"formula.*D2 of sheet .Data."):
        read_panel(path, **KEYS)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.nc"])
def test_files_cut_short(tmp_path, name):
    panel, path = as_panel(np.ones((3, 2, 2))), tmp_path / name
    if name == "a.nc":
        panel.to_netcdf(path, engine="h5netcdf")
    else:
        WRITERS[name](panel.to_dataframe("value"), path)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="cut short"):
        read_panel(path)
