"""Running independent tasks here or on a Dask cluster, with the same results."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from bayesmf.runtime.progress import Progress
from bayesmf.runtime.threads import in_threads, one_blas_thread

Result = TypeVar("Result")


def ordered_map(
    tasks: Sequence[Callable[[Progress], Result]],
    progress: Progress,
    client: Any,
    name: str,
    *,
    one_at_a_time: bool = False,
) -> Iterator[Result]:
    """The tasks' results, in their order. Each task reports its steps to the `Progress` that it is given.

    A task must carry all its inputs, random state included, and leave them unchanged, since a cluster runs
    it again if a worker dies. ``name`` shows on the cluster's dashboard. ``one_at_a_time`` is for local
    tasks that use all cores themselves.
    """
    if client is not None:
        return _on_cluster(tasks, progress, client, name)
    if one_at_a_time:
        return (task(progress) for task in tasks)
    return iter(in_threads(lambda task: task(progress), tasks, progress))


def _on_cluster(
    tasks: Sequence[Callable[[Progress], Result]], progress: Progress, client: Any, name: str
) -> Iterator[Result]:
    from distributed import as_completed

    with warnings.catch_warnings():
        # Data scattered to the workers, as Dask advises, would be lost with them.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = [client.submit(_Task(task, name), pure=False) for task in tasks]
    due, finished = [future.key for future in reversed(futures)], {}
    try:
        for future in as_completed(futures, loop=client.loop):
            finished[future.key], steps = future.result()
            future.release()
            progress.advance(steps)
            while due and due[-1] in finished:
                yield finished.pop(due.pop())
    finally:
        client.cancel(futures)


class _Task:
    """Opaque to Dask, which would search plain arguments for tasks of its own."""

    def __init__(self, task: Callable[[Progress], Any], name: str) -> None:
        self.task, self.__name__ = task, name

    def __call__(self) -> tuple[Any, int]:
        progress = Progress()
        with jax.enable_x64(True), one_blas_thread():
            return self.task(progress), progress.steps
