"""The paths of the factors, carried into the future by each draw's dynamics."""

import numpy as np
import xarray as xr

from bayesmf.data.arguments import check_choice
from bayesmf.data.lengthening import lengthen
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.system import extend
from bayesmf.results import variables
from bayesmf.results.innovations.variables import factor_variables, usual_step
from bayesmf.results.record import InnovationsRecord, Record


def factor_paths(record: Record, horizon: int, block: str, rotation: str | None) -> xr.DataArray:
    check_choice("rotation", rotation, (None, "varimax"))
    block, rotate = variables.checked_block(record, block), rotation is not None
    rng, time = np.random.default_rng([record.settings.seed, len(record.y)]), record.y.dims[0]
    if isinstance(record, InnovationsRecord):
        paths = _in_innovations(record, len(record.y) + horizon, block, rotate, rng)
    else:
        longer = record.with_draws(extend(record.draws, horizon, rng))
        paths = variables.loading_variables(longer, block, rotate)["path"][1].copy()  # not the fit's own
    paths = paths.reshape(record.posterior.chains, -1, *paths.shape[1:])
    dims = "chain", "draw", time, f"{block}_row", f"{block}_col"
    coords = {dim: np.arange(size) for dim, size in zip(dims, paths.shape, strict=True)}
    return xr.DataArray(
        paths, coords | {time: lengthen(record.y[:, :1, :1], horizon).get_index(time)}, dims, block
    )


def _in_innovations(
    record: InnovationsRecord, periods: int, block: str, rotate: bool, rng: np.random.Generator
) -> np.ndarray:
    """(draw, time, row rank, column rank). The draws end with the last period that has data."""
    draws, ahead = record.draws, periods - record.plan.periods
    common, size = draws.innovations(record.plan.ranks).common, draws.path.shape[1]
    start = np.hstack([draws.path[..., -1], draws.last_mean])[..., None]
    future = common.path(rng.standard_normal((record.count, 2 * size, ahead)), start)[:, :size]
    longer = draws._replace(path=np.concatenate([draws.path, future], 2))
    paths = factor_variables(record, longer, "factors", rotate)["path"][1][:, :periods]
    if block == "factors":
        return paths
    shape = 0.5 / draws.scales.inverse_df[:, None]
    precisions = np.maximum(rng.gamma(shape, 1 / shape, (record.count, ahead)), LEAST_PRECISION)
    steps = usual_step(record, draws._replace(precisions=np.hstack([draws.precisions, precisions])))
    paths[:, 1:] *= steps[..., None, None]
    return paths.cumsum(1)
