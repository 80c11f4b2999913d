"""Compiling once, and running compiled code on every core."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

Result = TypeVar("Result")

CACHED_SHAPES = 16


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# Finding the loaded libraries takes tens of milliseconds.
_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1)


def compile_quickly(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile for these arguments' shapes. Where JAX still has them, its older emitters take half the time."""
    lowered = jax.jit(function).lower(*arguments)
    try:
        return lowered.compile(compiler_options={"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """As ``jax.jit``, by `compile_quickly`, in 64 bits, and once even if several threads ask."""
    build = once_per_shape(lambda *arguments: compile_quickly(function, *arguments))

    @wraps(function)
    def run(*arguments: Any) -> Result:
        with jax.enable_x64(True):
            return build(*arguments)(*arguments)

    return run


def once_per_shape(build: Callable[..., Result]) -> Callable[..., Result]:
    """Cache what ``build`` makes, by the structure and shapes of its arguments."""
    built: OrderedDict[Any, Result] = OrderedDict()
    lock = threading.Lock()

    @wraps(build)
    def cached(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(np.shape(leaf) for leaf in leaves)
        with lock, jax.enable_x64(True):
            built[key] = built.pop(key) if key in built else build(*arguments)
            if len(built) > CACHED_SHAPES:
                built.popitem(last=False)
            return built[key]

    return cached


class Progress:
    """A bar that threads share. Once a task fails or the user interrupts, ``advance`` stops the others."""

    def __init__(self, bar: tqdm) -> None:
        self.bar, self.cancelled, self._lock = bar, False, threading.Lock()

    def restart(self, label: str) -> None:
        """Leave the time spent so far out of the estimate of what remains."""
        self.bar.set_description(label, refresh=False)
        self.bar.reset()

    def advance(self, count: int) -> None:
        if self.cancelled:
            raise InterruptedError
        with self._lock:
            self.bar.update(count)


@contextmanager
def progress_bar(label: str, total: int | None, show: bool) -> Iterator[Progress]:
    with tqdm(total=total, desc=label, disable=not show, leave=False) as bar:
        yield Progress(bar)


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
