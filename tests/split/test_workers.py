"""A split fit on worker processes, some of which are lost or interrupted."""

import os
import pickle
import signal
import threading
import time

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayesmf as bmf
from bayesmf.cluster import fitting, reading, tasks
from bayesmf.runtime import actors, waiting
from tests.split.blocks import sales

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")
GIBBS = {"draws": 20, "warmup": 15, "chains": 1, "progress": False}


def read_only_by_workers(y):
    def check(block, owner):
        assert os.getpid() != owner
        return block

    return y.copy(data=y.data.map_blocks(check, os.getpid(), meta=y.data._meta))


def at_each_round(monkeypatch, action):
    one_round, count = actors._Team._round, [0]

    def counted(team, orders):
        count[0] += 1
        action(count[0], team)
        return one_round(team, orders)

    monkeypatch.setattr(actors._Team, "_round", counted)
    return count


@pytest.mark.long
@pytest.mark.usefixtures("forked_workers")
@pytest.mark.parametrize("method", ["gibbs", "svi"])
def test_a_killed_worker_costs_only_the_sweeps_since_the_checkpoint(method, tmp_path, monkeypatch):
    sales().rename("y").drop_vars(["month", "item", "store"]).chunk(item=18).to_zarr(
        tmp_path / "y.zarr", consolidated=False
    )
    y = xr.open_dataarray(tmp_path / "y.zarr", engine="zarr", consolidated=False, chunks={})
    y = read_only_by_workers(y)
    monkeypatch.setattr(fitting, "CHECKPOINT_SECONDS", 0.0)
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None, "silence_logs": 50}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        with monkeypatch.context() as patch:
            calm_rounds = at_each_round(patch, lambda *_: None)
            calm = bmf.MatrixFactorModel().fit(y, method, client=client, **GIBBS)
        victim = next(iter(client.run(os.getpid).values()))
        rounds = at_each_round(
            monkeypatch, lambda count, _: count == calm_rounds[0] - 50 and os.kill(victim, signal.SIGKILL)
        )
        fit = bmf.MatrixFactorModel().fit(y, method, client=client, **GIBBS)
        assert victim not in client.run(os.getpid).values()
        assert calm_rounds[0] < rounds[0] < 1.5 * calm_rounds[0]
        assert fit.y is y
        expected = calm.forecast(2).mean()
        np.testing.assert_allclose(fit.forecast(2).mean(), expected, rtol=1e-9)
    xr.testing.assert_allclose(calm.forecast(2).mean(), expected)  # without the cluster


def test_an_interrupt_frees_the_cluster(client, tmp_path, monkeypatch):
    def interrupt(count, team):
        if count == 60:
            assert all(client.run(block_threads).values())
            raise KeyboardInterrupt

    def block_threads():
        return sum(own.name.startswith("bayesmf block") for own in threading.enumerate())

    def is_busy():
        hosts = client.run(lambda dask_worker: len(dask_worker.state.actors))
        return any(client.run(block_threads).values()) or any(hosts.values())

    at_each_round(monkeypatch, interrupt)
    with dask.config.set({"temporary-directory": str(tmp_path)}), pytest.raises(KeyboardInterrupt):
        bmf.MatrixFactorModel().fit(sales().chunk(item=18), client=client, progress=False)
    deadline = time.monotonic() + 30
    while is_busy() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not is_busy()
    assert not list(tmp_path.iterdir())


def test_a_task_is_given_up_on_a_cluster_without_workers(monkeypatch):
    monkeypatch.setattr(waiting, "LAST_HOPE", 0.1)
    options = {"processes": False, "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=0, **options) as client, pytest.raises(RuntimeError, match="lost all its workers"):
        tasks.results_of([tasks.task("wait", os.getpid)], client)


def test_distributed_pca_waits_for_workers_that_come_late(monkeypatch):
    monkeypatch.setattr(waiting, "LAST_HOPE", 0.1)
    y, options = sales(missing=0), {"processes": False, "dashboard_address": None, "set_as_default": False}
    y -= y.mean("month")
    with Client(n_workers=0, **options) as client:
        threading.Timer(1, client.cluster.scale, [1]).start()
        late, here = (bmf.estimators.distributed_pca(y, (1, 1), client=own) for own in (client, None))
        np.testing.assert_allclose(late.row_loadings, here.row_loadings, atol=1e-8)


def test_the_shared_choices_come_back_without_the_whole_panel(client, monkeypatch):
    def measured(calls, *arguments):
        sizes.append(len(pickle.dumps(found := tasks.results_of(calls, *arguments))))
        if len(sizes) == 2:
            raise InterruptedError
        return found

    sizes, y = [], sales(200, 400, 8, missing=0)
    monkeypatch.setattr(reading, "SAMPLE_CELLS", 1)
    monkeypatch.setattr(reading, "results_of", measured)
    with pytest.raises(InterruptedError):
        bmf.MatrixFactorModel().fit(y.chunk(item=200), "svi", client=client, progress=False)
    assert sizes[1] < y.nbytes
