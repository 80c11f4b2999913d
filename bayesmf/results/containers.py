"""A fit in the installed ArviZ's own container: `InferenceData` before version 1, and a `DataTree` since."""

import warnings
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.lengthening import lengthen
from bayesmf.results import next_periods, variables
from bayesmf.results.record import Record
from bayesmf.results.series_exog import with_series_exog

_SUMMARISED = ("posterior", "prior", "predictions", "log_likelihood")


def to_inference_data(record: Record) -> Any:
    posterior = with_series_exog(variables.labelled_draws(record, record.posterior), record)
    for variable in posterior.data_vars.values():
        if any(np.may_share_memory(variable.data, leaf) for leaf in jax.tree.leaves(record.draws)):
            variable.data = variable.data.copy()  # editing it must not change the fit
    groups = {
        "posterior": posterior,
        "predictions": next_periods.means(record).to_dataset(name="forecast_mean"),
        "observed_data": xr.Dataset({"observed": lengthen(record.y, 0)}),
    }
    if stats := record.posterior.sample_stats:
        coords = {"chain": posterior["chain"], "draw": posterior["draw"]}
        groups["sample_stats"] = xr.Dataset(
            {k: (("chain", "draw"), v.copy()) for k, v in stats.items()}, coords
        )
    return inference_data(groups)


def inference_data(groups: dict[str, Any]) -> Any:
    groups = {name: _summarisable(own) if name in _SUMMARISED else own for name, own in groups.items()}
    # A DataTree reads a slash as a path.
    groups = {
        name: own.rename({dim: dim.replace("/", "_") for dim in own.dims if "/" in str(dim)})
        for name, own in groups.items()
    }
    if int(version("arviz").split(".")[0]) >= 1:
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        # Importing it announces version 1, which is no concern of a caller who did not ask for ArviZ.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz.InferenceData(**groups)


def first_days(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:  # before version 3, pandas converts to nanoseconds
        return pd.DatetimeIndex(periods.asfreq("s", "start").asi8.view("datetime64[s]"))


def _summarisable(dataset: xr.Dataset) -> xr.Dataset:
    """ArviZ 1 stacks all dimensions beside its own "variable", and cannot stack pandas' extension types."""
    for dim, index in dataset.indexes.items():
        if isinstance(index, pd.PeriodIndex):
            dataset = dataset.assign_coords({dim: first_days(index).to_numpy()})
        elif pd.api.types.is_extension_array_dtype(index.dtype):
            dataset = dataset.assign_coords({dim: index.to_numpy(dtype=object)})
    return dataset.rename({"variable": "variable_"}) if "variable" in dataset.dims else dataset
