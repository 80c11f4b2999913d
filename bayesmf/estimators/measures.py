"""Measures of fit and of forecast accuracy."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from bayesmf.data import as_panel
from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.labels import find_labels
from bayesmf.estimators.estimate import Estimate
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.moments import compress, expand
from bayesmf.estimators.regression import regress_periods


class DieboldMariano(NamedTuple):
    """The statistic is negative where the first forecast has the smaller loss."""

    statistic: float
    p_value: float


def diebold_mariano(
    loss_a: Any, loss_b: Any, horizon: int = 1, alternative: str = "two-sided"
) -> DieboldMariano:
    """Test that two forecasts, made `horizon` periods ahead from successive origins, have equal mean loss.

    Uses the small-sample correction of Harvey, Leybourne and Newbold. The alternative "less" is that the
    first forecast is better, and "greater" that it is worse. Origins with a missing loss are left out.
    """
    check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    loss_a, loss_b = np.asarray(loss_a, dtype=float), np.asarray(loss_b, dtype=float)
    if loss_a.ndim != 1 or loss_a.shape != loss_b.shape or np.isinf([loss_a, loss_b]).any():
        raise ValueError(
            f"loss_a and loss_b must be finite vectors of one length; got {loss_a.shape} and {loss_b.shape}."
        )
    difference = loss_a - loss_b
    n = int(np.sum(~np.isnan(difference)))
    if n < 2:
        raise ValueError(f"loss_a and loss_b must share at least 2 origins; got {n}.")
    horizon = check_count("horizon", horizon, 1, n - 1, f" (there are {n} losses)")
    mean = np.nanmean(difference)
    centred = np.nan_to_num(difference - mean)
    covariances = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(horizon)]) / n
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:  # Bartlett's weights cannot give a negative sum
        variance = 2 * covariances @ (1 - np.arange(horizon) / horizon) - covariances[0]
    if variance > 0:
        statistic = mean * np.sqrt((n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / variance)
    else:
        statistic = np.copysign(np.inf, mean) if mean else 0.0
    below, above = scipy.stats.t.cdf(statistic, n - 1), scipy.stats.t.sf(statistic, n - 1)
    p_value = {"less": below, "greater": above, "two-sided": 2 * min(below, above)}[alternative]
    return DieboldMariano(float(statistic), float(p_value))


def out_of_sample_r2(estimate: Estimate, y: Any) -> float:
    """The share of the variance of new periods `y` that the estimate's loadings can reproduce.

    This is (5.7) of Jiang, Li and Gao. Factors are fitted to, and errors summed over, the observed cells.
    """
    row, col = estimate.row_loadings, estimate.col_loadings
    panel = as_panel(y)
    values = _aligned("y", panel, isinstance(y, xr.DataArray), {1: row[row.dims[0]], 2: col[col.dims[0]]})
    seen = ~np.isnan(values)
    bases = row.values / np.sqrt(len(row)), col.values / np.sqrt(len(col))
    factors = (
        compress(values, bases) if seen.all() else regress_periods(np.nan_to_num(values), 1.0 * seen, bases)
    )
    total = np.nansum((values - fill_gaps(values, (0, 0)).mean(axis=0)) ** 2)
    if total == 0:
        raise ValueError("y must vary over time, so it needs at least 2 periods.")
    return float(1 - np.nansum((values - expand(factors, bases)) ** 2) / total)


def forecast_error(forecast: Any, actual: Any, norm: str = "frobenius") -> float:
    """The mean over periods of the error matrix's "frobenius" or "spectral" norm, over `sqrt(p1·p2)`.

    These are (4.4) and (4.5) of Gao and Tsay. Missing cells count neither in the norm nor in the divisor.
    """
    check_choice("norm", norm, ("frobenius", "spectral"))
    predicted = as_panel(forecast)
    labelled = isinstance(forecast, xr.DataArray) and isinstance(actual, xr.DataArray)
    axes = {axis: predicted[dim] for axis, dim in enumerate(predicted.dims)}
    errors = predicted.values - _aligned("actual", as_panel(actual), labelled, axes)
    counts = np.sum(~np.isnan(errors), axis=(1, 2))
    if not counts.any():
        raise ValueError("forecast and actual must have at least one observed cell in common.")
    sizes = np.linalg.norm(
        np.nan_to_num(errors[counts > 0]), "fro" if norm == "frobenius" else 2, axis=(1, 2)
    )
    return float(np.mean(sizes / np.sqrt(counts[counts > 0])))


def _aligned(name: str, panel: xr.DataArray, by_label: bool, axes: dict[int, xr.DataArray]) -> np.ndarray:
    """The panel's values at the given labels of some axes; a plain array must already have their lengths."""
    values = panel.values
    for axis, labels in axes.items():
        wanted = labels.to_index()
        if by_label:
            positions = find_labels(
                panel.indexes[panel.dims[axis]],
                wanted,
                partial(_lacks, name, labels.name),
            )
            values = values.take(positions, axis)
        elif values.shape[axis] != len(wanted):
            raise ValueError(
                f"{name} must have length {len(wanted)} along {labels.name}; got {values.shape[axis]}."
            )
    return values


def _lacks(name: str, dim: Hashable, absent: list[Any]) -> str:
    return f"{name} lacks the {dim} {absent[0]!r}."
