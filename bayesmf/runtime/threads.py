"""Running compiled code on every core."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from bayesmf.runtime.progress import Progress

Result = TypeVar("Result")

# Finding the loaded libraries takes tens of milliseconds.
_controller = cache(ThreadpoolController)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1)


def in_threads(
    task: Callable[[Any], Result], items: Iterable[Any], progress: Progress | None = None
) -> list[Result]:
    """Compiled code and NumPy release the interpreter's lock, so threads use all cores with no set-up."""

    def run(item: Any) -> Result:
        with jax.enable_x64(True):  # the setting is per thread
            return task(item)

    # BLAS threads would only fight these for the cores.
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        try:
            return list(pool.map(run, items))
        except BaseException:
            if progress is not None:
                progress.cancelled = True
            raise
