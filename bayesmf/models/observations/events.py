"""Outliers and jumps: published values that no innovation of the series explains.

    published[t] = the model's value[t] + Σ size × [the event has begun by t, and is not over]

A cell is an outlier with a small probability, and its size is then normal with one of many widths, so that it says next
to nothing of the model's value. A jump's size has the same law. An event lasts for good with probability `LASTING`,
and otherwise goes on into each further period with probability `CONTINUING`.

Nearly all cells are certain to have no event. A search names the others, and only those have unknowns. Near a
series' end the data cannot say whether an event lasts, so each draw of a prediction takes it as lasting, or not.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int

from bayesmf.models.randomness import pick

OUTLIER_SHARE, LASTING, CONTINUING = 1e-3, 1 / 3, 1 / 8
# In scaled units, the standard deviations of a size. The first is that of a cell that is right, and is nearly zero so
# that the density is smooth. Each further one is half as likely as the one before.
WIDTHS = np.r_[0.02, 30 * 10.0 ** np.arange(14)]
# Its multiples spread evenly over the unit interval, in any regular subset of the draws.
GOLDEN = (5**0.5 - 1) / 2


def width_probabilities(share: float) -> np.ndarray:
    """``share`` is the probability that there is an event."""
    wide = 0.5 ** np.arange(len(WIDTHS) - 1)
    return np.r_[1 - share, share * wide / wide.sum()]


def size_law(share: float, count: int) -> dist.Distribution:
    probabilities = width_probabilities(share)
    possible = probabilities > 0
    law = dist.MixtureSameFamily(
        dist.Categorical(probabilities[possible]), dist.Normal(0.0, WIDTHS[possible])
    )
    return law.expand([count]).to_event(1)


def draw_widths(
    rng: np.random.Generator, share: float, sizes: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """For estimated ``sizes`` with these ``variances``, ``p(width) ∝ prior × N(size; 0, width² + variance)``."""
    total = WIDTHS**2 + variances[..., None]
    with np.errstate(divide="ignore"):
        prior = np.log(width_probabilities(share))
    return WIDTHS[pick(rng, prior - (np.log(total) + sizes[..., None] ** 2 / total) / 2)]


def lasting_probability(later: int) -> float:
    """Of an event that so many further values have not undone."""
    return LASTING / (LASTING + (1 - LASTING) * CONTINUING**later)


class Events(NamedTuple):
    cells: Int[np.ndarray, "event 3"]  # time, row and column
    sizes: Float[np.ndarray, " event"]  # after the transform
    is_jump: Bool[np.ndarray, " event"]
    lasting: Float[np.ndarray, " event"]  # the probability that the series keeps the change

    @classmethod
    def of(cls, lines: list[tuple[int, int, int, float, bool, float]]) -> "Events":
        table = np.array(sorted(lines), float).reshape(-1, 6)
        return cls(table[:, :3].astype(int), table[:, 3], table[:, 4] > 0, table[:, 5])

    def lines(self) -> list[tuple[int, int, int, float, bool, float]]:
        return list(zip(*self.cells.T.tolist(), *(own.tolist() for own in self[1:]), strict=True))

    def cleaned(self, values: np.ndarray) -> np.ndarray:
        """A transformed panel without its outliers and its jumps."""
        values = values.copy() if len(self.sizes) else values
        for time, row, col, size, is_jump, _ in self.lines():
            values[time : None if is_jump else time + 1, row, col] -= size if is_jump else np.nan
        return values

    def subset(self, which: np.ndarray) -> "Events":
        return Events(*(own[which] for own in self))

    def shifts(
        self,
        series: tuple[int, int],
        times: np.ndarray,
        draws: np.ndarray | None = None,
        drawn: Mapping[tuple[int, ...], np.ndarray] | None = None,
    ) -> np.ndarray:
        """(time, draw): what a series' events add in the draws at these positions; without any, on average.

        ``drawn`` has all draws of some events' sizes, by cell. The series' own values hold the rest of a jump's error.
        """
        own = self.subset((self.cells[:, 1:] == series).all(1) & (self.lasting > 0))
        starts, kept, sizes = own.cells[:, :1], own.lasting[:, None], own.sizes[:, None]
        assumed = own.is_jump[:, None] * sizes
        if draws is not None:
            # Events of one period last together, as they mostly have one cause.
            kept, sizes = (GOLDEN * (draws + starts**2)) % 1 < kept, np.repeat(sizes, len(draws), 1)
            for size, cell in zip(sizes, map(tuple, own.cells), strict=True):
                size[:] = drawn[cell][draws] if drawn and cell in drawn else size
        return (times >= starts).T @ (assumed + (1.0 * kept - own.is_jump[:, None]) * sizes)

    def expected(self, times: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """(time, row, col): the mean of `shifts`."""
        table = np.zeros((len(times), *shape))
        for row, col in np.unique(self.cells[self.lasting > 0, 1:], axis=0):
            table[:, row, col] = self.shifts((row, col), times)[:, 0]
        return table

    def settled_by(self, values: np.ndarray, first: int) -> "Events":
        """With each doubt decided by its series' first value from period ``first`` on, if it has one."""
        lines = []
        for time, row, col, size, is_jump, lasting in self.lines():
            later = first + np.flatnonzero(~np.isnan(values[first:, row, col]))
            if 0 < lasting < 1 and len(later):
                lasting, change = float(is_jump), values[later[0], row, col] - values[time, row, col]
                stays = abs(change) < abs(change + size)  # it is nearer to the new level than to the old
                if stays != is_jump:
                    lines.append((later[0], row, col, -size if is_jump else size, True, 1.0))
            lines.append((time, row, col, size, is_jump, lasting))
        return Events.of(lines)


NO_EVENTS = Events.of([])
