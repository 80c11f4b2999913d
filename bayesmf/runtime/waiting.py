"""Waiting for a split fit's tasks. Dask itself would wait for ever for a worker, if none is left.

Whole chains and distributed PCA do wait so, since a job queue may be slow to supply their workers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from queue import Empty, Queue
from typing import Any

from distributed import Client, Future

# A cluster without workers has so many seconds to get one.
LAST_HOPE = 60.0
NO_WORKERS = (
    "The cluster has lost all its workers. Their logs say why. Start them again, and repeat the call."
)


def as_they_end(futures: Sequence[Future], client: Client) -> Iterator[Future]:
    done = Queue[Future]()
    for future in futures:
        future.add_done_callback(done.put)
    for _ in futures:
        yield _awaited(partial(done.get, True), client)


def result_of(future: Future, client: Client) -> Any:
    return _awaited(future.result, client, future)


def _awaited(get: Callable[[float], Any], client: Client, future: Future | None = None) -> Any:
    """``get`` takes a timeout."""
    had_workers = True
    while True:
        try:
            return get(LAST_HOPE)
        except (Empty, TimeoutError):
            if future is not None and future.status == "error":  # the task's own
                raise
        has_workers = bool(client.nthreads())
        if not (had_workers or has_workers):
            raise RuntimeError(NO_WORKERS)
        had_workers = has_workers
