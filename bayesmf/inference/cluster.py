"""Running independent tasks on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from bayesmf.inference.runtime import one_blas_thread

Result = TypeVar("Result")


def on_cluster(client: Any, tasks: Sequence[Callable[[], Result]], name: str) -> Iterator[tuple[int, Result]]:
    """Each task's position and result, as they finish.

    A task carries all its inputs, random state included, so one that is run again gives the same result.
    """
    from distributed import as_completed

    with warnings.catch_warnings():
        # Data scattered to the workers, as Dask advises, would be lost with them.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = [client.submit(_Task(task, name), pure=False) for task in tasks]
    positions = {future.key: position for position, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            yield positions[future.key], future.result()
            future.release()
    finally:
        client.cancel(futures)


class _Task:
    """Opaque to Dask, which would search plain arguments for tasks of its own."""

    def __init__(self, task: Callable[[], Any], name: str) -> None:
        self.task, self.__name__ = task, name

    def __call__(self) -> Any:
        with jax.enable_x64(True), one_blas_thread():
            return self.task()
