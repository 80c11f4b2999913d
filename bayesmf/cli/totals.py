"""The totals and growth rates that the options ask for."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data.lengthening import lengthen
from bayesmf.results import Prediction
from bayesmf.results.totals import Groups, axis_of


def sides(options: dict[str, Any], y: xr.DataArray) -> dict[Hashable, dict[str, str] | None]:
    """As `backtest` takes its totals: the groups of a dimension, or None to sum all of it."""
    chosen: dict[Hashable, dict[str, str] | None] = {
        y.dims[axis_of(dim, y, "--totals")]: None for dim in options.get("totals", ())
    }
    if "group" in options:
        if y.dims[1] in chosen:
            raise ValueError("--group and --totals both apply to the rows. Keep one of the two.")
        chosen[y.dims[1]] = options["group"]
        Groups.of(y, 1, options["group"], "--group")  # so that an error names the option
    return chosen


def combined(forecast: Prediction, options: dict[str, Any], y: xr.DataArray) -> Prediction:
    for dim, groups in sides(options, y).items():
        forecast = forecast.sum(dim) if groups is None else forecast.groupby({dim: groups}).sum()
    return _over_time(forecast, options)


def _over_time(forecast: Prediction, options: dict[str, Any]) -> Prediction:
    if "resample" in options:
        forecast = forecast.resample(options["resample"]).sum()
    return forecast.pct_change(options["pct_change"]) if "pct_change" in options else forecast


def check(options: dict[str, Any], y: xr.DataArray, horizon: int) -> None:
    """Refuse bad options before the fit, from the labels alone: those over time are tried on one known series."""
    sides(options, y)
    panel = lengthen(y[:, :1, :1].copy(data=np.ones((len(y), 1, 1))), horizon).fillna(1.0)
    unused: Any = None
    _over_time(Prediction("forecast", panel[len(y) :], 1, unused, panel[: len(y)]), options)
