"""Distributed PCA on worker processes, against the same call in process."""

import os
from functools import partial
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

from bayesmf.data import as_panel, simulate
from bayesmf.estimators import distributed_pca
from bayesmf.estimators.cluster.memory import Budget

Y = xr.DataArray(
    simulate((40, 12, 10), trends=None, means=0.3, seed=0).y.values,
    dims=("month", "country", "sector"),
    coords={"month": pd.date_range("2000", periods=40, freq="MS"), "country": list("abcdefghijkl")},
    name="y",
)
HOLES = np.random.default_rng(0).random(Y.shape) < 0.1
RAGGED = ((1, 22, 17), (5, 7), (3, 1, 6))
fit = partial(distributed_pca, ranks=(2, 2), splits=(3, 2))


def chunked(y, chunks=RAGGED):
    return y.copy(data=da.from_array(y.values, chunks))


def assert_same(found, expected):
    assert isinstance(found.factors.data, da.Array)
    assert isinstance(found.signal().data, da.Array)
    assert found.factors.name is found.signal().name is None
    close = partial(xr.testing.assert_allclose, rtol=1e-9, atol=1e-9)
    close(found.signal().compute(), expected.signal())
    for name in ("row_loadings", "col_loadings", "factors", "row_errors", "col_errors"):
        if getattr(expected, name) is not None:
            close(getattr(found, name).compute(), getattr(expected, name))
    for ours, theirs in zip(*(one.row_nodes + one.col_nodes for one in (found, expected)), strict=True):
        assert (list(ours.members), ours.rank) == (list(theirs.members), theirs.rank)
        np.testing.assert_allclose(ours.loadings, theirs.loadings, rtol=1e-9, atol=1e-9)


def through(function, chunks=(10, -1, -1)):
    """The panel, with `function` called wherever one of its chunks is read."""
    return da.from_array(Y.values, chunks).map_blocks(function, meta=np.empty((0, 0, 0)))


def with_room(monkeypatch, room):
    monkeypatch.setattr(Budget, "of", lambda client: Budget(room, threads=2, binding=True))


@pytest.mark.parametrize(
    ("chunks", "dtype"),
    [((7, -1, -1), "f8"), (-1, "f4"), (RAGGED, "i2"), ((-1, 5, 4), "f8"), (((0, 40, 0), -1, (10, 0)), "f8")],
)
def test_any_chunking(client, chunks, dtype):
    values = (3 * Y.values).astype(dtype)
    assert_same(fit(da.from_array(values, chunks), client=client), fit(values))


@pytest.mark.parametrize(
    "y",
    [Y.values, np.ma.array(Y.values, mask=HOLES), Y.to_series(), Y.to_dataset("country")],
    ids=["array", "masked", "series", "dataset"],
)
def test_panels_in_memory(client, y):
    assert_same(fit(y, client=client), fit(y))


def test_masked_chunks(client):
    y = np.ma.array(np.where(HOLES, np.inf, Y.values), mask=HOLES)
    assert_same(fit(da.from_array(y, (20, -1, -1)), client=client), fit(y))


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize(("engine", "key"), [("zarr", "chunks"), ("h5netcdf", "chunksizes")])
def test_files_are_read_by_the_workers_alone(client, tmp_path, monkeypatch, engine, key, chunks):
    stored, path = Y.transpose("country", "month", "sector").drop_vars("country"), tmp_path / "y"
    write = partial(stored.to_zarr, consolidated=False) if engine == "zarr" else stored.to_netcdf
    write(path, encoding={"y": {key: (5, 16, 10)}})
    options = {"consolidated": False} if engine == "zarr" else {}
    with xr.open_dataarray(path, engine=engine, chunks=chunks, **options) as y:
        for reader in (xr.backends.zarr.ZarrArrayWrapper, xr.backends.h5netcdf_.H5NetCDFArrayWrapper):
            monkeypatch.setattr(reader, "_getitem", lambda *_: pytest.fail("The caller read the file."))
        found = fit(y, client=client)
        with dask.config.set(scheduler=client.get):
            assert_same(found, fit(stored))


def test_a_bare_zarr_array(client, tmp_path):
    y = zarr.create_array(tmp_path / "y", data=Y.values, chunks=(16, 12, 5))
    assert_same(fit(y, client=client), fit(Y.values))


@pytest.mark.parametrize("gaps", [False, HOLES & (np.arange(10) < 2) & (np.arange(12) < 3)[:, None]])
@pytest.mark.parametrize(
    "options",
    [
        {"ranks": None, "alpha": -1, "allocation": "variance"},
        {"ranks": (3, 2), "local": "projected", "alpha": 0.5, "standard_errors": True},
        {"allocation": (np.arange(12) % 2, list("ababababbc")), "standard_errors": True},
    ],
)
def test_options(client, options, gaps):
    y = Y.where(~np.broadcast_to(gaps, Y.shape))
    assert_same(fit(chunked(y, (25, 7, -1)), client=client, **options), fit(y, **options))


def test_allocation_by_autocorrelation(client):
    options = {"allocation": "autocorrelation"}
    assert_same(fit(chunked(Y, (-1, -1, -1)), client=client, **options), fit(Y, **options))


@pytest.mark.parametrize("options", [{"centre": True}, {"splits": "auto"}, {"allocation": "manhattan"}])
def test_options_that_need_the_whole_panel(client, options):
    with pytest.raises(ValueError, match="whole panel in one process"):
        fit(Y, client=client, **options)


def test_a_lazy_panel_can_be_centred_by_hand(client):
    y = chunked(Y, (-1, -1, -1))
    np.testing.assert_allclose(fit(y - y.mean("month"), client=client).factors, fit(Y, centre=True).factors)


def test_unsorted_and_absent_periods(client):
    y = Y.isel(month=[*range(39, 20, -1), *range(18)])
    assert_same(fit(chunked(y, (9, -1, -1)), client=client), fit(y))


def test_nodes_take_turns_when_memory_is_short(client, monkeypatch):
    with_room(monkeypatch, 7_500)  # no room for a whole period in a piece
    y, options = Y[:6], {"splits": (2, 2), "alpha": 1, "allocation": "variance"}
    assert_same(fit(chunked(y, (3, -1, -1)), client=client, **options), fit(y, **options))


def test_chunks_long_in_time_are_read_a_window_at_a_time(client, monkeypatch):
    with_room(monkeypatch, 27_000)  # the workers can keep 37 of a row node's 40 periods
    options = {"ranks": (1, 1), "splits": (2, 2), "local": "projected", "standard_errors": True}
    assert_same(fit(chunked(Y, (-1, 6, 5)), client=client, **options), fit(Y, **options))


def test_results_are_lazy_and_the_caller_reads_nothing(client, tmp_path):
    log = tmp_path / "readers"

    def record(chunk):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return chunk

    found = fit(through(record), client=client)
    signal = found.signal()
    assert repr(found) == repr(fit(Y))
    assert len(log.read_text().split()) == 2 * 4  # each chunk for the checks, and once for all the nodes
    with dask.config.set(scheduler=client.get):
        signal.compute()
        xr.testing.assert_allclose(found.forecast(3), fit(Y.values).forecast(3))
    assert len(log.read_text().split()) == 4 * 4
    assert str(os.getpid()) not in log.read_text().split()


def test_the_estimate_starts_a_fit(client):
    from bayesmf import MatrixFactorModel

    model = MatrixFactorModel(factors=(2, 2), trends=None, noise_lags=0)
    found, expected = (model.fit(Y, "em", init=fit(Y, client=one)).signal().mean() for one in (client, None))
    xr.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_budget_heeds_workers_that_dask_does_not_list_by_default():
    workers = [(k, {"nthreads": 1, "memory_limit": 8e9 if k < 6 else 1e9}) for k in range(7)]
    client = SimpleNamespace(
        scheduler_info=lambda n_workers=5: {
            "workers": dict(workers if n_workers == -1 else workers[:n_workers])
        },
        nthreads=lambda: dict.fromkeys(range(7), 1),
    )
    assert Budget.of(client) == Budget(400_000_000, threads=7, binding=True)


@pytest.mark.usefixtures("forked_workers")
def test_a_worker_killed_in_mid_run_changes_nothing(tmp_path):
    def die_once(chunk, block_id=None):
        if block_id[0] == 3:
            visits = len(list(tmp_path.glob("visit-*")))
            (tmp_path / f"visit-{visits}").write_text(str(os.getpid()))
            if visits == 2:  # the checks and the means are done, and partly held by this worker
                os._exit(1)
        return chunk

    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB", "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # the usual port may be taken
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as own:
        assert Budget.of(own) == Budget(1_200_000_000, threads=2, binding=True)
        found = fit(through(die_once), alpha=1, client=own)
    assert (tmp_path / "visit-2").read_text() != (tmp_path / "visit-3").read_text()
    assert_same(found, fit(Y.values, alpha=1))  # the lazy results outlive their cluster


@pytest.mark.parametrize("good_reads", [0, 1])
def test_an_error_on_a_worker_arrives_with_its_cause(client, tmp_path, good_reads):
    def fail(chunk):
        if len(list(tmp_path.iterdir())) == good_reads:
            raise OSError("chunk 0 is unreadable") from KeyError("bad checksum")
        (tmp_path / "read").touch()
        return chunk

    with pytest.raises(OSError, match="chunk 0 is unreadable") as caught:
        fit(through(fail, -1), client=client)
    assert isinstance(caught.value.__cause__, KeyError)
    assert "fail" in [entry.name for entry in caught.traceback]


@pytest.mark.parametrize(
    "y",
    [
        Y.where((Y.month != Y.month[30]) | (Y.country != "h") | (Y.sector != 5), np.inf),
        Y.where(Y.country != "g"),
        Y * np.nan,
        Y.astype(complex),
        Y.assign_coords(country=list("abcdefghijka")),
        Y[:1],
        Y[:, :0],
        Y[:, :, 0],
    ],
    ids=["infinite", "empty row", "all missing", "complex", "labels", "one period", "no rows", "flat"],
)
def test_bad_panels_get_the_same_errors(client, y):
    with pytest.raises(ValueError) as expected:  # noqa: PT011
        fit(y)
    with pytest.raises(ValueError) as found:  # noqa: PT011
        fit(chunked(y, 7), client=client)
    assert str(found.value) == str(expected.value)


def test_codes_for_missing_get_the_same_warning(client):
    y = Y.copy()
    y[[12, 13, 33, 34], 8, 6] = -999
    with pytest.warns(UserWarning, match="-999 occurs 4 times") as expected:
        as_panel(y)
    with pytest.warns(UserWarning, match="-999") as found:
        fit(chunked(y, (10, 6, 5)), client=client)
    assert [str(warning.message) for warning in found] == [str(expected[0].message)]


def test_a_block_too_large_to_fill_is_refused_with_splits_that_work(client, monkeypatch):
    with_room(monkeypatch, 200_000)
    y = chunked(Y.where(~HOLES), (20, -1, -1))
    with pytest.raises(MemoryError, match="more splits, so that such a group has at most 3 of these 5"):
        fit(y, client=client)
    assert_same(fit(y, splits=(3, 4), client=client), fit(y, splits=(3, 4)))


@pytest.mark.parametrize(
    ("room", "chunks", "options", "message"),
    [
        (50_000, -1, {}, "smaller chunks"),
        (4_000, (1, -1, -1), {}, "fewer series"),
        (10_000, (1, -1, -1), {"allocation": "variance"}, "allocation='order'"),
        (50_000, (1, -1, -1), {"standard_errors": True}, "leave out standard_errors"),
    ],
)
def test_other_refusals_come_before_any_reading(client, monkeypatch, room, chunks, options, message):
    with_room(monkeypatch, room)
    with pytest.raises(MemoryError, match=message):
        fit(through(lambda chunk: 1 / 0, chunks), client=client, **options)


def test_arguments_that_need_or_are_not_a_client(client):
    with pytest.raises(TypeError, match=r"dask\.distributed\.Client or None, not LocalCluster"):
        fit(Y, client=client.cluster)
    with pytest.raises(ValueError, match="Pass client="):
        fit(da.zeros((2000, 500, 500)))
    y = da.from_array(Y.values)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fit(y[y[:, 0, 0] > 0], client=client)
