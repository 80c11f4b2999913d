"""A fit's predictions: the signal, the missing cells and the future."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmf.core.parameters import State
from bayesmf.data.arguments import check_choice
from bayesmf.data.exog import exog_at
from bayesmf.data.lengthening import lengthen
from bayesmf.models.inputs import Inputs
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.record import Record
from bayesmf.results.simulator import Simulator
from bayesmf.terms.exog import Exog

# Forecast means at these horizons join the convergence diagnostics.
CHECKED_HORIZON = 4


def components(record: Record) -> list[str]:
    return [*record.model.ranks, "deterministic", *(part.name for part in record.anchor.regressors.parts)]


def signal(record: Record, component: str | None) -> Prediction:
    check_choice("component", component, (None, *components(record)))
    scaling, owners, problem = record.anchor.scaling, record.anchor.regressors.owners, record.problem
    blocks = [name for name in record.model.ranks if component in (None, name)]
    columns = np.array([component in (None, "deterministic", owner) for owner in owners])
    with_level, neutral = bool(columns[0]), float(scaling.transform == "log")
    known = np.where(np.isnan(scaling.constants), np.nan, scaling.constants if with_level else neutral)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = Simulator(record.draws, which, problem.y, problem.regressors, 0, None)
        return lambda row, col: scaling.decode(
            simulator.signal(row, col, slice(None), columns, blocks), (row, col), with_level
        )

    template = lengthen(record.y, 0).copy(data=np.broadcast_to(known, record.y.shape))
    history = record.y if component in (None, "deterministic") else None
    return Prediction(component or "signal", template, len(record.draws.path), sampler, history)


def impute(record: Record) -> Prediction:
    return missing_cells(record, record.draws, record.settings.seed, "imputation", 0)


def forecast(record: Record, horizon: int, exog: Any) -> Prediction:
    return missing_cells(record, record.draws, record.settings.seed, "forecast", len(record.y), horizon, exog)


def missing_cells(
    inputs: Inputs, draws: State, seed: int, name: str, start: int, horizon: int = 0, exog: Any = None
) -> Prediction:
    """The panel from period ``start`` on, lengthened by ``horizon``, with its missing cells drawn."""
    y, scaling = lengthen(inputs.y, horizon), inputs.anchor.scaling
    future = exog_at(exog, y.get_index(y.dims[0]), len(inputs.y), tuple(inputs.exog.columns))
    regressors = inputs.anchor.regressors.matrix(np.vstack([inputs.exog.to_numpy(), future.to_numpy()]))
    scaled = scaling.encode(y)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = Simulator(draws, which, scaled, regressors, start, (seed, start))
        return lambda row, col: scaling.decode(simulator.missing_cells(row, col), (row, col))

    known = y[start:].copy(data=np.where(np.isnan(y[start:]), scaling.constants, y[start:]))
    return Prediction(name, known, len(draws.path), sampler, inputs.y)


def forecast_means(record: Record) -> xr.DataArray:
    """Each draw's expected path of the next periods, after the transform, with ``exog`` at its mean."""
    y, anchor, posterior = lengthen(record.y, CHECKED_HORIZON), record.anchor, record.posterior
    exog = np.vstack(
        [record.exog.to_numpy(), np.tile(Exog.of(anchor.regressors).centre, (CHECKED_HORIZON, 1))]
    )
    scaled, regressors = anchor.scaling.encode(y), anchor.regressors.matrix(exog)
    simulator = Simulator(posterior.draws, slice(None), scaled, regressors, len(record.y), None)
    means = np.zeros((*y.shape[1:], CHECKED_HORIZON, len(posterior.draws.path)))
    for row, col in np.argwhere(np.isnan(anchor.scaling.constants)):
        means[row, col] = simulator.missing_cells(row, col)
    means = means.transpose(3, 2, 0, 1)
    means *= anchor.scaling.scale
    means += anchor.scaling.centre
    future, chains = y[len(record.y) :], posterior.chains
    coords = {"chain": np.arange(chains), "draw": np.arange(len(means) // chains), **future.coords}
    return xr.DataArray(means.reshape(chains, -1, *future.shape), coords, ("chain", "draw", *y.dims))
