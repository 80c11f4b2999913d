"""Prior and posterior predictive draws, and predictive log-likelihoods, in ArviZ's groups."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data.lengthening import lengthen
from bayesmf.inference.levels.one_step import is_filtered, one_step_ahead
from bayesmf.inference.settings import Posterior
from bayesmf.models.density import draw_prior
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.transforms import Count
from bayesmf.results import cells
from bayesmf.results.containers import inference_data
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


def with_log_likelihood(record: Record, draws: int, progress: bool) -> Any:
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
    densities, scaling = log_densities(record, progress), record.anchor.scaling
    # The Jacobian makes models with different scales and transforms comparable.
    observed = ~np.isnan(record.scaled())
    slopes = scaling.measurement.log_slopes(record.y.to_numpy()) - np.log(scaling.scale)
    densities += np.where(observed, slopes, 0.0).sum((1, 2))
    posterior = labelled_draws(record, record.posterior)
    time = record.y.dims[0]
    with_data = observed.any((1, 2))
    values = densities[:, with_data].reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        time: record.y.get_index(time)[with_data],
    }
    pointwise = xr.Dataset({"observed": (("chain", "draw", time), values)}, coords)
    return inference_data({"posterior": posterior, "log_likelihood": pointwise})


@singledispatch
def log_densities(record: Record, progress: bool) -> np.ndarray:
    """(draw, time), in scaled units."""
    for scale in record.draws.parameters.scales:
        if not is_filtered(scale):
            raise ValueError(
                f'log_likelihood needs a Gaussian filter, so it cannot score {scale.request[0]}="'
                f'{getattr(record.model, scale.request[0])}". Compare such models with bayesmf.backtest.'
            )
    return one_step_ahead(record.draws.parameters, record.problem, progress)
