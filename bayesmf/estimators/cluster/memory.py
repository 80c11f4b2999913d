"""What a task may hold on a worker, and refusals of work that would get the worker killed."""

import bisect
import math
from dataclasses import dataclass

from distributed import Client

from bayesmf.data.checks import describe_bytes, describe_size

Shape = tuple[int, int, int]

_PAUSE_FRACTION = 0.8  # of its limit, at which a worker stops taking tasks
_LIBRARY_BYTES = 400_000_000  # a worker's size once it has imported this package
_PIECE_BYTES = 32_000_000  # large enough to hide a task's overhead
_ROOM_WITHOUT_LIMIT = 2_000_000_000
_GAP_COPIES = 14  # of a block, at the peak of filling its gaps: 9 to 12, and its chunks
_MOMENT_COPIES = 4  # of a moment, while it is summed or decomposed
_PIECE_COPIES = 4
_SCORE_COPIES = 5


@dataclass(frozen=True)
class Budget:
    """The bytes that one task has `room` for. Without a memory limit they are a guide, and not `binding`."""

    room: int
    threads: int
    binding: bool

    @classmethod
    def of(cls, client: Client) -> "Budget":
        rooms = [
            max(_PAUSE_FRACTION * limit - _LIBRARY_BYTES, limit / 10) / worker["nthreads"]
            # Some versions of Dask list only five workers by default.
            for worker in client.scheduler_info(n_workers=-1)["workers"].values()
            if (limit := worker["memory_limit"])
        ]
        threads = max(sum(client.nthreads().values()), 1)
        return cls(int(min(rooms, default=_ROOM_WITHOUT_LIMIT)), threads, bool(rooms))

    @property
    def piece(self) -> int:
        """The bytes of the panel to give one task."""
        return min(_PIECE_BYTES, self.room // (2 * _PIECE_COPIES))

    @property
    def wave(self) -> int:
        """The bytes of the panel that may wait in the memory of all the workers together."""
        return self.threads * self.room // 3

    def periods_per_piece(self, shape: tuple[int, ...]) -> int:
        """Few enough to fit, and to give each thread some work."""
        return max(1, min(self.piece // (8 * shape[1] * shape[2]), math.ceil(shape[0] / (2 * self.threads))))

    def check_chunk(self, shape: tuple[int, ...], itemsize: int) -> None:
        self._check(
            2 * itemsize * math.prod(shape),  # as stored, and as decoded
            f"Reading a chunk of y of shape {shape}",
            "Open y with smaller chunks or, if the file itself has such chunks, store it in smaller ones",
        )

    def check_block(self, block: Shape, gaps: bool) -> None:
        """A block with gaps is held whole, and any other a period at a time at the least."""
        periods, rows, cols = block
        copies = _GAP_COPIES * periods if gaps else _PIECE_COPIES

        def need(width: int) -> int:
            return _MOMENT_COPIES * summary_bytes((periods, rows, width)) + 8 * copies * rows * width

        widest = bisect.bisect_right(range(1, cols + 1), self.room, key=need)
        self._check(
            need(cols),
            f"{'Filling the gaps in' if gaps else 'Reducing'} a node's block of {describe_size(block)}",
            f"Use more splits, so that such a group has at most {widest:,} of these {cols:,} members"
            if widest
            else "Select fewer periods or series"
            if gaps
            else "Select fewer series",
        )

    def check_row(self, periods: int, cols: int) -> None:
        self._check(
            8 * _PIECE_COPIES * periods * cols,
            f"Summarising {cols:,} series over {periods:,} periods",
            "Use allocation='order'",
        )

    def check_scores(self, nodes: int, shape: Shape) -> None:
        self._check(
            8 * (nodes + _SCORE_COPIES) * math.prod(shape),
            f"Pooling the standard errors of {nodes:,} nodes",
            "Use fewer splits, or leave out standard_errors",
        )

    def _check(self, need: int, what: str, remedy: str) -> None:
        if self.binding and need > self.room:
            raise MemoryError(
                f"{what} takes about {describe_bytes(need)}, but a task on these workers has room for "
                f"{describe_bytes(self.room)}. {remedy}, or give the workers more memory for each thread."
            )


def summary_bytes(block: Shape) -> int:
    """The largest of a node's row moment, column moment and mean, of which a pass over the panel makes one."""
    return 8 * max(block[1:]) ** 2
