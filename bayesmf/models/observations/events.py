"""Outliers and jumps: published values that no innovation of the series explains.

    published[t] = the model's value[t] + Σ size × [t ≥ the jump's period],    unless the cell is an outlier

An outlier says nothing of the model's value, so it is a gap. Near a series' end the two kinds cannot be told apart,
and each draw of a prediction then takes the event as lasting, or not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Its multiples spread evenly over the unit interval, in any regular subset of the draws.
GOLDEN = (5**0.5 - 1) / 2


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

    def shifts(
        self, series: tuple[int, int], times: np.ndarray, draws: np.ndarray | None = None
    ) -> np.ndarray:
        """(time, draw): what a series' events add in the draws at these positions; without any, on average."""
        own = (self.cells[:, 1:] == series).all(1) & (self.lasting > 0)
        starts, kept = self.cells[own, :1], self.lasting[own, None]
        if draws is not None:
            # Events of one period last together, as they mostly have one cause.
            kept = (GOLDEN * (draws + starts**2)) % 1 < kept
        return (times >= starts).T @ (self.sizes[own, None] * kept)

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
                lasting = float(is_jump)
                if (
                    abs(values[later[0], row, col] - values[time, row, col] + size) > abs(size) / 2
                ) != is_jump:
                    lines.append((later[0], row, col, -size if is_jump else size, True, 1.0))
            lines.append((time, row, col, size, is_jump, lasting))
        return Events.of(lines)


NO_EVENTS = Events.of([])
