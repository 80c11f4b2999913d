"""How a panel is cut into blocks of rows or of columns, and how much memory each takes."""

import bisect
import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmf.data.checks import describe_bytes, describe_size
from bayesmf.data.messages import show
from bayesmf.estimators.cluster.memory import Budget
from bayesmf.inference.innovations.gibbs import group_size
from bayesmf.inference.settings import FIRST_DRAWS, Settings
from bayesmf.models.components.correlation import LONGEST_DENSE, LOW_RANK
from bayesmf.models.observations.measurement import by_position
from bayesmf.models.specification import Specification

# A block has more labels than the split side has axes. Each block takes a thread and some open files.
FEWEST_LABELS, MOST_BLOCKS_EACH = LOW_RANK + 2, 200
# For each cell, in bytes: while its tables are made, in a sweep of one chain, and between two sweeps.
MAKING, SWEEPING, RESTING = 200, 200, 150
GAP_BYTES = 250
# For compiled code, and for freed memory that a worker keeps.
SPARE_BYTES = 100_000_000


def side_to_split(chunks: tuple[tuple[int, ...], ...]) -> int:
    """The longer one, unless only the other is long and in chunks."""
    sizes = [sum(own) for own in chunks[1:]]
    return max(
        (0, 1), key=lambda side: (sizes[side] > LONGEST_DENSE and len(chunks[1 + side]) > 1, sizes[side])
    )


def spans_of(chunks: tuple[int, ...], workers: int) -> list[slice]:
    """Of the blocks: the chunks, with small ones joined. A side that is too short to have a low rank stays whole."""
    size, edges = sum(chunks), [0]
    fewest = size if size <= LONGEST_DENSE else max(FEWEST_LABELS, size // (MOST_BLOCKS_EACH * workers))
    for edge in np.cumsum(chunks).tolist():
        if min(edge - edges[-1], size - edge) >= fewest:
            edges.append(edge)
    return [slice(*own) for own in pairwise([*edges, size])]


def model_for(
    model: Specification, whole: xr.DataArray, side: int, labels: slice | np.ndarray
) -> Specification:
    """Without the transforms of the columns that these ``labels`` leave out."""
    if side == 0 or not isinstance(chosen := by_position("transform", model.transform, whole), Mapping):
        return model
    names, kept = whole.get_index(whole.dims[2]), set(np.arange(whole.shape[2])[labels].tolist())
    return replace(model, transform={names[col]: own for col, own in chosen.items() if col in kept} or None)


class Sizes(NamedTuple):
    """All that a block's memory depends on, but for its number of labels."""

    shape: tuple[int, ...]
    side: int
    settings: Settings
    filters: int  # the settings of the own dynamics
    gap_share: float = 0.0
    gap_periods: int = 0
    regressors: int = 0  # that differ by series

    @property
    def draws(self) -> int:
        """Of all chains, at first."""
        return self.settings.chains * (
            FIRST_DRAWS if "draws" in self.settings.open_counts else self.settings.draws
        )

    def draw_bytes(self, labels: int) -> float:
        periods, other = self.shape[0], self.shape[2 - self.side]
        own = labels * other * (10 + 4 * self.regressors + 4 * self.gap_share * periods)
        return own + 20 * periods + 4 * (labels * LOW_RANK + other * min(other, LONGEST_DENSE))

    def working(self, labels: int) -> int:
        """At its peak, while it is at work."""
        cells, chains = self._cells(labels), self._chains(group_size(math.prod(self.shape)))
        making, sweeping = 1.1 * self._tables(labels) + MAKING * cells, SWEEPING * chains * cells
        return SPARE_BYTES + int(
            max(making, sweeping, 3 * self.draws * self.draw_bytes(labels) + MAKING * cells)
        )

    def held(self, labels: int) -> int:
        """While it waits for the others, unless it is on disk."""
        each = RESTING + 16 * self._chains(self.settings.chains) + GAP_BYTES * self.gap_share
        return int(
            self._tables(labels) + each * self._cells(labels) + 2 * self.draws * self.draw_bytes(labels)
        )

    def check(self, labels: int, dims: tuple, budget: Budget) -> None:
        if not budget.binding or self.working(labels) <= budget.room:
            return
        size, dim = self.shape[1 + self.side], dims[1 + self.side]
        widest = bisect.bisect_right(range(1, labels + 1), budget.room, key=self.working)
        shape = [*self.shape[: 1 + self.side], labels, *self.shape[2 + self.side :]]
        if size > LONGEST_DENSE and widest >= FEWEST_LABELS:
            # A remainder that is too small would join the last block.
            fitting = next(
                (
                    own
                    for own in range(widest, FEWEST_LABELS - 1, -1)
                    if size % own == 0 or size % own >= FEWEST_LABELS or own + size % own <= widest
                ),
                FEWEST_LABELS,
            )
            remedy = f"Use y.chunk({{{show(dim)}: {fitting}}}), or chunks={fitting} for a file"
        else:
            remedy = (
                f"A block has at least {FEWEST_LABELS} labels, and only a side of more than {LONGEST_DENSE} can be "
                "split. Select fewer periods or series, or ask for fewer draws"
            )
        raise MemoryError(
            f"A block of {describe_size(shape)} takes about {describe_bytes(self.working(labels))} to fit, but a "
            f"thread of these workers has room for {describe_bytes(budget.room)}. {remedy}, or give the workers more "
            "memory for each thread."
        )

    def _cells(self, labels: int) -> int:
        return self.shape[0] * labels * self.shape[2 - self.side]

    def _chains(self, most: int) -> int:
        return 1 if self.settings.method == "svi" else min(most, self.settings.chains)

    def _tables(self, labels: int) -> int:
        return (
            4
            * self.filters
            * ((2 + self.regressors) * self._cells(labels) + self.gap_periods * self.shape[0])
        )
