"""Measures of fit and of forecast accuracy."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy
import xarray as xr

from bayesmf.data import as_panel
from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.labels import find_labels
from bayesmf.data.types import PanelLike
from bayesmf.estimators.estimate import Estimate, scales_of
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.moments import Bases, compress, expand
from bayesmf.estimators.regression import factor_grams
from bayesmf.estimators.trends import TrendEstimate

# A direction that a period shows this faintly, beside its clearest, is not seen in it.
_GRAM_CUTOFF = 1e-10


class DieboldMariano(NamedTuple):
    """The statistic is negative where the first forecast has the smaller loss."""

    statistic: float
    p_value: float


def diebold_mariano(
    loss_a: npt.ArrayLike, loss_b: npt.ArrayLike, horizon: int = 1, alternative: str = "two-sided"
) -> DieboldMariano:
    """Test whether two forecasts have the same mean loss (Diebold and Mariano).

    The test has the small-sample correction of Harvey, Leybourne and Newbold. The result is a named tuple
    ``(statistic, p_value)``, and the statistic is negative if the first forecast has the smaller loss.

    Parameters
    ----------
    loss_a, loss_b
        The losses of the two forecasts, such as squared errors, at the same successive origins. An origin at which
        either is NaN is left out.
    horizon
        How many periods ahead the forecasts were made. The test allows for autocorrelation up to one lag fewer.
    alternative
        ``"two-sided"``; or ``"less"``, that the first forecast is better; or ``"greater"``, that it is worse.

    Examples
    --------
    >>> test = bmf.estimators.diebold_mariano([1, 2, 1, 3, 2, 1], [2, 2, 3, 4, 4, 1])
    >>> round(test.statistic, 2), round(test.p_value, 2)
    (-2.74, 0.04)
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


def out_of_sample_r2(estimate: Estimate | TrendEstimate, y: PanelLike) -> float:
    """Return the share of the variance of new periods that an estimate's loadings can reproduce.

    This is (5.7) of Jiang, Li and Gao. The loadings stay fixed, and each period's factors are fitted to its observed
    cells, so it judges the loadings and not a forecast. The errors are measured in the units of ``y``.

    Parameters
    ----------
    estimate
        A `bayesmf.estimators.Estimate` or a `bayesmf.estimators.TrendEstimate`. Its means and scales apply to ``y``.
    y
        A panel of at least two new periods. The rows and columns of a DataArray are matched by label, and those of
        anything else by position.

    Examples
    --------
    >>> y = bmf.simulate((100, 8, 6), factors=(2, 1), trends=None, noise=0.3).y
    >>> estimate = bmf.estimators.projected(y[:80], (2, 1))
    >>> round(bmf.estimators.out_of_sample_r2(estimate, y[80:]), 2)
    0.76
    """
    if not isinstance(estimate, Estimate | TrendEstimate):
        raise TypeError(
            f"estimate must be the result of a factor estimator, such as alpha_pca, not {type(estimate).__name__}."
        )
    parts = [estimate] if isinstance(estimate, Estimate) else [estimate.trend, estimate.stationary]
    blocks = [part for part in parts if part is not None]
    first = blocks[0]
    row, col = first.row_loadings, first.col_loadings
    values = _aligned(
        "y", as_panel(y), isinstance(y, xr.DataArray), {1: row[row.dims[0]], 2: col[col.dims[0]]}
    )
    if first.mean is not None:
        values = values - first.mean.values
    row_scale, col_scale = scales_of(first)
    units = np.outer(row_scale, col_scale)
    loadings = [
        (block.row_loadings.values / row_scale[:, None], block.col_loadings.values / col_scale[:, None])
        for block in blocks
    ]
    return share_explained(values, units * reproduced(values / units, loadings))


def reproduced(values: np.ndarray, blocks: Sequence[Bases]) -> np.ndarray:
    """Each period's least-squares fit to its observed cells, by all the blocks' loadings at once."""
    bases = np.hstack([row for row, _ in blocks]), np.hstack([col for _, col in blocks])
    # Side by side, the blocks have a block-diagonal matrix of factors.
    free = scipy.linalg.block_diag(*(np.ones((row.shape[1], col.shape[1]), bool) for row, col in blocks))
    seen = ~np.isnan(values)
    grams = factor_grams(1.0 * (seen[:1] if seen.all() else seen), bases)[:, free.ravel()][:, :, free.ravel()]
    target = compress(np.nan_to_num(values), bases)
    factors = np.zeros(target.shape)
    factors[:, free] = (np.linalg.pinv(grams, _GRAM_CUTOFF, hermitian=True) @ target[:, free, None])[..., 0]
    return expand(factors, bases)


def share_explained(values: np.ndarray, fitted: np.ndarray) -> float:
    """R² about each series' mean, over the observed cells."""
    total = np.nansum((values - fill_gaps(values, (0, 0)).mean(axis=0)) ** 2)
    if total == 0:
        raise ValueError("y must vary over time, so it needs at least 2 periods.")
    return float(1 - np.nansum((values - fitted) ** 2) / total)


def forecast_error(forecast: PanelLike, actual: PanelLike, norm: str = "frobenius") -> float:
    """Return the mean size of a forecast's error matrices, as in (4.4) and (4.5) of Gao and Tsay.

    Each period's norm is divided by the square root of its number of cells. Missing cells count neither in the norm
    nor in that number.

    Parameters
    ----------
    forecast
        A panel of point forecasts.
    actual
        A panel of the outcomes. If both are DataArrays they are matched by label, and ``actual`` may hold more.
        Otherwise they must have the same shape.
    norm
        ``"frobenius"``, which gives each period's root mean squared error, or ``"spectral"``.

    Examples
    --------
    >>> bmf.estimators.forecast_error(np.zeros((3, 2, 2)), np.full((3, 2, 2), 0.5))
    0.5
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


def _lacks(name: str, dim: Hashable, absent: list[Hashable]) -> str:
    return f"{name} lacks the {dim} {absent[0]!r}."
