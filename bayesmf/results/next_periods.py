"""What each draw expects of the next periods, after the transform. The chains must agree on these above all."""

from collections.abc import Callable
from functools import singledispatch

import numpy as np
import xarray as xr

from bayesmf.data.lengthening import lengthen
from bayesmf.models.components.exog import Exog
from bayesmf.models.parameters import Window
from bayesmf.models.plan import Draws, effects_over
from bayesmf.models.problem import Problem
from bayesmf.models.system import extend, residual_of, system_of
from bayesmf.results.level_cells import expected_future
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.runtime.batches import in_batches, take
from bayesmf.statespace.system import System

HORIZON = 4

# For a batch of the chosen draws, and some series. Correlated series must all be asked for.
Systems = Callable[[slice, np.ndarray], System]


def means(record: Record) -> xr.DataArray:
    """Each draw's expected path, with ``exog`` at its mean."""
    scaling = record.anchor.scaling
    values = _expected(record).mT.reshape(-1, HORIZON, *scaling.scale.shape)
    values += record.anchor.regressors.known(len(record.y) + np.arange(HORIZON))
    shifts = record.expected_shifts(_usual_exog(record, HORIZON))[-HORIZON:]
    return labelled(values * scaling.scale + scaling.centre + shifts, record)


def sds(record: Record) -> xr.DataArray:
    """Each draw's size of the next period's innovation, the common part included."""
    systems, scaling = systems_ahead(record, 1, slice(None), False), record.anchor.scaling
    entries = scaling.scale.size * (record.model.noise_order + 4) ** 2
    variances = in_batches(
        record.count, entries, lambda which: systems(which, np.arange(scaling.scale.size)).first_variances()
    )
    return labelled(
        np.sqrt(variances).reshape(-1, 1, *scaling.scale.shape) * scaling.scale * np.isnan(scaling.constants),
        record,
    )


@singledispatch
def _expected(record: Record) -> np.ndarray:
    """(draw, series, period), in scaled units."""
    draws, moving = (
        extend(record.draws, HORIZON, None),
        np.flatnonzero(np.isnan(record.anchor.scaling.constants)),
    )
    return expected_future(draws, _lengthened(record, HORIZON), len(record.y), moving)


@_expected.register
def _(record: InnovationsRecord) -> np.ndarray:
    exog, plan = _usual_exog(record, HORIZON), record.plan
    system_of, effects = record.systems(exog, plan.periods), effects_over(record, exog)

    def batch(draws: Draws, first: int) -> np.ndarray:
        system = system_of(draws).scaled(draws.scales.mean_period_scale()[:, None, None])
        values = system.values(system.shocks(None), record.start(draws))[..., -HORIZON:]
        return values + effects.moves(draws.effects, len(plan.values), len(record.y))

    return record.in_batches(slice(None), 0, batch) * ~record.plan.absent[:, None]


@singledispatch
def systems_ahead(record: Record, horizon: int, which: np.ndarray | slice, with_residual: bool) -> Systems:
    """Of the next periods given all before them, under the volatility that is expected."""
    problem, periods = _lengthened(record, horizon), len(record.y) + np.arange(horizon)
    parameters = take(record.draws.parameters._replace(coefficients=None), which)
    parameters = parameters.map_scales(lambda scale: scale.extended(horizon, np.zeros))
    residual = (
        residual_of(record.stacked_draws, problem, record.anchor.regressors.periods)
        if with_residual
        else None
    )

    def system(batch: slice, series: np.ndarray) -> System:
        own = system_of(take(parameters, batch), Window(problem, periods, series), True, residual)
        # A series that has a past has all its lags.
        return own._replace(own=own.own.part(slice(None), slice(problem.noise_lags, None)))

    return system


@systems_ahead.register
def _(record: InnovationsRecord, horizon: int, which: np.ndarray | slice, with_residual: bool) -> Systems:
    system_of = record.systems(_usual_exog(record, horizon), len(record.y))
    positions = np.arange(record.count)[which]

    def system(batch: slice, series: np.ndarray) -> System:
        draws = record.draws.some(positions[batch])
        return system_of(draws).scaled(draws.scales.period_sd()[:, None, None])

    return system


def _usual_exog(record: Record, horizon: int) -> np.ndarray:
    own = record.anchor.series_exog
    centres = np.r_[Exog.of(record.anchor.regressors).centre, own.centres[: len(own.columns)] if own else []]
    return np.vstack([record.exog, np.tile(centres, (horizon, 1))])


def _lengthened(record: Record, horizon: int) -> Problem:
    return record.lengthened_problem(horizon, _usual_exog(record, horizon)[len(record.y) :])


def labelled(values: np.ndarray, record: Record) -> xr.DataArray:
    future, chains = lengthen(record.y, values.shape[1])[len(record.y) :], record.posterior.chains
    coords = {"chain": np.arange(chains), "draw": np.arange(len(values) // chains), **future.coords}
    return xr.DataArray(values.reshape(chains, -1, *future.shape), coords, ("chain", "draw", *future.dims))
