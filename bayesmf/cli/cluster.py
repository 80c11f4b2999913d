"""The connection to a Dask cluster."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from bayesmf.cli.output import report

if TYPE_CHECKING:
    from distributed import Client

PATIENCE = 10.0  # seconds


@contextmanager
def connected(address: str | None) -> Iterator[Client | None]:
    """A client of the scheduler at `address`, if there is one. Closing it cancels whatever it still has running."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError('--scheduler needs Dask. Install bayesmf with its "distributed" extra.') from error
    try:
        kind = asyncio.run(asyncio.wait_for(_kind_of_server(address), PATIENCE))
    except (OSError, ValueError, TypeError) as error:
        cause = f"within {PATIENCE:g} seconds" if isinstance(error, TimeoutError) else f"({error})"
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r} {cause}. Check that it runs, and give the address that it "
            "printed when it started, in the form tcp://HOST:PORT."
        ) from error
    if kind != "Scheduler":
        raise ConnectionError(f"{address!r} is the address of a {kind}. Give that of its scheduler.")
    with closing(Client(address, set_as_default=False)) as client:
        if not client.nthreads():
            report("warning", "The cluster has no workers yet. The command will wait for some.")
        yield client


async def _kind_of_server(address: str) -> str:
    """A client would wait for ever on a port that accepts it and stays silent, so this asks first."""
    from distributed import Security, rpc

    async with rpc(address, connection_args=Security().get_connection_args("client")) as server:
        return (await server.identity())["type"]
