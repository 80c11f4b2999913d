"""How the steps of distributed PCA reach a node's block, and how they run in process.

A step never touches the block itself. It asks for averages over time, so the same step serves a
block that is held whole and one that is streamed, a run of periods at a time, through a cluster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr

from bayesmf.estimators.gaps import has_gaps
from bayesmf.estimators.moments import flip

T = TypeVar("T")
Function = Callable[..., Any]


class Part(NamedTuple):
    """A node's share of the panel: some columns for side 0, the rows; some rows, flipped, for side 1."""

    side: int
    members: np.ndarray

    def of(self, values: Any) -> Any:
        members = self.members
        # A run of neighbours is taken as a slice, which needs no copy.
        index = slice(members[0], members[-1] + 1) if members[-1] - members[0] < len(members) else members
        return (flip(values) if self.side else values)[:, :, index]

    def shape_in(self, panel: Sequence[int]) -> tuple[int, int, int]:
        return panel[0], panel[1 + self.side], len(self.members)


class NodeData(Protocol):
    """A node's block. What its methods return may be far away: hand it to another of them."""

    @property
    def shape(self) -> object: ...

    def filled(self, fill: Function, *args: object) -> "NodeData":
        """The block with `fill(values, *args)` in place of values that have gaps."""

    def average(self, term: Function, *args: object) -> object:
        """`term(values, *args)`, for a term that is a mean over time."""

    def stack(self, term: Function, *args: object) -> object:
        """`term(values, *args)`, for a term that treats each period alone."""

    def then(self, function: Function, *args: object) -> Any:
        """`function(*args)`."""


@dataclass(frozen=True)
class HeldNodeData:
    """A block in memory. `seen` marks the observed cells if the others have been filled."""

    values: np.ndarray
    seen: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def filled(self, fill: Function, *args: object) -> "HeldNodeData":
        return (
            HeldNodeData(fill(self.values, *args), ~np.isnan(self.values)) if has_gaps(self.values) else self
        )

    def average(self, term: Callable[..., T], *args: object) -> T:
        return term(self.values, *args)

    stack = average

    def then(self, function: Callable[..., T], *args: object) -> T:
        return function(*args)


class Runner(Protocol):
    """Where the panel is, and where the steps run."""

    @property
    def panel(self) -> xr.DataArray: ...

    def on_nodes(
        self, step: Function, parts: Sequence[Part], *per_part: Sequence[object]
    ) -> Sequence[object]:
        """`step(block, *args)` for each part. The results stay where they are, for `at_centre`."""

    def at_centre(self, function: Callable[..., T], *args: object) -> T:
        """The value of `function(*args)`."""

    def by_row(self, function: Function, side: int) -> np.ndarray:
        """`function(values)`, for one that gives each row (of the flipped panel, for side 1) a few numbers."""

    def factors(self, step: Function, parts: Sequence[Part], row: np.ndarray, col: np.ndarray) -> Any:
        """`R' Y[t] C`, of which `step` gives a part's term."""

    def check_scores(self, parts: Sequence[Part], ranks: Sequence[int]) -> None:
        """Refuse standard errors whose scores the centre could not hold."""


@dataclass(frozen=True)
class InProcess:
    """The `Runner` of a panel in memory: one node after another."""

    panel: xr.DataArray

    def on_nodes(self, step: Callable[..., T], parts: Sequence[Part], *per_part: Sequence[object]) -> list[T]:
        values = self.panel.values
        return [
            step(HeldNodeData(part.of(values)), *args) for part, *args in zip(parts, *per_part, strict=True)
        ]

    def at_centre(self, function: Callable[..., T], *args: object) -> T:
        return function(*args)

    def by_row(self, function: Function, side: int) -> np.ndarray:
        return function(flip(self.panel.values) if side else self.panel.values)

    def factors(self, step: Function, parts: Sequence[Part], row: np.ndarray, col: np.ndarray) -> Any:
        return sum(self.on_nodes(step, parts, [(row, col[part.members]) for part in parts]))

    def check_scores(self, parts: Sequence[Part], ranks: Sequence[int]) -> None:
        """They are no larger than the panel, which is here already."""
