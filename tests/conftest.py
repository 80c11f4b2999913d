import gc
import os
import shutil
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.inference.levels import chains, em
from bayesmf.runtime import compiling
from bayesmf.statespace.pattern import round_length
from tests.problems import MODEL, SHAPE


def pytest_configure(config):
    """A run's workers share one fresh cache of compiled code, and leave the user's alone."""
    # Tracing makes objects by the million, and each full collection goes through all that earlier tests have left.
    gc.set_threshold(50_000)
    if not hasattr(config, "workerinput"):
        os.environ["BAYESMF_CACHE"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        # Workers inherit this. Two that each let BLAS wait for both cores make small solves several times slower.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        # The package compiles with the first option, which halves the time. The tests' own JAX code then does too.
        # An XLA that lacks an option ends the process, so another process tries them first.
        options = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        flags = {"XLA_FLAGS": f"{options} {os.environ.get('XLA_FLAGS', '')}".strip()}
        trial = [sys.executable, "-c", "import jax.numpy; jax.numpy.ones(2) + 1"]
        if subprocess.run(trial, env=os.environ | flags, capture_output=True, check=False).returncode == 0:
            os.environ.update(flags)


@pytest.fixture(scope="session", autouse=True)
def _compile_by_use(request):
    """The levels' sweep and EM step are optimised only for the shared shape, since other shapes get few draws."""
    usual, shared = compiling._optimisation, (round_length(SHAPE[0]), SHAPE[1] * SHAPE[2])

    def by_use(function, arguments):
        if function.__module__ not in (chains.__name__, em.__name__):
            return usual(function, arguments)
        return {compiling.LEVEL: int(shared in map(np.shape, jax.tree.leaves(arguments)))}

    with pytest.MonkeyPatch.context() as patch:
        if request.config.option.markexpr == "not long":
            patch.setattr(compiling, "_optimisation", by_use)
        yield


@pytest.fixture(scope="module")
def unoptimised():
    """Code compiles in half the time and runs at half the speed, which suits files of many models and few draws."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def sim():
    return bmf.simulate(SHAPE, factors=(1, 1), noise_lags=1, missing=0.1, means=2.0, noise=0.5, seed=1)


@pytest.fixture(scope="session")
def fit(sim):
    """A Gibbs fit with 4 × 1,000 draws."""
    before = sim.y.copy(deep=True)
    fitted = MODEL.fit(sim.y, draws=1000, progress=False)
    assert np.array_equal(sim.y, before, equal_nan=True)
    return fitted


@pytest.fixture(scope="session")
def point_fit(sim):
    return MODEL.fit(sim.y, "em", draws=4000)


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client
