"""Letting a Dask worker reuse the memory that NumPy has just freed.

Dask starts its workers with a setting that makes glibc return every large array to the system at once. Getting those
pages back would take most of the time of a sweep.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, and the sizes that it would settle on by itself.
TRIM, MMAP = -1, -3
WHILE_FITTING = {TRIM: 2**26, MMAP: 2**25}
DEFAULT_BYTES = 2**17

_lock, _users = threading.Lock(), list[None]()


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For a worker's process alone. The last user puts its settings back."""
    if "MALLOC_TRIM_THRESHOLD_" not in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    with _lock:
        _users.append(None)
        for option, size in WHILE_FITTING.items():
            library.mallopt(option, size)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                for option, name in ((TRIM, "MALLOC_TRIM_THRESHOLD_"), (MMAP, "MALLOC_MMAP_THRESHOLD_")):
                    library.mallopt(option, int(os.environ.get(name, DEFAULT_BYTES)))
                library.malloc_trim(0)
