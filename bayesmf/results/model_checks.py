"""Prior and posterior predictive draws, and predictive log-likelihoods, in ArviZ's groups."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_choice
from bayesmf.data.lengthening import lengthen
from bayesmf.inference.levels.one_step import is_filtered, one_step_ahead
from bayesmf.inference.settings import MOST_DRAW_BYTES, Posterior
from bayesmf.models.density import draw_prior
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.transforms import Count
from bayesmf.results import cells
from bayesmf.results.containers import first_days, inference_data
from bayesmf.results.record import Record
from bayesmf.results.variables import labelled_draws


def predictive_groups(name: str, record: Record) -> dict[str, xr.Dataset]:
    """The draws under ``name``, each with a replicate of the panel: its signal plus fresh noise."""
    record = replace(record, posterior=record.posterior._replace(report={}))  # each chain's own, not stacked
    panels = cells.missing_cells(record, replace(record, y=record.y * np.nan), "y", 0)
    return as_groups(
        name, record, labelled_draws(record, record.posterior), panels.aggregated().draws().to_numpy()
    )


def as_groups(name: str, inputs: Inputs, draws: xr.Dataset, panels: np.ndarray) -> dict[str, xr.Dataset]:
    observed = lengthen(inputs.y, 0)
    panels[:, np.isnan(observed.to_numpy())] = np.nan
    panels = panels.reshape(draws.sizes["chain"], -1, *observed.shape)
    coords = {"chain": draws["chain"], "draw": draws["draw"], **observed.coords}
    return {
        name: draws,
        f"{name}_predictive": xr.Dataset({"observed": (("chain", "draw", *observed.dims), panels)}, coords),
        "observed_data": xr.Dataset({"observed": observed}),
    }


@singledispatch
def with_predictive_groups(record: Record, draws: int) -> Any:
    prior = Posterior(
        draw_prior(record.problem, draws, record.settings.seed), 1, record.posterior.directions, {}, {}
    )
    return inference_data(
        predictive_groups("prior", replace(record, posterior=prior))
        | predictive_groups("posterior", record.thinned(draws))
    )


def with_log_likelihood(record: Record, draws: int, progress: bool, by: str = "period") -> Any:
    check_choice("by", by, ("period", "cell"))
    if record.settings.method == "em":
        raise ValueError(
            'log_likelihood cannot score a fit by method="em": all its draws share one value of the parameters, so '
            'az.compare would charge nothing for them and rank it too high. Fit with method="gibbs", or compare '
            "with bayesmf.backtest."
        )
    if Count() in record.anchor.scaling.measurement.transforms:
        raise ValueError(
            'log_likelihood cannot score transform="count": the probability of a period\'s counts is an integral over '
            "all their latent values. Compare such models with bayesmf.backtest."
        )
    record = record.thinned(draws)
    # The Jacobian makes models with different scales and transforms comparable.
    observed, scaling = ~np.isnan(record.scaled()), record.anchor.scaling
    slopes = scaling.measurement.log_slopes(record.y.to_numpy()) - np.log(scaling.scale)
    values, coords = (_by_cell if by == "cell" else _by_period)(record, observed, slopes, progress)
    posterior = labelled_draws(record, record.posterior)
    values = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    pointwise = xr.Dataset(
        {"observed": (("chain", "draw", next(iter(coords))), values)},
        {"chain": posterior["chain"], "draw": posterior["draw"], **coords},
    )
    return inference_data({"posterior": posterior, "log_likelihood": pointwise})


def _by_period(
    record: Record, observed: np.ndarray, slopes: np.ndarray, progress: bool
) -> tuple[np.ndarray, dict]:
    """The densities (draw, observation); and their labels, of which the first are the dimension's own."""
    densities = log_densities(record, progress) + np.where(observed, slopes, 0.0).sum((1, 2))
    time, with_data = record.y.dims[0], observed.any((1, 2))
    return densities[:, with_data], {time: record.y.get_index(time)[with_data]}


def _by_cell(
    record: Record, observed: np.ndarray, slopes: np.ndarray, progress: bool
) -> tuple[np.ndarray, dict]:
    if len(record.anchor.scaling.linked):
        raise ValueError(
            'log_likelihood(by="cell") cannot score series whose zeros stand for latent values, as under '
            'transform="log1p": a zero has a probability, and no density. Compare with bayesmf.backtest.'
        )
    chains = record.posterior.chains
    if record.count > (most := int(MOST_DRAW_BYTES / 8 / observed.size) // chains * chains):
        raise ValueError(
            f"{record.count:,} draws of every cell's density would not fit in memory. Pass draws={most}."
        )
    # A series' first value only sets its level, and a jump's size was fitted to the value at which it happens.
    scored = observed & (observed.cumsum(0) > 1)
    scored[tuple(record.events.cells.T)] = False
    coords: dict = {"cell": np.flatnonzero(scored)}
    for dim, positions in zip(record.y.dims, np.nonzero(scored), strict=True):
        index, name = record.y.get_index(dim), str(dim).replace("/", "_")
        labels = (first_days(index) if isinstance(index, pd.PeriodIndex) else index).to_numpy()
        coords[name + "_" * (name in ("variable", "cell"))] = "cell", labels[positions]
    densities = log_densities(record, progress, by_cell=True).reshape(record.count, -1)
    return densities[:, coords["cell"]] + slopes[scored], coords


@singledispatch
def log_densities(record: Record, progress: bool, by_cell: bool = False) -> np.ndarray:
    """(draw, time) or (draw, time, series), in scaled units."""
    for scale in record.draws.parameters.scales:
        if not is_filtered(scale):
            raise ValueError(
                f'log_likelihood needs a Gaussian filter, so it cannot score {scale.request[0]}="'
                f'{getattr(record.model, scale.request[0])}". Compare such models with bayesmf.backtest.'
            )
    return one_step_ahead(record.draws.parameters, record.problem, progress, by_cell)
