"""What each draw expects of the next periods, after the transform. The chains must agree on these above all."""

from functools import singledispatch

import numpy as np
import xarray as xr

from bayesmf.core.problem import Problem
from bayesmf.data.lengthening import lengthen
from bayesmf.results.record import Record
from bayesmf.results.simulator import Simulator
from bayesmf.runtime.threads import in_threads
from bayesmf.terms.exog import Exog

HORIZON = 4


@singledispatch
def means(record: Record) -> xr.DataArray:
    """Each draw's expected path, with ``exog`` at its mean."""
    anchor, periods = record.anchor, len(record.y)
    simulator = Simulator(record.draws, slice(None), _lengthened(record, HORIZON), periods, None)
    values = np.zeros((*record.y.shape[1:], HORIZON, len(record.draws.path)))

    def fill(series: np.ndarray) -> None:
        values[tuple(series)] = simulator.missing_cells(*series)

    in_threads(fill, np.argwhere(np.isnan(anchor.scaling.constants)))
    values = values.transpose(3, 2, 0, 1)
    values += anchor.regressors.known(periods + np.arange(HORIZON))
    values *= anchor.scaling.scale
    values += anchor.scaling.centre
    return labelled(values, record)


@singledispatch
def sds(record: Record) -> xr.DataArray:
    """Each draw's size of the next period's surprise, the blocks' part included."""
    scaling, periods = record.anchor.scaling, len(record.y)
    simulator = Simulator(record.draws, slice(None), _lengthened(record, 1), periods, None)
    values = np.zeros((len(record.draws.path), 1, *scaling.scale.shape))
    for row, col in np.argwhere(np.isnan(scaling.constants)):
        values[:, 0, row, col] = simulator.surprise_sd(row, col, periods)
    values *= scaling.scale
    return labelled(values, record)


def _lengthened(record: Record, horizon: int) -> Problem:
    return record.lengthened_problem(horizon, np.tile(Exog.of(record.anchor.regressors).centre, (horizon, 1)))


def labelled(values: np.ndarray, record: Record) -> xr.DataArray:
    future, chains = lengthen(record.y, values.shape[1])[len(record.y) :], record.posterior.chains
    coords = {"chain": np.arange(chains), "draw": np.arange(len(values) // chains), **future.coords}
    return xr.DataArray(values.reshape(chains, -1, *future.shape), coords, ("chain", "draw", *future.dims))
