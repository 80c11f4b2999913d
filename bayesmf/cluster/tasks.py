"""Running a function on each block, as plain Dask tasks. Their warnings are given in the caller's process."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import jax
from dask.delayed import Delayed
from distributed import Client

from bayesmf.data.messages import collected_warnings, warn
from bayesmf.runtime.allocator import reusing_memory
from bayesmf.runtime.progress import Progress
from bayesmf.runtime.threads import on_one_core, one_blas_thread
from bayesmf.runtime.waiting import as_they_end, result_of


class _Task:
    """Opaque to Dask, which would search a plain function's bound arguments for tasks of its own."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.__name__, self.owner = function, name, os.getpid()

    def __call__(self, *arguments: object) -> tuple[Any, list[str]]:
        memory = nullcontext() if os.getpid() == self.owner else reusing_memory()
        with jax.enable_x64(True), one_blas_thread(), on_one_core(), memory, collected_warnings() as messages:
            return self.function(*arguments), messages


def task(name: str, function: Callable[..., Any], *lazy: object) -> Delayed:
    """It gives the function's result and its warnings. Dask first computes the ``lazy`` arguments, on the workers."""
    return dask.delayed(_Task(function, name), pure=False, traverse=False)(*lazy)


def as_array(own: Delayed, shape: tuple[int, ...]) -> da.Array:
    """The result of a `task`, without its warnings."""
    return da.from_delayed(dask.delayed(itemgetter(0))(own), shape, float)


def results_of(tasks: Sequence[Delayed], client: Client, bar: Progress | None = None) -> list[Any]:
    """In this process, if the client has been closed."""
    arrived = dict(_arrivals(tasks, client, bar or Progress()))
    found = [arrived[place] for place in range(len(tasks))]
    # The blocks say the same of different series, so the first speaks for all.
    if spoken := [messages for _, messages in found if messages]:
        alike = all(own == spoken[0] for own in spoken)
        for message in spoken[0]:
            warn(
                message
                if alike
                else f"{message} {len(spoken) - 1} more of the panel's blocks have warnings too."
            )
    return [result for result, _ in found]


def _arrivals(tasks: Sequence[Delayed], client: Client, bar: Progress) -> Iterator[tuple[int, Any]]:
    if client.status != "running":
        yield from enumerate(own.compute(scheduler="synchronous") for own in tasks)
        return
    with warnings.catch_warnings():
        # Data scattered to the workers, as Dask advises, would be lost with them.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = client.compute(list(tasks))
    places = {future.key: place for place, future in enumerate(futures)}
    try:
        for future in as_they_end(futures, client):
            yield places[future.key], result_of(future, client)
            future.release()
            bar.advance(1)
    finally:
        client.cancel(futures)
