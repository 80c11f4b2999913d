"""An autoregression for each series by itself: the benchmark of Gao and Tsay's §4.2."""

import numpy as np
import xarray as xr

from bayesmf.data.arguments import check_count
from bayesmf.data.types import PanelLike
from bayesmf.estimators.gaps import checked_panel, fill_gaps
from bayesmf.estimators.labels import label_future

# A direction of the lags this small beside the largest is rounding error, as in a straight line.
_CUTOFF = 1e-10


def scalar_forecast(y: PanelLike, horizon: int, lags: int = 1) -> xr.DataArray:
    """Forecast each series by its own autoregression, as a benchmark for other forecasts.

    Each autoregression has an intercept, and is fitted by least squares to the runs of ``lags + 1`` observed periods.
    A series with too few such runs is forecast by its mean. The result is a panel of point forecasts.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. A missing cell takes its one-step prediction.
    horizon
        How many periods to forecast.
    lags
        The order of the autoregressions.

    Examples
    --------
    >>> y = np.array([16.0, 8.0, 4.0, 2.0]).reshape(4, 1, 1)
    >>> bmf.estimators.scalar_forecast(y, 2).values.ravel().round(2).tolist()
    [1.0, 0.5]
    """
    panel = checked_panel(y)
    return label_future(autoregressive_path(panel.values, check_count("horizon", horizon, 1), lags), panel)


def autoregressive_path(values: np.ndarray, horizon: int, lags: int) -> np.ndarray:
    periods = len(values)
    lags = check_count("lags", lags, 1, (periods - 1) // 2, f" (there are {periods} periods)")
    means = fill_gaps(values, (0, 0)).mean(axis=0)
    series = (values - means).reshape(periods, -1)
    # (series, run, place in the run): the last place is the response.
    runs = np.lib.stride_tricks.sliding_window_view(series.T, lags + 1, axis=1)
    used = ~np.isnan(runs).any(axis=2, keepdims=True)
    used &= used.sum(axis=1, keepdims=True) > lags
    centres = np.where(used, runs, 0).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    runs = np.where(used, runs - centres[:, None], 0)
    slopes = (np.linalg.pinv(runs[..., :-1], _CUTOFF) @ runs[..., -1:])[..., 0].T
    intercepts = centres[:, -1] - np.sum(slopes * centres[:, :-1].T, axis=0)

    path = np.concatenate([series, np.full((horizon, series.shape[1]), np.nan)])
    path[:lags] = np.nan_to_num(path[:lags])
    unknown = np.isnan(path)
    # Before its first observation a series stays at its mean: an explosive fit would run away from there.
    waiting = np.logical_and.accumulate(np.isnan(series))
    path[:periods][waiting], unknown[:periods][waiting] = 0, False
    for t in np.flatnonzero(unknown.any(axis=1)):
        np.copyto(path[t], intercepts + np.sum(slopes * path[t - lags : t], axis=0), where=unknown[t])
    return means + path[periods:].reshape(horizon, *means.shape)
