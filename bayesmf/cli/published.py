"""The nowcasts and forecasts of aggregated columns, as they will be published."""

import numpy as np
import pandas as pd

from bayesmf.fit import Fit
from bayesmf.models.observations.measurement import Measurement


def published_table(fit: Fit, horizon: int) -> pd.DataFrame | None:
    """A line for each span after a series' last value that begins within the horizon, if there is any such."""
    y = fit.y
    spans = Measurement.of(None, fit.model.aggregation, y).spans
    due = _due(~np.isnan(y.to_numpy()), spans, horizon)
    if not len(periods := np.flatnonzero(due.any(axis=(1, 2)))):
        return None
    first, length = min(periods[0], len(y) - 1), max(periods[-1] + 1, len(y))
    prediction = fit.impute(int(length) - len(y), start=y.get_index(y.dims[0])[first]).aggregated()
    columns = y.get_index(y.dims[2])[spans > 1]
    return prediction.sel({y.dims[2]: columns}).to_frame()[due[first:length, :, spans > 1].ravel()]


def _due(observed: np.ndarray, spans: np.ndarray, horizon: int) -> np.ndarray:
    """Over (time, row, col), where the next values will stand. The last span may end after the horizon."""
    end = len(observed) + horizon
    due = np.zeros((end + spans.max() - 1, *observed.shape[1:]), bool)
    for row, col in np.argwhere(observed.any(axis=0) & (spans > 1)):
        last, span = np.flatnonzero(observed[:, row, col])[-1], spans[col]
        due[last + span : end + span - 1 : span, row, col] = True
    return due
