import gc
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto import innovations
from bayesmf.auto.resolve import resolve
from bayesmf.inference.levels import guesses, path, refilter, search, sweep
from bayesmf.runtime import compiling
from bayesmf.statespace import filters
from tests.problems import FEW_STARTS, MODEL, SHAPE


def is_plain(config):
    return config.option.markexpr == "not long"


def pytest_configure(config):
    """A run's workers share one fresh cache of compiled code, and leave the user's alone."""
    # Tracing makes objects by the million, and each full collection goes through all that earlier tests have left.
    gc.set_threshold(50_000)
    # Only dumps of the compiled code would show these.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if not hasattr(config, "workerinput"):
        os.environ["BAYESMF_CACHE"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        # Workers inherit this. Two that each let BLAS wait for both cores make small solves several times slower.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        # The package compiles with the first option, which halves the time. The tests' own JAX code then does too.
        # The second spares the cost of sharing a compilation between cores, as none is free.
        options = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        # Level 0 compiles in a third of the time and runs at half the speed, and most code here hardly runs.
        options += f" --{compiling.LEVEL}={0 if is_plain(config) else 1}"
        # An XLA that lacks an option ends the process, so another process tries them first.
        flags = {"XLA_FLAGS": f"{options} {os.environ.get('XLA_FLAGS', '')}".strip()}
        trial = [sys.executable, "-c", "import jax.numpy; jax.numpy.ones(2) + 1"]
        if subprocess.run(trial, env=os.environ | flags, capture_output=True, check=False).returncode == 0:
            os.environ.update(flags)


def pytest_collection_modifyitems(items):
    """The slow files at the top go first and the many quick ones on data last, so that the workers end together."""
    items.sort(key=lambda item: {"tests": 0, "data": 2}.get(item.path.parent.name, 1))


@pytest.fixture(scope="session", autouse=True)
def _compile_by_use(request, sim):
    """What runs long is optimised: updates, filters, and the sweep and the search of the shared model."""

    def signature(*arguments):
        leaves, structure = jax.tree.flatten(arguments)
        return structure, [np.shape(leaf) for leaf in leaves]

    def by_use(function, arguments):
        return {
            compiling.LEVEL: int(function.__name__ in long_running or signature(*arguments[:2]) in shared)
        }

    long_running = {own.__name__ for own in (refilter._rounds, path._paths, filters._gains, filters._errors)}
    inputs = resolve(MODEL, sim.y, None, None)
    guess = next(guesses.first_guesses(inputs.model, inputs.padded_problem))
    state, problem = search.anchored(guess, inputs.padded_problem)
    shared = (
        signature(state, sweep.prepare(problem)),
        signature(state.parameters, search.quick_problem(problem)),
    )
    with pytest.MonkeyPatch.context() as patch:
        if is_plain(request.config):
            patch.setattr(compiling, "_optimisation", by_use)
        yield


@pytest.fixture
def few_starts(monkeypatch):
    """For tests that are not about finding the best mode. Fixtures of a wider scope are made without it."""
    monkeypatch.setattr(guesses, "MOST_RANDOM_STARTS", FEW_STARTS)


@pytest.fixture
def few_settings(monkeypatch):
    """For tests that are not about the range of the own dynamics."""
    monkeypatch.setattr(innovations, "MOST_SETTINGS", 128)


@pytest.fixture(scope="module")
def unoptimised():
    """For long checks of many models and few draws."""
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
def forked_workers():
    """Dask's workers are forked from one process that has imported the libraries, which takes seconds."""
    import dask
    from distributed.utils import get_mp_context

    method = "forkserver" if sys.platform == "linux" else "spawn"
    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        get_mp_context()  # the first call sets a list of its own
        multiprocessing.set_forkserver_preload(
            ["distributed", "dask.array", "numpyro", "scipy.signal", "xarray"]
        )
        yield


@pytest.fixture(scope="session")
def client(forked_workers):
    """Two worker processes on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
