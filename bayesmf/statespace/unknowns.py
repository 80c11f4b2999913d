"""Which cells of a table (series, time) the data leave open, and which later ones they fix.

The panel is its filled values plus a multiple of each gap's direction. A missing cell has a direction of its own.
Inside a published sum or mean, each period but the last has one that moves it against the next.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Gaps are drawn together in blocks of about this size. A longer run of one series is cut only beyond the second.
BLOCK, LONGEST_RUN = 128, 512


class Gaps:
    """``free`` and ``continues`` are (series, time). The coordinates are in the order of the series, then of time."""

    def __init__(self, free: np.ndarray, continues: np.ndarray) -> None:
        self.shape, (self.series, self.times), self.paired = free.shape, np.nonzero(free), continues[free]
        self.ends = self.times + self.paired

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def periods(self) -> np.ndarray:
        """Those that some direction touches."""
        return np.union1d(self.times, self.ends)

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        return self.blocks_of(slice(0, len(self)))

    def blocks_of(self, which: slice) -> list[np.ndarray]:
        """Runs that end at about the same time, the earliest first. Neighbours in time or across series say most."""
        runs = [
            piece
            for run in self.runs(np.arange(which.start, which.stop))
            for piece in (
                np.array_split(run, -(-len(run) // LONGEST_RUN)) if len(run) > LONGEST_RUN else [run]
            )
        ]
        blocks: list[np.ndarray] = []
        for run in sorted(runs, key=lambda run: -self.times[run[-1]]):
            if blocks and len(blocks[-1]) + len(run) <= BLOCK:
                blocks[-1] = np.concatenate([blocks[-1], run])
            else:
                blocks.append(run)
        return [np.sort(block) for block in reversed(blocks)]

    def runs(self, which: np.ndarray) -> list[np.ndarray]:
        """Of neighbours in one series, among these coordinates."""
        breaks = np.flatnonzero((np.diff(self.series[which]) != 0) | (np.diff(self.times[which]) != 1)) + 1
        return [which[first:last] for first, last in pairwise([0, *breaks, len(which)]) if last]

    def directions(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(coordinate, time)."""
        time = np.arange(self.shape[1])
        return (self.times[which, None] == time) - 1.0 * self.paired[which, None] * (
            self.ends[which, None] == time
        )

    def of_series(self, series: int) -> slice:
        return slice(*np.searchsorted(self.series, [series, series + 1]))

    def moves(self, coordinates: np.ndarray, start: int = 0) -> np.ndarray:
        """(…, series, time): what these coordinates (…, coordinate) add to the filled values, from ``start`` on."""
        moves, own, next_ = (
            np.zeros((*coordinates.shape[:-1], self.shape[0], self.shape[1] - start)),
            self.times >= start,
            self.paired & (self.ends >= start),
        )
        moves[..., self.series[own], self.times[own] - start] = coordinates[..., own]
        moves[..., self.series[next_], self.ends[next_] - start] -= coordinates[..., next_]
        return moves

    def along(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `moves`."""
        return weights[..., self.series, self.times] - self.paired * weights[..., self.series, self.ends]

    def coordinates(self, moves: np.ndarray) -> np.ndarray:
        """The inverse of `moves`. The last period of a sum takes whatever would change that sum."""
        coordinates = moves[..., self.series, self.times]
        for later in (
            np.flatnonzero(self.paired[:-1] & (np.diff(self.times) == 1) & (np.diff(self.series) == 0)) + 1
        ):
            coordinates[..., later] += coordinates[..., later - 1]
        return coordinates


@dataclass(frozen=True, eq=False)
class Effects:
    """Unknown multiples of known traces, each in one series: a jump, or the effect of a regressor of its own."""

    series: np.ndarray
    lines: np.ndarray  # the place of each one's trace, since many share one
    traces: Float[np.ndarray, "line time"]

    @cached_property
    def moving(self) -> np.ndarray:
        """Which have a trace that is not all zeros."""
        return np.asarray(self.traces.any(1))[self.lines]

    def within(self, cells: np.ndarray) -> "Effects":
        """With each trace zero outside these cells (series, time)."""
        patterns, places = np.unique(cells, axis=0, return_inverse=True)
        pairs, lines = np.unique(
            np.column_stack([self.lines, places[self.series]]), axis=0, return_inverse=True
        )
        return Effects(self.series, lines, self.traces[pairs[:, 0]] * patterns[pairs[:, 1]])

    def of_series(self, series: int, coordinates: np.ndarray) -> np.ndarray:
        """(…, time): one series' line of `moves`."""
        own = self.series == series
        return coordinates[..., own] @ self.traces[self.lines[own]]

    def moves(self, coordinates: np.ndarray, series: int, start: int = 0) -> np.ndarray | float:
        """(…, series, time): the sum of the effects (…, effect) in each series, from period ``start`` on."""
        if not len(self.series):
            return 0.0
        moves = np.zeros((*coordinates.shape[:-1], series, self.traces.shape[1] - start))
        for own in self.rounds:
            moves[..., self.series[own], :] += (
                coordinates[..., own, None] * self.traces[self.lines[own], start:]
            )
        return moves

    @cached_property
    def rounds(self) -> list[np.ndarray]:
        """Of those that are `moving`, each series' first, then the second of those that have one, and so on."""
        order = np.flatnonzero(self.moving)[np.argsort(self.series[self.moving], kind="stable")]
        ranks = np.arange(len(order)) - np.searchsorted(self.series[order], self.series[order])
        return [order[ranks == rank] for rank in range(ranks.max(initial=-1) + 1)]


class Given(NamedTuple):
    """Cells in the order of time. Each is a weighted mean of its series' periods, or just one of them."""

    series: np.ndarray
    times: np.ndarray
    weights: Float[np.ndarray, "cell time"]

    def read(self, values: np.ndarray) -> np.ndarray:
        """(…, cell), from a table."""
        return np.vecdot(values[..., self.series, :], self.weights)

    def spread(self, multipliers: np.ndarray, series: int) -> np.ndarray:
        """The transpose of `read`, for multipliers (…, cell, 1)."""
        return (np.arange(series)[:, None] == self.series) @ (multipliers * self.weights)


def split_cells(
    observed: np.ndarray,
    continues: np.ndarray,
    split: int,
    held: np.ndarray | bool = False,
    most: int | None = None,
) -> tuple[Gaps, Given | None]:
    """The gaps before period ``split``, and the values that are published from then on.

    A sum or a mean is ``observed`` in all its periods, and ``continues`` in all but the last. Cells that are ``held``
    are no gaps, and nor are any but the latest ``most``.
    """
    time = np.arange(observed.shape[1])
    ends = np.minimum.accumulate(np.where(continues, len(time), time)[:, ::-1], 1)[:, ::-1]
    free = ((~observed | continues) & ~np.asarray(held))[:, :split]
    if most is not None:
        from_the_end = free.T.ravel()[::-1].cumsum()[::-1]
        free &= (from_the_end <= most).reshape(free.T.shape).T
    times, series = np.nonzero((observed & ~continues & (time >= split)).T)
    spans = ends[series] == times[:, None]
    given = Given(series, times, spans / spans.sum(1, keepdims=True))
    return Gaps(free, (continues & (ends < split))[:, :split]), given if len(times) else None
