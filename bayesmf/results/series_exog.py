"""The draws of the coefficients of regressors that differ by series, and their part of the signal."""

import numpy as np
import xarray as xr

from bayesmf.results.prediction import SeriesSampler
from bayesmf.results.record import InnovationsRecord, Record


def coefficients(record: Record) -> np.ndarray:
    """(draw, regressor, row, col), in the prior's units. With factors in the levels they are fixed."""
    own = record.anchor.series_exog
    assert own is not None
    if isinstance(record, InnovationsRecord):
        return record.plan.split_effects(record.draws.effects)[0].reshape(-1, *own.estimates.shape)
    return np.broadcast_to(own.estimates, (record.count, *own.estimates.shape))


def exog_sampler(record: Record, which: np.ndarray | slice) -> SeriesSampler | None:
    """In scaled units."""
    if (own := record.anchor.series_exog) is None:
        return None
    traces = own.traces(record.exog.to_numpy(), record.y.get_index(record.y.dims[0]))
    drawn = coefficients(record)[which] * own.unit / record.anchor.scaling.scale
    return lambda row, col: (drawn[..., row, col] @ traces[own.places[:, row, col]]).T


def with_series_exog(posterior: xr.Dataset, record: Record) -> xr.Dataset:
    """With them in the variable ``exog``, after the shared regressors. A row has no effect of another's holidays."""
    if (own := record.anchor.series_exog) is None:
        return posterior
    values = (
        coefficients(record) * own.unit / own.spreads[:, None, None] * (own.places < len(own.centres) - 1)
    )
    dims = "chain", "draw", "regressor", *record.y.dims[1:]
    coords = {dim: list(own.names) if dim == "regressor" else posterior[dim] for dim in dims}
    new = xr.DataArray(values.reshape(record.posterior.chains, -1, *values.shape[1:]), coords, dims)
    exog = xr.concat([posterior["exog"], new], "regressor") if "exog" in posterior else new
    return posterior.drop_dims("regressor", errors="ignore").assign(exog=exog)
