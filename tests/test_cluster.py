"""Fits and backtests on a cluster of worker processes."""

import os
import signal
import subprocess
import sys
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmf as bmf
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress
from tests.problems import quick

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:NUTS diverged")
# Each worker compiles for itself, so the models are small.
MODEL = bmf.MatrixFactorModel(factors=None, trends=(1, 1), noise_lags=0, drift=False, volatility=None)


def assert_same_draws(first, second):
    jax.tree.map(np.testing.assert_array_equal, first._posterior, second._posterior)


def test_gibbs_draws_are_the_local_ones_even_if_a_worker_is_killed(sim, client):
    options = {"chains": 3, "draws": 100, "warmup": 80}
    pids = client.run(os.getpid)
    with ThreadPoolExecutor(1) as background:
        remote = background.submit(quick, sim.y[:59], MODEL, client=client, **options)
        while not (busy := [worker for worker, keys in client.processing().items() if keys]):
            assert not remote.done(), remote.result()
            time.sleep(0.05)
        os.kill(pids[busy[0]], signal.SIGTERM)
        assert_same_draws(remote.result(), quick(sim.y[:59], MODEL, **options))
    client.wait_for_workers(2)
    assert pids[busy[0]] not in client.run(os.getpid).values()


@pytest.mark.long
def test_nuts_draws_are_the_local_ones(sim, client):
    options = {"chains": 2, "draws": 10, "warmup": 10, "progress": False}
    model = replace(MODEL, trends=None)
    assert_same_draws(*(model.fit(sim.y, "nuts", client=own, **options) for own in (client, None)))


def test_a_backtest_is_the_local_one(sim, client):
    options = {"origins": [50, 55, 59], "horizon": 1, "draws": 50, "warmup": 20, "progress": False}
    remote, local = (bmf.backtest(MODEL, sim.y, client=own, **options) for own in (client, None))
    assert remote.forecasts.identical(local.forecasts)
    pd.testing.assert_frame_equal(remote.scores, local.scores)


def test_an_error_on_a_worker_arrives_with_its_cause(sim, client):
    with pytest.raises(ValueError, match="past the limit of 2 GB") as caught:
        bmf.backtest(MODEL, sim.y, origins=2, draws=10**7, client=client, progress=False)
    assert "check_memory" in [entry.name for entry in caught.traceback]


def test_a_client_that_cannot_be_used_is_refused(sim, client):
    with pytest.raises(TypeError, match=r"must be a dask\.distributed\.Client"):
        MODEL.fit(sim.y, client="a cluster")
    with pytest.raises(ValueError, match='method="em" has none'):
        MODEL.fit(sim.y, "em", client=client)


def test_without_a_client_nothing_needs_dask(tmp_path):
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("dask", "distributed")):
            (tmp_path / entry.name).symlink_to(entry)
    code = """
import importlib.util
import bayesmf as bmf
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress
assert not importlib.util.find_spec("dask")
y = bmf.simulate((30, 6, 5)).y
print(bmf.estimators.distributed_pca(y, (1, 1)).signal().shape)
"""
    paths = os.pathsep.join([str(Path(bmf.__file__).parents[1]), str(tmp_path)])
    command = [sys.executable, "-S", "-c", code]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True)
    assert done.stdout.strip() == "(30, 6, 5)", done.stderr


@pytest.mark.parametrize("where", ["threads", "one at a time", "cluster"])
def test_results_come_in_the_order_of_the_tasks(where, client):
    def task(number, progress):
        time.sleep(0.3 * (number == 1))  # so that the first ends last
        progress.advance(number)
        return number

    progress, tasks = Progress(), [partial(task, number) for number in (1, 2, 3, 4)]
    own = client if where == "cluster" else None
    assert list(ordered_map(tasks, progress, own, "task", one_at_a_time=where == "one at a time")) == [
        1,
        2,
        3,
        4,
    ]
    assert progress.steps == 10
