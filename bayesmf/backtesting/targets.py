"""What a backtest scores: the panel's own series, after the model's transform, or totals of them."""

from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmf.data.messages import show_some
from bayesmf.models.observations.measurement import Measurement
from bayesmf.results import Prediction
from bayesmf.results.totals import Groups, axis_of

Totals = Hashable | Sequence[Hashable] | Mapping[Any, Any]


class Targets(NamedTuple):
    panel: xr.DataArray  # on the scale of the scores
    spans: np.ndarray  # for each of its columns, the periods between values
    late: np.ndarray  # and the delay
    sides: list[Groups]
    measurement: Measurement

    def draws(self, prediction: Prediction) -> np.ndarray:
        draws = reduce(Prediction._grouped, self.sides, prediction.aggregated()).draws().to_numpy()
        return draws if self.sides else self.measurement.undivided().transformed(draws)


def targets_of(
    panel: xr.DataArray, measurement: Measurement, late: np.ndarray, totals: Totals | None, first: int
) -> Targets:
    """``first`` is the length of the shortest training panel."""
    spans, sides = measurement.spans, [] if totals is None else _sides(totals, panel)
    if not sides:
        return Targets(panel.copy(data=measurement.undivided().forward(panel)), spans, late, [], measurement)
    for side in sides:
        if side.axis == 2:
            for mixed in (own for own in side.members if np.ptp(spans[own])):
                raise ValueError(
                    f"totals would add the columns {show_some(panel.get_index(panel.dims[2])[mixed])}, which are "
                    "published for spans of different lengths. Put those in different groups."
                )
            # A total is known once its last part is.
            spans, late = (np.array([each[own].max() for own in side.members]) for each in (spans, late))
        panel = side.of_panel(panel)
    if panel[first - late.max() :].isnull().all():
        raise ValueError(
            "totals leaves nothing to score, as each total lacks some part in every period after the first origin. "
            "Leave out the series that have ended, or put them in a group of their own."
        )
    return Targets(panel, spans, late, sides, measurement)


def _sides(totals: Totals, panel: xr.DataArray) -> list[Groups]:
    if not isinstance(totals, Mapping):
        totals = dict.fromkeys(totals if isinstance(totals, list | tuple) else [totals])
    by_axis = {axis_of(dim, panel, "totals"): groups for dim, groups in totals.items()}
    return [
        Groups.total(panel, axis) if groups is None else Groups.of(panel, axis, groups, "totals")
        for axis, groups in by_axis.items()
    ]
