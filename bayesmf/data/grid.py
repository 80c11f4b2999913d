"""A regular time axis without ends, inferred from some of its labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmf.data.clocks import Clock, infer_clock
from bayesmf.data.messages import show


@dataclass(frozen=True)
class Grid:
    """Every `step`-th tick of a clock, from the first of the `known` labels."""

    known: pd.Index
    clock: Clock
    origin: int
    step: int

    @classmethod
    def of(cls, index: pd.Index) -> "Grid":
        if len(index) == 0:
            raise ValueError("The time axis is empty.")
        if len(index) == 1 and index.dtype.kind in "mM":
            raise ValueError(
                f"The frequency cannot be told from the single time {show(index[0])}. "
                "Give two times or more, or label the time axis with a pandas PeriodIndex."
            )
        clock = infer_clock(index)
        ticks = clock.ticks(index)
        shortest = index.freq.n if isinstance(index, pd.PeriodIndex) else 1
        return cls(index, clock, int(ticks[0]), int(np.gcd.reduce(np.diff(ticks))) or shortest)

    def positions(self, index: pd.Index) -> np.ndarray:
        return (self.clock.ticks(index) - self.origin) // self.step

    def labels(self, positions: np.ndarray) -> pd.Index:
        return self.clock.labels(self.origin + self.step * positions).rename(self.known.name)

    def holds(self, index: pd.Index) -> np.ndarray:
        expected = self.labels(self.positions(index))
        if index.dtype.kind == "f":
            return np.asarray(abs(expected - index) <= 0.1 * np.diff(self.labels(np.arange(2)))[0])
        if self.clock.exact:
            return np.asarray(expected == index)
        return self.clock.ticks(expected) == self.clock.ticks(index)

    def __str__(self) -> str:
        first, last = self.known[0], self.known[-1]
        steps = f"{self.step} × {self.clock.unit}" if self.step > 1 else f"one {self.clock.unit}"
        return f"{show(first)} to {show(last)}, spaced by {steps if self.clock.unit else self.step}"
