"""Running compiled code on every core, in threads that Ctrl-C need not wait for."""

import atexit
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

from bayesmf.runtime.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")

THREAD_NAME = "bayesmf"
# Windows delivers Ctrl-C only between waits, so none is longer than this, in seconds.
LONGEST_WAIT = 0.2

# Finding the loaded libraries takes tens of milliseconds.
_controller = cache(ThreadpoolController)


_thread = threading.local()


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a thread that is one of as many as there are cores already."""
    _thread.is_alone, before = True, getattr(_thread, "is_alone", False)
    try:
        yield
    finally:
        _thread.is_alone = before


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _BlasLimit:
    """The limit is the whole process's, so the first user sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.users, self.lock, self.limit = 0, threading.Lock(), ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.limit.enter_context(_controller().limit(limits=1))
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limit.close()


one_blas_thread = _BlasLimit()


def in_background(task: Callable[[], Result]) -> Future[Result]:
    """Start a task in a thread of its own, in 64 bits. Nothing can stop XLA, but a caller can stop waiting."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            with jax.enable_x64(True):  # the setting is per thread
                future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name=THREAD_NAME, daemon=True).start()
    return future


def result_of(future: Future[Result]) -> Result:
    while not future.done():
        with suppress(TimeoutError):
            future.exception(LONGEST_WAIT)
    return future.result()


def in_threads(
    task: Callable[[Item], Result], items: Iterable[Item], progress: Progress | None = None
) -> list[Result]:
    """Compiled code and NumPy release the interpreter's lock, so threads use all cores with no set-up.

    The error of the first item that fails is raised. No later item starts, and ``progress`` stops those that run.
    """
    if getattr(_thread, "is_alone", False):
        with jax.enable_x64(True):
            return list(map(task, items))
    listed, control = list(items), progress or Progress()
    waiting, results = enumerate(listed), [None] * len(listed)
    errors: dict[int, Exception] = {}

    def work() -> None:
        while not control.cancelled and (entry := next(waiting, None)):
            try:
                results[entry[0]] = task(entry[1])  # type: ignore[call-overload]
            except Exception as error:
                if not (control.cancelled and isinstance(error, InterruptedError)):
                    errors[entry[0]] = error
                control.cancelled = True

    # BLAS threads would only fight these for the cores.
    with one_blas_thread():
        try:
            for worker in [in_background(work) for _ in range(min(cores(), len(listed)))]:
                result_of(worker)
        except BaseException:
            control.cancelled = True
            raise
    if control.cancelled:
        raise errors[min(errors)] if errors else InterruptedError
    return results  # type: ignore[return-value]


def unfinished() -> list[threading.Thread]:
    """The threads that an interrupt has left behind, if nothing else is running."""
    return [thread for thread in threading.enumerate() if thread.name == THREAD_NAME]


@atexit.register
def _finish() -> None:
    """An orderly exit would take XLA apart under a thread that is using it. One by Ctrl-C takes nothing apart."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in unfinished():
            thread.join()
