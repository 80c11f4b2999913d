"""What the sampler needs to know of a panel that is split into blocks of rows, or of columns.

Every block runs the same code, on its own series and with the same random numbers. Wherever a conditional needs a sum
over all series, the block hands in its part and waits for the `Split.total`. So each block draws the shared parameters
for itself, and all arrive at the same values. What belongs to its own series it draws with `Split.own` numbers.
All blocks must therefore make the same calls of those two, in the same order.

This class is the whole panel in one process, for which all of that is nothing. `lockstep.py` has the one for a block.
"""

import sys
from typing import Any

import numpy as np

from bayesmf.runtime.batches import Own


class Split:
    side: int | None = None  # 0 if the rows are split, and 1 if the columns are
    leg = sys.maxsize  # the most draws between two calls of `checkpoint`

    def total(self, part: Own) -> Own:
        """The sum over the blocks of an array, or of a tuple of them. Lists are joined."""
        return part

    def mean(self, part: Own) -> Own:
        """Weighted by the blocks' sizes. For a median, it is close to that of all series."""
        return part

    def joined(self, part: np.ndarray, axis: int) -> np.ndarray:
        return part

    def whole(self, count: int) -> int:
        """For the panel, a count that is in proportion to the block's labels."""
        return count

    def own(self, rng: np.random.Generator) -> np.random.Generator:
        return rng

    def kept(self, value: Own) -> Own:
        """Whatever is large and must outlast a wait. A worker that is short of memory moves it to disk."""
        return value

    def checkpoint(self, state: object) -> None:
        """An engine could go on from this state, if a worker were lost."""

    def resumed(self) -> Any:
        """The state of the last checkpoint, if there is one."""
        return None

    def along(self, side: int) -> "Split":
        """For sums over the labels of one side, and for what belongs to those labels."""
        return self if side == self.side else WHOLE

    def shape(self, own: tuple[int, ...]) -> tuple[int, int]:
        """The panel's rows and columns, from the block's."""
        return self.along(0).whole(own[0]), self.along(1).whole(own[1])


WHOLE = Split()
