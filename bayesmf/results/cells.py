"""A fit's predictions: the signal, the missing cells and the future."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmf.data import extend_time
from bayesmf.data.arguments import check_choice
from bayesmf.models.regressors import exog_at
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.simulator import Simulator

if TYPE_CHECKING:
    from bayesmf.results.fit import Fit

# Forecast means at these horizons join the convergence diagnostics.
CHECKED_HORIZON = 4


def lengthen(y: xr.DataArray, horizon: int) -> xr.DataArray:
    """The panel with so many empty periods after its end."""
    times = y.get_index(y.dims[0])
    values = np.concatenate([y.to_numpy(), np.full((horizon, *y.shape[1:]), np.nan)])
    axes = [times.append(extend_time(times, horizon)) if horizon else times, *map(y.get_index, y.dims[1:])]
    return xr.DataArray(values, dict(zip(y.dims, axes, strict=True)), y.dims)


def components(fit: "Fit") -> list[str]:
    kinds = dict.fromkeys(str(kind) for kind in fit.anchor.regressors.kinds if kind != "drift_change")
    return [*fit.model.ranks, "deterministic", *kinds]


def signal(fit: "Fit", component: str | None) -> Prediction:
    check_choice("component", component, (None, *components(fit)))
    scaling, kinds, problem = fit.anchor.scaling, fit.anchor.regressors.kinds, fit._problem
    blocks = [name for name in fit.model.ranks if component in (None, name)]
    columns = np.array([component in (None, "deterministic", kind.removesuffix("_change")) for kind in kinds])
    with_level, neutral = bool(columns[0]), float(scaling.transform == "log")
    known = np.where(np.isnan(scaling.constants), np.nan, scaling.constants if with_level else neutral)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = Simulator(fit._posterior.draws, which, problem.y, problem.regressors, 0, None)
        return lambda row, col: scaling.decode(
            simulator.signal(row, col, slice(None), columns, blocks), (row, col), with_level
        )

    template = lengthen(fit.y, 0).copy(data=np.broadcast_to(known, fit.y.shape))
    history = fit.y if component in (None, "deterministic") else None
    return Prediction(component or "signal", template, len(fit._posterior.draws.path), sampler, history)


def missing_cells(fit: "Fit", name: str, start: int, horizon: int = 0, exog: Any = None) -> Prediction:
    """The panel from period ``start`` on, lengthened by ``horizon``, with its missing cells drawn."""
    y, scaling, draws = lengthen(fit.y, horizon), fit.anchor.scaling, fit._posterior.draws
    future = exog_at(exog, y.get_index(y.dims[0]), len(fit.y), fit.anchor.regressors.exog_names)
    regressors = fit.anchor.regressors.matrix(np.vstack([fit.exog.to_numpy(), future.to_numpy()]))
    scaled = scaling.encode(y)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = Simulator(draws, which, scaled, regressors, start, (fit._settings.seed, start))
        return lambda row, col: scaling.decode(simulator.missing_cells(row, col), (row, col))

    known = y[start:].copy(data=np.where(np.isnan(y[start:]), scaling.constants, y[start:]))
    return Prediction(name, known, len(draws.path), sampler, fit.y)


def forecast_means(fit: "Fit") -> xr.DataArray:
    """Each draw's expected path of the next periods, after the transform, with ``exog`` at its mean."""
    y, anchor, posterior = lengthen(fit.y, CHECKED_HORIZON), fit.anchor, fit._posterior
    exog = np.vstack([fit.exog.to_numpy(), np.tile(anchor.regressors.exog_centre, (CHECKED_HORIZON, 1))])
    scaled, regressors = anchor.scaling.encode(y), anchor.regressors.matrix(exog)
    simulator = Simulator(posterior.draws, slice(None), scaled, regressors, len(fit.y), None)
    means = np.zeros((*y.shape[1:], CHECKED_HORIZON, len(posterior.draws.path)))
    for row, col in np.argwhere(np.isnan(anchor.scaling.constants)):
        means[row, col] = simulator.missing_cells(row, col)
    means = means.transpose(3, 2, 0, 1)
    means *= anchor.scaling.scale
    means += anchor.scaling.centre
    future, chains = y[len(fit.y) :], posterior.chains
    coords = {"chain": np.arange(chains), "draw": np.arange(len(means) // chains), **future.coords}
    return xr.DataArray(means.reshape(chains, -1, *future.shape), coords, ("chain", "draw", *y.dims))
