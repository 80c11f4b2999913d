"""The command line with ``--scheduler``."""

import os
import socket
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

import dask
import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.cli import cluster, commands, main, output
from bayesmf.results import Prediction

OUT = ["--horizon", "2", "--out", "out"]
KEYS = ["--time", "time", "--row", "row", "--col", "col"]


@pytest.fixture(autouse=True)
def y(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = bmf.simulate((40, 70, 3), factors=(1, 1), trends=None, missing=0.02, seed=1).y.rename("sales")
    panel.to_zarr("panel.zarr", consolidated=False)
    return panel


@pytest.fixture
def scheduler(client):
    return ["--scheduler", client.scheduler.address]


def default_client():
    with suppress(ValueError):
        return distributed.default_client()


@pytest.fixture
def calls(monkeypatch):
    """What reaches a fit or a backtest, which is then interrupted."""
    noted = []

    def interrupted(model, y, *_, client, **options):
        noted.append((y, client, client and (client.status, default_client() is client)))
        raise KeyboardInterrupt

    monkeypatch.setattr(bmf.MatrixFactorModel, "fit", interrupted)
    monkeypatch.setattr(commands, "backtest", interrupted)
    monkeypatch.setattr(commands, "_total_draws", lambda arguments: 100)
    return noted


def never(*_, **__):
    raise AssertionError("The panel was computed in the client.")


def test_forecast_of_a_store(y, client, scheduler, capsys, few_settings):
    quick = "--chunks 35 --draws 10 --warmup 5 --chains 1 --totals row"
    assert main(["forecast", "panel.zarr", *OUT, *scheduler, *quick.split()]) == 0, capsys.readouterr().err
    assert sorted(os.listdir("out")) == ["fit", "forecast.csv", "forecast.png", "totals.csv", "totals.png"]
    with dask.config.set(scheduler="synchronous"):
        fit = bmf.load("out/fit", client=client)
        np.testing.assert_array_equal(fit.y, y)
        expected = fit.forecast(2).to_frame()
    table = pd.read_csv("out/forecast.csv", index_col=[0, 1, 2])
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(table, expected, rtol=1e-9, atol=1e-12)
    sums = table["mean"].groupby(["time", "col"]).sum()
    np.testing.assert_allclose(pd.read_csv("out/totals.csv")["mean"], sums, atol=1e-9)


@pytest.mark.parametrize(
    ("command", "chunks"),
    [
        ("forecast panel.zarr", (70,)),
        ("forecast panel.nc --chunks 30 --totals row --resample 2 --pct-change 1", (30, 30, 10)),
        ("forecast panel.parquet --chunks 40", (40, 30)),
        ("forecast panel.parquet --chunks none", None),
        ("forecast panel.csv", None),
        ("backtest panel.nc", None),
        ("backtest panel.zarr", None),
    ],
)
def test_the_panel_and_the_client_that_a_command_passes_on(command, chunks, y, scheduler, calls):
    y.to_netcdf("panel.nc", engine="h5netcdf")
    y.to_dataframe().to_parquet("panel.parquet")
    y.to_dataframe().to_csv("panel.csv")
    with dask.config.set(scheduler=never if chunks else "synchronous"):
        assert main([*command.split(), *KEYS, *OUT, *scheduler]) == commands.INTERRUPTED
    ((given, own, (status, is_default)),) = calls
    assert (given.chunks and given.chunks[1], status, is_default, own.status) == (
        chunks,
        "running",
        False,
        "closed",
    )
    np.testing.assert_array_equal(given.compute(scheduler="synchronous"), y)


def error_of(arguments, capsys):
    assert main(["forecast", *OUT, *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert not Path("out/forecast.csv").exists()
    return line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("panel.zarr --out panel.zarr/out", "would lie among the data"),
        ("out/fit/panel.zarr", "would overwrite the data"),
        (
            "panel.zarr --split _",
            "--split does not work on a file that is read in chunks. Leave it out, or pass --chunks none",
        ),
        ("panel.zarr --aggregation 0=sum:2", "--aggregation needs the panel in memory. Pass --chunks none"),
        ("panel.zarr --group 0=A", "--group has no group for 1, 2"),
        ("panel.zarr --pct-change 99", "--pct-change's number of periods"),
        ("panel.zarr --chunks none --method em", "--scheduler runs chains"),
    ],
)
def test_errors_before_the_fit(arguments, message, y, scheduler, capsys):
    y.to_zarr("out/fit/panel.zarr", consolidated=False)
    with nullcontext() if "none" in arguments else dask.config.set(scheduler=never):
        assert message in error_of([*arguments.split(), *scheduler], capsys)


def test_chunks_need_a_scheduler_and_a_scheduler_needs_dask(scheduler, capsys, monkeypatch):
    assert "Give --scheduler too" in error_of(["panel.zarr", "--chunks", "5"], capsys)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "error: --scheduler needs Dask" in error_of(["panel.zarr", *scheduler], capsys)


@pytest.mark.parametrize("listens", [False, True])
def test_a_port_that_refuses_or_stays_silent(listens, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.3)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"127.0.0.1:{port.getsockname()[1]}"
        assert f"No Dask scheduler answers at '{address}'" in error_of(
            ["panel.zarr", "--scheduler", address], capsys
        )


def test_an_address_that_is_not_a_schedulers(client, capsys):
    assert "tcp://HOST:PORT" in error_of(["panel.zarr", "--scheduler", ""], capsys)
    assert "address of a Worker" in error_of(
        ["panel.zarr", "--scheduler", next(iter(client.nthreads()))], capsys
    )


def test_a_lack_of_memory_is_told_in_its_own_words(scheduler, capsys, monkeypatch):
    def fit(*_):
        raise MemoryError("A block is too large. Use chunks=20.")

    monkeypatch.setattr(commands, "_fit", fit)
    assert (
        error_of(["panel.zarr", *scheduler], capsys)
        == "bayesmf: error: A block is too large. Use --chunks 20."
    )


def test_a_long_table_is_written_in_pieces(y, monkeypatch):
    y = y.assign_coords(row=[*map(str, range(68)), "=東京", "a\rb"])
    draws = np.random.default_rng(0).normal(size=(70, 3, 2, 9))
    forecast = Prediction("forecast", xr.full_like(y[:2], np.nan), 9, lambda _: lambda *cell: draws[cell])
    output.write_prediction(forecast, y.chunk(), 420, Path("whole.csv"))
    sizes, to_frame = [], Prediction.to_frame
    monkeypatch.setattr(Prediction, "to_frame", lambda own: sizes.append(own.mean().size) or to_frame(own))
    monkeypatch.setattr(output, "MOST_LINES", 400)
    monkeypatch.setattr(output, "PIECE_LINES", 180)
    output.write_prediction(forecast, y.chunk(), 420, Path("pieces.csv"))
    whole, pieces = (Path(name).read_bytes().split(b"\r\n") for name in ("whole.csv", "pieces.csv"))
    assert sizes == [180, 180, 60]
    assert (pieces[0], sorted(pieces)) == (whole[0], sorted(whole))
