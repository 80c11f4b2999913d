"""Arrays that live in a file, and take memory only while they are in use."""

import mmap
import tempfile
import weakref
from collections import defaultdict
from typing import IO, NamedTuple

import jax
import numpy as np

from bayesmf.runtime.batches import Own
from bayesmf.runtime.split import Split

SMALLEST_BYTES = 16_384


class _Segment(NamedTuple):
    file: IO[bytes]
    mapping: mmap.mmap


class Shelf:
    """Its files are sparse, have no names, and vanish with it. A sweep asks for the sizes that the last one freed."""

    def __init__(self, folder: str | None, segment_bytes: int) -> None:
        self.folder, self.segment_bytes, self.used = folder, segment_bytes, 0
        self.segments: list[_Segment] = []
        self.free: dict[int, list[tuple[_Segment, int]]] = defaultdict(list)
        self.held: set[int] = set()

    def keep(self, value: Own) -> Own:
        """With every large array in it on the shelf. The package's own objects are changed in place."""
        return jax.tree.map(self._leaf, value)

    def release(self) -> None:
        """Take the pages out of this process. The system keeps them in its cache for as long as it has room."""
        for segment in self.segments if hasattr(mmap, "MADV_DONTNEED") else ():
            segment.mapping.madvise(mmap.MADV_DONTNEED)

    def _leaf(self, leaf: object) -> object:
        if isinstance(leaf, np.ndarray):
            if id(leaf.base) in self.held or leaf.dtype.hasobject:
                return leaf
            if leaf.nbytes >= SMALLEST_BYTES:
                return self._copy(leaf)
            # A view would hold all of its base in memory.
            return leaf if leaf.base is None else leaf.copy("K")
        if type(leaf).__module__.startswith("bayesmf.") and not isinstance(leaf, Split):
            vars(leaf).update(self.keep(vars(leaf)))
        return leaf

    def _copy(self, array: np.ndarray) -> np.ndarray:
        size = -array.nbytes % mmap.PAGESIZE + array.nbytes
        segment, offset = place = self.free[size].pop() if self.free[size] else self._new_place(size)
        # Through the file, since a full disk is then an error, where a write to the mapping would end the process.
        segment.file.seek(offset)
        segment.file.write(np.ascontiguousarray(array).data)
        segment.file.flush()
        flat = np.frombuffer(segment.mapping, array.dtype, array.size, offset)
        self.held.add(id(flat))
        weakref.finalize(flat, _vacate, self.held, id(flat), self.free[size], place)
        return flat.reshape(array.shape)

    def _new_place(self, size: int) -> tuple[_Segment, int]:
        if not self.segments or self.used + size > len(self.segments[-1].mapping):
            file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            weakref.finalize(self, file.close)
            file.truncate(length := max(size, self.segment_bytes))
            self.segments.append(_Segment(file, mmap.mmap(file.fileno(), length)))
            self.used = 0
        self.used += size
        return self.segments[-1], self.used - size


def _vacate(held: set[int], key: int, free: list[tuple[_Segment, int]], place: tuple[_Segment, int]) -> None:
    held.discard(key)
    free.append(place)
