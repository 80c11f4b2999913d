"""Interrupts, errors and BLAS's threads. Events order the threads, so no test depends on how long anything takes."""

import _thread
import signal
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesmf.inference.levels import chains
from bayesmf.runtime.compiling import OncePerShape
from bayesmf.runtime.threads import in_threads, one_blas_thread
from tests.problems import quick

PATIENCE = 60


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored, and their children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_blas_gets_its_threads_back_when_uses_overlap():
    with threadpool_limits(2):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_an_interrupt_does_not_wait_for_the_compiler(sim, monkeypatch, interruptible):
    release, finished = threading.Event(), []

    @OncePerShape
    def compile_slowly(*_):
        _thread.interrupt_main()
        finished.append(release.wait(PATIENCE))

    monkeypatch.setattr(chains, "compile_sampler", compile_slowly)
    with pytest.raises(KeyboardInterrupt):
        quick(sim.y)
    assert not finished
    release.set()


def test_an_interrupted_command_does_not_wait_to_exit(interruptible):
    code = """
import _thread, sys, threading
from bayesmf import cli, datasets
from bayesmf.runtime.threads import in_threads
datasets.penn_world_table = lambda: in_threads(lambda _: [_thread.interrupt_main(), threading.Event().wait()], [0])
sys.exit(cli.main(["demo"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (130, "bayesmf: error: Interrupted.\n")


def test_the_first_item_to_fail_is_reported_and_stops_the_rest():
    started = []

    def fail(item):
        started.append(item)
        raise ValueError(item)

    with pytest.raises(ValueError, match=r"^0$"):
        in_threads(fail, range(10_000))
    assert len(started) < 10_000


def test_a_build_that_failed_is_tried_again():
    outcomes = iter([ValueError("first"), None])

    @OncePerShape
    def build(_):
        if error := next(outcomes):
            raise error
        return "built"

    with pytest.raises(ValueError, match="first"):
        build(0.0)
    assert build(0.0) == build(1.0) == "built"
