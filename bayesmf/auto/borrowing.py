"""What a series with hardly any past borrows from the others in its column: their season and regressors' effects.

Its scale, its setting and its correlations are pooled by the model itself.
"""

import numpy as np
import pandas as pd

from bayesmf.models.component import Regressors
from bayesmf.models.components.season import whitened
from bayesmf.models.observations.scaling import CONSTANT_AFTER, Scaling, usual_changes
from bayesmf.models.specification import Specification, season_lengths
from bayesmf.statespace.linalg import by_series

# Series that stay so many standard deviations above zero are taken to move in proportion to their levels.
POSITIVE = 2.0


def borrowed_coefficients(
    model: Specification, scaling: Scaling, scaled: np.ndarray, regressors: Regressors, exog: pd.DataFrame
) -> np.ndarray | None:
    """(regressor, row, col), in the units of ``scaled``: the prior means, which are zero but for such series.

    A series lends once it has been seen for two seasons, and its need to borrow fades until then.
    """
    counts, kinds = np.isfinite(scaled).sum(0), np.isin(regressors.owners, ["season", "exog"])
    needed = np.maximum(
        2 * max(season_lengths(model.season), default=0) / scaling.measurement.spans, CONSTANT_AFTER
    )
    lends = counts >= needed
    need = (1 - counts / needed) * (~lends & lends.any(0) & np.isnan(scaling.constants))
    need *= (
        usual_changes(scaling, scaled) == 1
    )  # one whose level is unlike the others' is another kind of series
    if not kinds.any() or not need.any():
        return None
    columns = regressors.matrix(exog.to_numpy()[: len(scaled)], exog.index)[:, kinds]
    found = np.full((kinds.sum(), *lends.shape), np.nan)
    found[:, lends] = whitened(by_series(scaled)[:, lends.ravel()], columns).coefficients
    positive = (~lends | (scaling.centre > POSITIVE * scaling.spread * scaling.scale)).all(0) & (
        scaling.centre > 0
    )
    units = np.where(scaling.is_plain & positive.all(0), scaling.centre, scaling.unit) / scaling.scale
    means = np.zeros((len(kinds), *lends.shape))
    typical = np.nanmedian(np.where(lends.any(0), found / units, 0.0), 1, keepdims=True)
    means[kinds] = np.sqrt(need) * units * typical
    return means
