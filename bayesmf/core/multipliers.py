"""What the parameters of a scale term do: they multiply the size of innovations."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

# Without a floor, a series that copies others has an unbounded likelihood. Typical changes are 1.
NOISE_FLOOR = 1e-4

# By name: the dimensions after that of the draws, and the values.
Variables = dict[str, tuple[tuple[Hashable, ...], np.ndarray]]


@dataclass(frozen=True)
class Scale:
    """The values of one scale term, in one state of a chain or, with a leading axis, in many draws.

    Each default changes nothing, so a term defines only the members that concern it.
    """

    # The fields that are kept with the draws and have an entry for each period, along their first own axis.
    paths: ClassVar[tuple[str, ...]] = ()
    noise_floor: ClassVar[float] = NOISE_FLOOR
    # Whether it has unknowns in each period. Without any, the model is Gaussian given its parameters.
    has_states: ClassVar[bool] = True
    # Whether it is learnt from the other terms' draws, and has no bearing on them.
    second_stage: ClassVar[bool] = False

    @property
    def cell_weights(self) -> Any:
        """Multipliers (time, series) of the precision of the noise's innovations."""
        return None

    @property
    def log_period_scale(self) -> Any:
        """The log of a multiplier (time,) of every innovation's standard deviation, the blocks' included."""
        return None

    @property
    def degrees_of_freedom(self) -> Any:
        """Of the Student t law that the noise's innovations have once the cell weights are integrated out."""
        return None

    @property
    def pooled(self) -> dict[str, Any]:
        """Tables (quantity, row, col) under a pooled prior, by the name of their pool."""
        return {}

    def kept(self) -> Self:
        """Without what is too large to keep for every draw."""
        return self

    def resumed(self, cells: tuple[int, int], covariates: dict[str, Any]) -> Self:
        """One draw with what `kept` left out, at a neutral value if it is unknown. ``cells`` is (time, series)."""
        return self

    def series_scale(self, covariates: dict[str, Any], periods: Any, series: Any) -> Any:
        """Multipliers (time, draw) of the standard deviation of one series' noise innovations, or of a slice's."""
        return None

    def extended(self, horizon: int, normal: Callable[..., np.ndarray]) -> Self:
        """Draws carried ``horizon`` periods on. ``normal(*shape)`` gives standard normals, or zeros for means."""
        return self

    def cut(self, periods: slice) -> Self:
        """Draws in these periods only."""
        return replace(self, **{name: getattr(self, name)[:, periods] for name in self.paths})

    def followed_by(self, later: Self) -> Self:
        """Draws with the periods of ``later`` after their own."""
        return replace(
            self, **{name: np.hstack([getattr(self, name), getattr(later, name)]) for name in self.paths}
        )

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        """Draws as the user sees them. ``dims`` are the panel's."""
        return {}

    def summary_lines(self) -> dict[str, np.ndarray]:
        """A number for each draw, by its title in the summary."""
        return {}

    def variance_ratio(self, covariates: dict[str, Any], observed: np.ndarray) -> Any:
        """For each draw, the mean over its periods of what the term multiplies the noise's variance by."""
        return 1.0
