"""What the prior takes from the data.

Loadings are identified by linear constraints: ``U'R = p·I`` for fixed directions ``U`` with ``U'U = p·I``.
Likewise ``⟨A₀, A⟩ = k`` for a fixed ``A₀`` with ``‖A₀‖² = k`` pins the scale that A and B could trade.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayesmf.models.component import Regressors
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.observations.series_exog import SeriesExog
from bayesmf.runtime.batches import AnyArray


class Directions(NamedTuple):
    row: Float[AnyArray, "row rank"]
    col: Float[AnyArray, "col rank"]
    transition: Float[AnyArray, "lag rank rank"]


class Structures(NamedTuple):
    """Each field has an entry for each setting. Sizes are standard deviations, in multiples of the series' scale."""

    noise: np.ndarray
    level: np.ndarray  # of the steps of a random walk
    slope: np.ndarray  # of the innovations to a growth rate that fades
    slope_persistence: np.ndarray
    drift: np.ndarray  # of a growth rate that is constant
    cycle: np.ndarray  # of the innovations to a first-order autoregression
    cycle_persistence: np.ndarray
    slow_cycle: np.ndarray
    slow_cycle_persistence: np.ndarray
    season: np.ndarray
    season_change: np.ndarray  # in one whole season
    harmonic_decay: np.ndarray  # the size of harmonic j is proportional to j to minus this power
    exog: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Anchor:
    """What a fit's prior took from its data, found as ``fit.anchor``.

    It holds the series' means and scales, the recipes of the drift, the season and the regressors, and the
    directions that identify the loadings. Its contents are internal, and it has one use:
    ``fit.model.fit(y, anchor=fit.anchor)`` fits another panel under exactly the earlier fit's prior. That panel needs
    the same rows and columns, in the same order.
    """

    scaling: Scaling
    regressors: Regressors
    directions: dict[str, Directions]
    labels: tuple[pd.Index, pd.Index]  # of the rows and the columns
    structures: Structures | None = None  # with factors in the innovations
    series_exog: SeriesExog | None = None
    # (regressor, row, col), in scaled units: the prior means that short series take from the others.
    borrowed: np.ndarray | None = None

    def offsets(self, exog: np.ndarray, times: pd.Index, borrowed: bool = True) -> np.ndarray | None:
        """(time, row, col): what those two add on the transform's scale, for as many periods as ``exog`` has."""
        parts = [] if self.series_exog is None else [self.series_exog.effects(exog, times)]
        if borrowed and self.borrowed is not None:
            parts.append(
                np.tensordot(self.regressors.matrix(exog, times), self.borrowed * self.scaling.scale, 1)
            )
        return np.sum(parts, 0) if parts else None
