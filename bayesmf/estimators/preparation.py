"""Centring and scaling a panel before an estimator sees it."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmf.data import separable_scale
from bayesmf.estimators.checks import Pair, check_flag
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.moments import Bases


class Prepared(NamedTuple):
    """A panel as `mean + row_scale · values · col_scale`.

    `mean` and `scales` are None unless they were asked for.
    """

    panel: xr.DataArray
    values: Any  # an array, or None for a panel that lies on a cluster
    mean: np.ndarray | None = None
    scales: Bases | None = None

    @property
    def units(self) -> np.ndarray | float:
        return 1.0 if self.scales is None else np.outer(*self.scales)

    def with_gaps(self) -> np.ndarray:
        return np.where(np.isnan(self.panel.values), np.nan, self.values)


def standardise(panel: xr.DataArray, ranks: Pair | None, centre: bool, scale: bool) -> Prepared:
    """As `prepare`, with the gaps left open. Without ranks, the means are those of the observed cells."""
    if centre is False and scale is False:
        return Prepared(panel, panel.values)
    data = prepare(panel, ranks if ranks and centre else (0, 0), centre, scale)
    return data._replace(values=data.with_gaps())


def prepare(panel: xr.DataArray, ranks: Pair, centre: bool, scale: bool) -> Prepared:
    """Scale, fill the gaps from a fit of these ranks, and centre.

    One scale for each row and one for each column keep `R F[t] C'` in that form, as one for each series
    would not. The means come after the filling, so that a series that starts late has the same origin as the rest.
    """
    check_flag("centre", centre)
    check_flag("scale", scale)
    scales = separable_scale(panel.values) if scale else None
    units: np.ndarray | float = 1.0 if scales is None else np.outer(*scales)
    values = fill_gaps(panel.values / units if scale else panel.values, ranks)
    if not centre:
        return Prepared(panel, values, None, scales)
    mean = values.mean(axis=0)
    return Prepared(panel, values - mean, mean * units, scales)
