"""The check of a ``client=`` argument. Dask is optional, so nothing here imports it."""

import sys
from typing import Any


def check_client(client: Any) -> None:
    # Whoever holds a client has imported its package.
    distributed = sys.modules.get("distributed")
    if client is not None and not (distributed and isinstance(client, distributed.Client)):
        raise TypeError(
            f"client must be a dask.distributed.Client or None, not {type(client).__name__}. Install "
            'the "distributed" extra, and pass Client(cluster) or Client(address).'
        )
