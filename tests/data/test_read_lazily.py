"""With ``chunks``, a file gives the panel that it gives without, and its values are read only when they are wanted."""

import io
import pickle
import sys
from decimal import Decimal
from pathlib import Path

import dask
import h5netcdf
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from pyarrow import parquet

from bayesmf.data import as_panel, read_panel
from bayesmf.data.readers.lazy import parquet as lazy_parquet

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The data type .* does not have a Zarr V3"
)

KEYS = {"time": "when", "row": "shop", "col": "item"}
SHOPS = ["NA", "東京", "007", "b", "Korea, Rep.", "a", "São Tomé"]
DAYS = pd.date_range("2020-01-30", periods=6)
WRITERS = {
    "zarr 2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "zarr 3": lambda data, path: data.to_zarr(path, consolidated=False),
    "netcdf 3": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "netcdf 4": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
}


@pytest.fixture(autouse=True)
def _small_batches_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lazy_parquet, "BATCH_LINES", 8)
    with dask.config.set(scheduler="synchronous"):
        yield


def cube(times=DAYS):
    """Its times are out of order, and the third is absent."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random((6, 7, 3)) < 0.1, np.nan, rng.normal(size=(6, 7, 3)).round(2))
    coords = {"when": times, "shop": SHOPS, "item": [30, 10, 20]}
    return xr.DataArray(values, coords, name="sales", attrs={"units": "EUR"})[[4, 0, 1, 5, 3]]


def lines(times=DAYS):
    return (
        cube(times).to_series().dropna().reset_index().sample(frac=1, random_state=0).reset_index(drop=True)
    )


def assert_same(lazy, whole):
    assert isinstance(lazy.data, dask.array.Array)
    xr.testing.assert_identical(lazy.compute(), whole)
    for dim in whole.dims:
        pd.testing.assert_index_equal(lazy.get_index(dim), whole.get_index(dim))


def assert_as_without_chunks(path, **options):
    assert_same(read_panel(path, chunks=2, **options), read_panel(path, **options))


@pytest.mark.parametrize("kind", WRITERS)
def test_arrays(kind, client):
    data = cube().fillna(-99).transpose("shop", "item", "when")
    WRITERS[kind](data, "panel")
    lazy, whole = read_panel("panel", na_values=-99, chunks=3), as_panel(data, na_values=-99)
    assert lazy.chunks == ((6,), (3, 3, 1), (3,))
    np.testing.assert_array_equal(client.compute(lazy.data).result(), whole)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), whole)
    for key in (
        np.s_[2],
        np.s_[::-2, 1:6:2, -1],
        np.s_[:, [5, 0]],
        np.s_[1, 4, 2],
        np.s_[:0],
        np.s_[1, :, [2, 0]],
    ):
        np.testing.assert_array_equal(lazy[key], whole[key])
    if kind.startswith("netcdf"):
        assert_as_without_chunks("panel", na_values=-99)
        WRITERS[kind](data, "panel")  # no process holds it open


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (cube(), {"row": "item", "col": "shop", "rename": {"a": "A", 10: "ten"}}),
        (cube().assign_coords(item=["x", "y", "z"]).to_dataset("item"), {"value": ["z", "x"], "col": "kind"}),
        (cube()[:, :2].assign_coords(item=["x", "y", "z"]).to_dataset("item"), {}),
        (xr.concat([cube(), -cube()], pd.Index(["p", "q"], name="case")), {"where": {"case": "q"}}),
        (cube().expand_dims("case"), {"where": {"shop": ["b", "NA", "a"], "item": ["20", "30"]}}),
        (xr.Dataset({"one": cube(), "two": 2 * cube()}), {"value": "two"}),
        (cube().drop_vars(["when", "shop"]), {}),
        (cube([f"2020-0{k}" for k in range(1, 7)]), {}),
        (cube().assign_coords(when=("when", [4, 0, 1, 5, 3], {"units": "months since 1999-11-01"})), {}),
    ],
)
def test_arguments_keep_their_meaning_for_arrays(data, options):
    WRITERS["netcdf 4"](data, "panel.nc")
    WRITERS["zarr 3"](data, "panel.zarr")
    for path in ("panel.nc", "panel.zarr"):
        assert_same(read_panel(path, chunks=2, **options), read_panel("panel.nc", **options))


def test_packed_and_unwritten_cells():
    attrs = {"scale_factor": 0.5, "valid_max": np.int16(100)}
    data = xr.Dataset({"v": (("time", "y", "x"), np.int16([4, -32767, 101]).reshape(3, 1, 1), attrs)})
    data.to_netcdf("panel.nc", engine="h5netcdf")
    with pytest.warns(UserWarning, match="valid range"):
        np.testing.assert_array_equal(read_panel("panel.nc", chunks=1)[:, 0, 0], [2, np.nan, np.nan])


@pytest.mark.parametrize(
    ("shape", "chunk"),
    [((1000, 2000, 2000), (1000, 10, 2000)), ((100, 50, 10**5), (100, 50, 100)), ((5, 4, 3), (5, 4, 3))],
)
def test_automatic_chunks_of_a_panel_of_any_size(shape, chunk):
    with h5netcdf.File("panel.nc", "w") as root:
        root.dimensions = dict(zip(("time", "y", "x"), shape, strict=True))
        root.create_variable("v", ("time", "y", "x"), "f4", chunks=(5, 4, 3))[-1, -1, -1] = 7
    lazy = read_panel("panel.nc", chunks="auto")
    assert (lazy.shape, lazy.data.chunksize, float(lazy[-1, -1, -1])) == (shape, chunk, 7)


def test_only_the_wanted_part_of_a_store_is_read():
    data = cube().sortby("when")
    data.to_dataset().to_zarr("panel", consolidated=False, encoding={"sales": {"chunks": (1, 1, 3)}})
    for file in Path("panel/sales/c").glob("*/*/*"):
        if file.parts[-3:-1] != ("0", "4"):
            file.write_bytes(b"unreadable")
    lazy = read_panel("panel", chunks=7)
    np.testing.assert_array_equal(lazy[0, 4], data[0, 4])
    with pytest.raises(ValueError, match="is damaged"):
        lazy.compute()


def test_a_bad_cell_of_an_array_is_named():
    data = cube()
    data[0, 5, 1] = np.inf
    WRITERS["netcdf 4"](data, "panel.nc")
    lazy = read_panel("panel.nc", chunks=2)
    with pytest.raises(ValueError, match="when=2020-02-03, shop='a', item=10 is inf"):
        lazy.compute()
    Path("panel.nc").unlink()
    with pytest.raises(FileNotFoundError, match="every worker must see it"):
        lazy.compute()


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.date,
        DAYS.strftime("%d %b %Y"),
        pd.date_range("2020-10-24 22:00", periods=6, freq="h", tz="Europe/Paris"),
        pd.period_range("2019Q3", periods=6, freq="Q"),
        1990.0 + np.arange(6),
        np.arange(202001, 202007),
    ],
    ids=["stamps", "dates", "text", "zoned", "periods", "floats", "packed"],
)
def test_a_long_table(times):
    lines(times).to_parquet("panel", row_group_size=20)
    assert_as_without_chunks("panel", **KEYS)


def spelled(frame):
    return frame.assign(shop=frame["shop"].where(frame.index % 2 == 0, " " + frame["shop"]))


def wide(frame):
    return frame.pivot(index=["when", "shop"], columns="item", values="sales").add_prefix("v.")


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda f: f.set_axis(["Time", "ROW", "col", "value"], axis=1).assign(note="x"), {}),
        (lambda f: f.set_index(["shop", "when"]), KEYS),
        (lambda f: f[f["item"] > 10], {"time": "when", "row": "item", "col": "shop"}),
        (lambda f: f.astype({"shop": "category", "item": "category", "sales": "float32"}), KEYS),
        (lambda f: f.assign(sales=(100 * f["sales"]).round().astype("Int64").where(f.index > 3)), KEYS),
        (lambda f: f.assign(sales=[Decimal(str(number)) for number in f["sales"]]), KEYS),
        (lambda f: f.assign(sales=f["sales"].where(f.index > 9, -99)), KEYS | {"na_values": -99}),
        (
            lambda f: f.assign(sales=["n/a", "?", None, *f["sales"][3:].astype(str)]),
            KEYS | {"na_values": "?"},
        ),
        (lambda f: f.assign(sales=f["sales"].astype(str).str.replace(".", ",")), KEYS | {"decimal": ","}),
        (spelled, KEYS | {"rename": {"a": "A", 10: "ten"}}),
        (lambda f: f.assign(shop=[None, " ", *f["shop"][2:]]), KEYS | {"empty_keys": "drop"}),
        (lambda f: f, {"time": "when", "row": ["shop", "item"]}),
        (lambda f: f[f["shop"] == "b"], {"time": "when", "col": "item", "value": "sales"}),
        (
            lambda f: f.assign(year=2000, month=f["when"].dt.day_of_year - 29),
            KEYS | {"time": ["year", "month"], "value": "sales"},
        ),
        (
            lambda f: pd.concat([f.assign(case=1, sales=0.0), f.assign(case=2)]),
            KEYS | {"value": "sales", "where": {"case": 2, "shop": ["a", "b", "NA"]}},
        ),
        (wide, KEYS),
        (
            lambda f: wide(f[f["shop"] == "b"]),
            {"time": "when", "row": "shop", "value": ["v.30", "V.10", "v.20"]},
        ),
    ],
)
def test_arguments_keep_their_meaning_for_tables(change, options):
    change(lines()).to_parquet("panel", row_group_size=20)
    assert_as_without_chunks("panel", **options)


@pytest.mark.parametrize("partitions", [["shop"], ["item", "shop"]])
def test_a_folder(partitions, client):
    lines().to_parquet("panel", partition_cols=partitions)
    Path("panel/_SUCCESS").touch()
    pd.read_parquet("panel").to_parquet("whole")
    lazy, whole = read_panel("panel", chunks=2, **KEYS), read_panel("whole", **KEYS)
    assert_same(lazy, whole)
    np.testing.assert_array_equal(client.compute(lazy.data).result(), whole)


def test_a_chunk_reads_only_its_row_groups_and_opening_only_the_keys(monkeypatch):
    frame = cube().transpose("shop", ...).to_series().reset_index()
    frame.to_parquet("panel", row_group_size=15)
    calls, iter_batches = [], parquet.ParquetFile.iter_batches

    def noting(file, size, groups, columns, **options):
        calls.append((*groups, "sales" in columns))
        return iter_batches(file, size, groups, columns, **options)

    monkeypatch.setattr(parquet.ParquetFile, "iter_batches", noting)
    lazy = read_panel("panel", chunks=2, **KEYS)
    lazy.data.blocks[0, 1].compute()
    assert calls == [*((k, False) for k in range(7)), (2, True), (3, True)]
    frame[1:].to_parquet("panel")
    with pytest.raises(ValueError, match="has changed"):
        lazy.compute()


def with_cell(column, line, cell):
    frame = cube().to_series().fillna(0).reset_index()
    frame[column] = frame[column].astype(str) if isinstance(cell, str) else frame[column]
    frame.loc[line - 1, column] = cell
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (with_cell("item", 2, 30), "line 1 and line 2 both give when=2020-02-03, shop='NA', item=30"),
        (with_cell("shop", 19, "NA "), "line 1 and line 19 both give"),
        (with_cell("shop", 50, None), "key column 'shop' on line 50"),
        (with_cell("shop", 50, " "), "key column 'shop' on line 50"),
        (with_cell("when", 50, pd.NaT), "key column 'when' on line 50"),
        (with_cell("when", 50, "Total"), "'Total' is not a time, on line 50"),
        (with_cell("when", 50, "2020Q1"), "mix frequencies"),
        (
            with_cell("sales", 50, "many"),
            r"'many' \(line 50; when=2020-01-31, shop='007', item=10\) is not a num",
        ),
        (with_cell("sales", 50, "1,234"), r"line 50.* has a comma"),
        (with_cell("sales", 50, np.inf), "line 50; .* is inf"),
        (lines().assign(sales=DAYS[0]), "holds timestamp"),
        (lines().assign(shop=[[1]] * len(lines())), "not labels"),
        (lines().assign(note="x"), "Say with value="),
        (lines().assign(price=1.0), "which one column"),
        (lines().drop(columns="shop"), "row='shop' is not among"),
        (lines()[:0], "No lines"),
    ],
)
def test_a_bad_table(frame, message):
    frame.to_parquet("panel", row_group_size=20)
    with pytest.raises(ValueError, match=message):
        read_panel("panel", chunks=2, **KEYS).compute()


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda f: f[9:].astype({"item": "int16"}), "line 10 of a.parquet and line 1 of b.parquet both give"),
        (lambda f: f[10:].astype({"item": str}), "'item' has the types"),
        (lambda f: f[10:].drop(columns="sales"), "b.parquet lacks the column 'sales'"),
        (lambda f: b"Read me", "b.parquet in it is not Parquet"),
        (lambda f: f.to_parquet()[:-20], "b.parquet is damaged"),
    ],
)
def test_a_bad_folder(second, message):
    Path("panel").mkdir()
    lines()[:10].to_parquet("panel/a.parquet")
    content = second(lines())
    Path("panel/b.parquet").write_bytes(content if isinstance(content, bytes) else content.to_parquet())
    with pytest.raises(ValueError, match=message):
        read_panel("panel", chunks=2, **KEYS).compute()


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        *(("table", {"chunks": own}, "chunks must be") for own in (0, 2.5, True, "Auto", {"row": 2})),
        ("text", {}, "text is none of them.*chunks=None"),
        ("absent", {}, "No such file"),
        (["table", "table"], {}, "needs one path"),
        (io.BytesIO(), {}, "needs one path"),
        ("table", {}, "Give time= and row="),
        ("table", {"split": "_"}, "split= does not work.*chunks=None"),
        ("table", KEYS | {"frequency": "date"}, "frequency= does not work"),
        ("table", KEYS | {"empty_keys": "fill"}, "needs all lines in order"),
        ("table", KEYS | {"where": {"shop": "z"}}, "asks for 'z' in 'shop'"),
        ("twice", KEYS, "duplicate column 'a'"),
        ("store", {"dayfirst": True}, "does not apply"),
        ("store", {"row": "place"}, "not among the dimensions"),
        ("store", {"chunks": None}, "is a folder.*chunks='auto'"),
        ("bare", {}, "do not name their dimensions"),
        ("empty", {}, "has no files"),
        (Path(__file__).parent / "files" / "cdf5.nc", {}, "CDF-5"),
    ],
)
def test_what_cannot_be_read_in_chunks(path, options, message):
    sources = {
        "table": lines().to_parquet,
        "text": lines().to_csv,
        "twice": lambda path: parquet.write_table(pa.table([[1], [2]], ["a", "a"]), path),
        "store": lambda path: WRITERS["zarr 3"](cube(), path),
        "bare": lambda path: zarr.save_array(path, np.ones((2, 2, 2))),
        "empty": lambda path: Path(path).mkdir(),
    }
    if str(path) in sources:
        sources[path](path)
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        read_panel(path, **{"chunks": 2} | options)


def test_without_dask(monkeypatch):
    lines().to_parquet("panel")
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match='"distributed" extra'):
        read_panel("panel", chunks=2, **KEYS)
