"""Opening a file's labels now, and leaving its values for Dask's tasks to read."""

from bayesmf.data.readers.lazy.opening import lazy_format, open_lazily

__all__ = ["lazy_format", "open_lazily"]
