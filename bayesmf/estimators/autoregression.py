"""The matrix autoregression of Chen, Xiao and Yang: `X[t] = Σ A[l] X[t-l] B[l]' + U[t]`."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.types import PanelLike
from bayesmf.estimators.checks import check_between, check_flag
from bayesmf.estimators.gaps import checked_panel, fill_gaps, has_gaps
from bayesmf.estimators.labels import label_future
from bayesmf.estimators.moments import equilibrated_cholesky, flip, row_moment

Coefficients = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class MatrixAutoregression:
    """What `bayesmf.estimators.mar` returns, a fit of ``X[t] = Σ A[l] X[t-l] B[l]' + U[t]``.

    The covariance of ``vec(U[t])`` is ``col_cov ⊗ row_cov``. Only the products of a row matrix and a column matrix
    are identified, so one of each pair is normalised. Below, the panel has p1 rows and p2 columns.

    Attributes
    ----------
    method
        The method of estimation.
    row_transition
        A, an array of shape (lags, p1, p1). Each matrix has a Frobenius norm of 1 and a trace of at least 0.
    col_transition
        B, an array of shape (lags, p2, p2).
    row_cov
        The row covariance of the innovations, an array of shape (p1, p1).
    col_cov
        Their column covariance, an array of shape (p2, p2) whose diagonal averages 1.
    converged
        Whether the iterations met the tolerance.
    panel
        The data, with the missing cells filled.
    mean
        With ``centre=True`` an array of each series' mean, which X is measured from, and otherwise 0.
    """

    method: str
    row_transition: np.ndarray
    col_transition: np.ndarray
    row_cov: np.ndarray = field(repr=False)
    col_cov: np.ndarray = field(repr=False)
    converged: bool
    panel: xr.DataArray = field(repr=False)
    mean: np.ndarray | float = field(default=0.0, repr=False)

    def forecast(self, horizon: int) -> xr.DataArray:
        """Return a panel of point forecasts.

        Parameters
        ----------
        horizon
            How many periods to forecast.
        """
        horizon = check_count("horizon", horizon, 1)
        recent = self.panel.values[-len(self.row_transition) :] - self.mean
        path = np.concatenate([recent, np.full((horizon, *recent.shape[1:]), np.nan)])
        path = _predict_gaps(path, np.isnan(path), (self.row_transition, self.col_transition))
        return label_future(path[-horizon:] + self.mean, self.panel)


def mar(
    x: PanelLike,
    lags: int = 1,
    method: str = "mle",
    *,
    centre: bool = False,
    tolerance: float = 1e-7,
    max_iterations: int = 500,
) -> MatrixAutoregression:
    """Fit the matrix autoregression ``X[t] = Σ A[l] X[t-l] B[l]' + U[t]`` of Chen, Xiao and Yang.

    The result is a `bayesmf.estimators.MatrixAutoregression`.

    Parameters
    ----------
    x
        The panel, in any form that `bayesmf.as_panel` takes. A missing cell takes the model's one-step prediction.
    lags
        The order of the autoregression.
    method
        ``"mle"`` is Gaussian maximum likelihood with a row and a column covariance, and ``"least_squares"`` ignores
        those covariances. ``"projection"`` takes the Kronecker product nearest to an unrestricted VAR, and so needs
        more periods than series.
    centre
        Whether to model the deviations from each series' mean. Otherwise the model has no intercept.
    tolerance
        The iterations stop when the coefficients change by less than this share of their size.
    max_iterations
        After this many iterations they stop anyway, with a warning.

    Examples
    --------
    >>> x = bmf.simulate((200, 3, 2), factors=(3, 2), trends=None, noise=0.1).y
    >>> fit = bmf.estimators.mar(x)
    >>> fit.row_transition.shape, fit.forecast(4).shape
    ((1, 3, 3), (4, 3, 2))
    """
    check_choice("method", method, ("projection", "least_squares", "mle"))
    check_flag("centre", centre)
    check_between("tolerance", tolerance, 0, 1)
    check_count("max_iterations", max_iterations, 1)
    panel = checked_panel(x)
    values = panel.values
    periods, rows, cols = values.shape
    per_lag = rows * cols if method == "projection" else -(-max(rows, cols) // min(rows, cols))
    why = f" ({method!r} needs more than {per_lag + 1} periods for each lag, and there are {periods})"
    lags = check_count("lags", lags, 1, (periods - 1) // (per_lag + 1), why)

    missing = np.isnan(values) if has_gaps(values) else None
    values = fill_gaps(values, (0, 0))
    mean = values.mean(axis=0) if centre else 0.0
    if centre:
        values = values - mean
    row, col = (np.tile(np.eye(size), (lags, 1, 1)) for size in (rows, cols))
    row_cov, col_cov = np.eye(rows), np.eye(cols)
    converged, sides = False, None
    for _ in range(max_iterations):
        previous = row, col
        if method == "projection":
            row, col = _nearest_kronecker(values, lags)
        else:
            sides = sides or (_lagged(values, lags), _lagged(flip(values), lags))
            row, row_cov = _regress(sides[0], col, col_cov if method == "mle" else None)
            col, col_cov = _regress(sides[1], row, row_cov if method == "mle" else None)
        row, col = _normalise(row, col)
        change = max(_relative_change(row, previous[0]), _relative_change(col, previous[1]))
        converged = change < tolerance or (method == "projection" and missing is None)
        if converged:
            break
        if missing is not None:
            values, sides = _predict_gaps(values, missing, (row, col)), None
    if not converged:
        message = f"mar stopped after max_iterations={max_iterations} with a relative change of {change:.1e}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    if method != "mle":
        residuals = values[lags:] - sum(
            row[lag] @ values[lags - lag - 1 : -lag - 1] @ col[lag].T for lag in range(lags)
        )
        col_cov = row_moment(flip(residuals))
        row_cov = row_moment(residuals) / (np.trace(col_cov) or 1)
    level = np.diag(col_cov).mean() or 1
    filled = panel.copy(deep=False, data=values + mean if centre else values)
    return MatrixAutoregression(method, row, col, row_cov * level, col_cov / level, converged, filled, mean)


def _lagged(values: np.ndarray, lags: int) -> np.ndarray:
    """(lag 0..lags, row, time, col): in this order both products of `_regress` need no copy."""
    by_row = values.swapaxes(0, 1)
    stacked = np.empty((lags + 1, values.shape[1], len(values) - lags, values.shape[2]))
    for lag in range(lags + 1):
        stacked[lag] = by_row[:, lags - lag : len(values) - lag]
    return stacked


def _regress(
    lagged: np.ndarray, other: np.ndarray, other_cov: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """One side's coefficients and covariance given the other's: generalised least squares."""
    lags, (_, rows, _, cols) = len(other), lagged.shape
    response = lagged[0].reshape(-1, cols)
    if other_cov is not None:
        whitener = np.linalg.inv(equilibrated_cholesky(other_cov))
        response, other = response @ whitener.T, whitener @ other
    response = response.reshape(rows, -1)
    design = (lagged[1:].reshape(lags, -1, cols) @ flip(other)).reshape(lags * rows, -1)
    cross = design @ response.T
    root = equilibrated_cholesky(design @ design.T)
    solution = linalg.cho_solve((root, True), cross, check_finite=False).T
    coefficients = solution.reshape(rows, lags, rows).swapaxes(0, 1)
    if other_cov is None:
        return coefficients, np.eye(rows)
    total = response @ response.T
    covariance = total - solution @ cross
    # The subtraction can leave rounding error of either sign where a series is predicted exactly.
    covariance = (covariance + covariance.T) / 2 + np.diag(1e-13 * np.diag(total))
    return coefficients, covariance / response.shape[1]


def _nearest_kronecker(values: np.ndarray, lags: int) -> Coefficients:
    periods, rows, cols = values.shape
    flat = values.reshape(periods, -1)
    design = np.hstack([flat[lags - lag : -lag] for lag in range(1, lags + 1)])
    unrestricted = linalg.cho_solve((equilibrated_cholesky(design.T @ design), True), design.T @ flat[lags:])
    # Rearranged like this, a Kronecker product has rank one.
    blocks = unrestricted.reshape(lags, rows, cols, rows, cols).transpose(0, 3, 1, 4, 2)
    left, sizes, right = np.linalg.svd(blocks.reshape(lags, rows**2, cols**2), full_matrices=False)
    return left[:, :, 0].reshape(lags, rows, rows), (sizes[:, :1] * right[:, 0]).reshape(lags, cols, cols)


def _normalise(row: np.ndarray, col: np.ndarray) -> Coefficients:
    size = np.linalg.norm(row, axis=(1, 2)) * np.where(np.trace(row, axis1=1, axis2=2) < 0, -1, 1)
    size = np.where(size == 0, 1, size)[:, None, None]
    return row / size, col * size


def _relative_change(new: np.ndarray, old: np.ndarray) -> float:
    return float(np.linalg.norm(new - old) / (np.linalg.norm(new) or 1))


def _predict_gaps(values: np.ndarray, missing: np.ndarray, coefficients: Coefficients) -> np.ndarray:
    row, col = coefficients
    lags, values = len(row), values.copy()
    for t in lags + np.flatnonzero(missing[lags:].any(axis=(1, 2))):
        prediction = (row @ values[t - lags : t][::-1] @ flip(col)).sum(axis=0)
        np.copyto(values[t], prediction, where=missing[t])
    return values
