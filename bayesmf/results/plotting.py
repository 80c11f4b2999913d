"""Gathering the labelled arrays that a fit's plots draw."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.labels import find_labels, series_selection
from bayesmf.data.messages import show, show_some
from bayesmf.data.types import Labels
from bayesmf.models.observations.transforms import Log
from bayesmf.plots import blocks, canvas, correlation, residuals, series, shares
from bayesmf.plots.canvas import AxesLike
from bayesmf.results import cells, variables
from bayesmf.results.correlation import mean_correlations
from bayesmf.results.decomposition import variance_decomposition
from bayesmf.results.record import Record
from bayesmf.results.residuals import residuals as residuals_of


def plot_loadings(
    record: Record,
    block: str,
    rotation: str | None,
    scaled: bool,
    levels: Sequence[float],
    ax: AxesLike | None,
) -> np.ndarray:
    draws, scaling = variables.loadings(record, block, rotation), record.anchor.scaling
    row, col, title = draws.row, draws.col, f"Loadings of the {block}"
    if scaled:
        row, col = row / scaling.row_scale[:, None], col / scaling.col_scale[:, None]
        title += ", in scaled units"
    return blocks.loadings(row, col, title, record.settings.method == "em", levels, ax)


def plot_correlation(record: Record, ax: AxesLike | None) -> np.ndarray:
    return correlation.correlation(mean_correlations(record), ax)


def plot_decomposition(
    record: Record, horizon: int, row: Labels, col: Labels, ax: AxesLike | None
) -> np.ndarray:
    chosen = _chosen(record.y, row, col)
    return shares.decomposition(variance_decomposition(record, horizon).isel(chosen), horizon, ax)


def plot_residuals(record: Record, row: Labels, col: Labels, ax: AxesLike | None) -> np.ndarray:
    chosen = _chosen(record.y, row, col)
    found = residuals_of(record).isel(chosen)
    (kinds,) = (own for own in found.coords.values() if own.ndim == 3)
    return residuals.diagnostics(found, (kinds != "innovation").to_numpy() & found.notnull().to_numpy(), ax)


def _chosen(y: xr.DataArray, row: Labels, col: Labels) -> dict[Hashable, np.ndarray]:
    """By dimension, the positions of the labels that are given."""

    def positions(dim: Hashable, labels: Any) -> np.ndarray:
        index, wanted = y.get_index(dim), list(labels) if pd.api.types.is_list_like(labels) else [labels]
        complaint = f"is not a label of {show(dim)}, which has {show_some(index)}."
        if not wanted:
            raise ValueError(f"[] {complaint}")
        return find_labels(index, wanted, lambda absent: f"{show(absent[0])} {complaint}")

    return {dim: positions(dim, own) for dim, own in series_selection(y, row, col).items() if own is not None}


def plot_components(
    record: Record, row: Hashable, col: Hashable, levels: Sequence[float], ax: AxesLike | None
) -> np.ndarray:
    ends, labels = list(canvas.probabilities(levels)), series_selection(record.y, row, col)
    data = cells.signal(record, None).sel(labels).history
    if data is None or data[0].size != 1:
        raise ValueError("plot_components draws one series. Give one label for row and one for col.")
    names = [None, *record.model.ranks, *(part.name for part in record.anchor.regressors.parts)]
    bands = {name or "signal": cells.signal(record, name).sel(labels).quantile(ends) for name in names}
    intercept = float(bands.pop("intercept")[len(ends) // 2, 0, 0, 0])
    transform = record.anchor.scaling.measurement.transforms[
        record.y.get_index(record.y.dims[2]).get_loc(data.get_index(data.dims[2])[0])
    ]
    if not isinstance(transform, Log):
        # The other parts are on the transform's scale, where they add up.
        bands["signal"] = bands["signal"].copy(data=transform.forward(bands["signal"].to_numpy()))
        data = data.copy(data=transform.forward(data.to_numpy()))
        intercept = float(transform.forward(np.array(intercept)))
    return series.components(bands, intercept, data, isinstance(transform, Log), ax)
