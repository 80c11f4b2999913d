"""The cells that no published value fixes, as coordinates.

The panel is its filled values plus a multiple of each coordinate's direction. A missing cell has a direction of its
own. Inside a published sum or mean, each period but the last has one that moves it against the last.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

# Gaps are drawn together in blocks of about this size. A longer run of one series is cut only beyond the second.
BLOCK, LONGEST_RUN = 128, 512


class Gaps:
    """``free`` and ``continues`` are (series, time). The coordinates are in the order of the series, then of time."""

    def __init__(self, free: np.ndarray, continues: np.ndarray) -> None:
        self.shape = free.shape
        self.series, self.times = np.nonzero(free)
        ends = np.where(continues, free.shape[1], np.arange(free.shape[1]))
        self.ends = np.minimum.accumulate(ends[:, ::-1], 1)[:, ::-1][free]
        self.paired = continues[free]

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def periods(self) -> np.ndarray:
        """Those that some direction touches."""
        return np.union1d(self.times, self.ends)

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """Runs that end at about the same time, the earliest first. Neighbours in time or across series say most."""
        breaks = np.flatnonzero((np.diff(self.series) != 0) | (np.diff(self.times) != 1)) + 1
        runs = [
            piece
            for run in np.split(np.arange(len(self)), breaks)[: len(self)]
            for piece in np.array_split(run, -(-len(run) // LONGEST_RUN))
        ]
        blocks: list[np.ndarray] = []
        for run in sorted(runs, key=lambda run: -self.times[run[-1]]):
            if blocks and len(blocks[-1]) + len(run) <= BLOCK:
                blocks[-1] = np.concatenate([blocks[-1], run])
            else:
                blocks.append(run)
        return [np.sort(block) for block in reversed(blocks)]

    def directions(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(coordinate, time)."""
        time = np.arange(self.shape[1])
        return (self.times[which, None] == time) - 1.0 * self.paired[which, None] * (
            self.ends[which, None] == time
        )

    def of_series(self, series: int) -> slice:
        return slice(*np.searchsorted(self.series, [series, series + 1]))

    def moves(self, coordinates: np.ndarray) -> np.ndarray:
        """(…, series, time): what these coordinates (…, coordinate) add to the filled values."""
        moves = np.zeros((*self.shape, *coordinates.shape[:-1]))
        moves[self.series, self.times] = along = np.moveaxis(coordinates, -1, 0)
        np.subtract.at(moves, (self.series[self.paired], self.ends[self.paired]), along[self.paired])
        return np.moveaxis(moves, (0, 1), (-2, -1))

    def along(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `moves`, for one table."""
        return weights[self.series, self.times] - self.paired * weights[self.series, self.ends]


class Pattern(NamedTuple):
    """Series with the same gaps up to their last values, which therefore share their filters."""

    series: np.ndarray
    seen: np.ndarray
    continues: np.ndarray


def patterns_of(published: np.ndarray, continues: np.ndarray) -> list[Pattern]:
    ended = ~np.logical_or.accumulate(published[:, ::-1], 1)[:, ::-1]
    keys, places = np.unique(np.hstack([published | ended, continues]), axis=0, return_inverse=True)
    return [Pattern(np.flatnonzero(places == k), *np.split(key, 2)) for k, key in enumerate(keys)]


def bridged(values: np.ndarray) -> np.ndarray:
    """(series, time), with gaps filled by lines. That only keeps the coordinates small."""
    values, gappy = values.copy(), np.isnan(values).any(1)
    values[gappy] = pd.DataFrame(values[gappy].T).interpolate(limit_direction="both").fillna(0.0).to_numpy().T
    return values
