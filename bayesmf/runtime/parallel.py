"""Running independent tasks here or on a Dask cluster, with the same results."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from bayesmf.runtime.progress import Progress
from bayesmf.runtime.threads import in_threads, one_blas_thread

if TYPE_CHECKING:
    from distributed import Client as Client
else:  # Dask is optional, and slow to import
    Client = object

Result = TypeVar("Result")


def ordered_map(
    tasks: Sequence[Callable[[Progress], Result]],
    progress: Progress,
    client: Client | None,
    name: str,
    *,
    one_at_a_time: bool = False,
    on_arrival: Callable[[int, Result], Any] = lambda position, result: result,
) -> list[Any]:
    """The tasks' results, in their order. Each task reports its steps to the `Progress` that it is given.

    A task must carry all its inputs, random state included, and leave them unchanged, since a cluster runs
    it again if a worker dies. ``name`` shows on the cluster's dashboard. ``one_at_a_time`` is for local
    tasks that use all cores themselves. What ``on_arrival`` makes of each result is kept in its place, so that a
    large one need not wait in memory for a slower task.
    """
    arrivals: Iterator[tuple[int, Result]]
    if client is not None:
        arrivals = _on_cluster(tasks, progress, client, name)
    elif one_at_a_time:
        arrivals = enumerate(task(progress) for task in tasks)
    else:
        arrivals = enumerate(in_threads(lambda task: task(progress), tasks, progress))
    kept = {position: on_arrival(position, result) for position, result in arrivals}
    return [kept[position] for position in range(len(tasks))]


def _on_cluster(
    tasks: Sequence[Callable[[Progress], Result]], progress: Progress, client: Client, name: str
) -> Iterator[tuple[int, Result]]:
    from distributed import as_completed

    with warnings.catch_warnings():
        # Data scattered to the workers, as Dask advises, would be lost with them.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = [client.submit(_Task(task, name), pure=False) for task in tasks]
    positions = {future.key: position for position, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            result, steps = future.result()
            future.release()
            progress.advance(steps)
            yield positions[future.key], result
    finally:
        client.cancel(futures)


class _Task:
    """Opaque to Dask, which would search plain arguments for tasks of its own."""

    def __init__(self, task: Callable[[Progress], object], name: str) -> None:
        self.task, self.__name__ = task, name

    def __call__(self) -> tuple[object, int]:
        progress = Progress()
        with jax.enable_x64(True), one_blas_thread():
            return self.task(progress), progress.steps
