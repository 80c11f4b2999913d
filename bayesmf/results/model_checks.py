"""Prior and posterior predictive draws, and predictive log-likelihoods, in ArviZ's groups."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data.lengthening import lengthen
from bayesmf.inference.one_step_ahead import one_step_ahead
from bayesmf.inference.prior_draws import draw_prior
from bayesmf.inference.settings import Posterior
from bayesmf.models.inputs import Inputs, scale_terms_in
from bayesmf.results import cells
from bayesmf.results.containers import inference_data
from bayesmf.results.record import Record
from bayesmf.results.variables import labelled_draws
from bayesmf.terms.volatility import Volatility


def predictive_groups(name: str, inputs: Inputs, sample: Posterior, seed: int) -> dict[str, xr.Dataset]:
    """The draws under ``name``, each with a replicate of the panel: its signal plus fresh noise."""
    unseen = replace(inputs, y=inputs.y * np.nan)
    panels = cells.missing_cells(unseen, sample.draws, seed, "y", 0, covariates=inputs.problem.covariates)
    return as_groups(name, inputs, labelled_draws(inputs, sample), panels.aggregated().draws().to_numpy())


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
    posterior, seed = record.thinned(draws).posterior, record.settings.seed
    prior = Posterior(draw_prior(record.problem, draws, seed), 1, posterior.directions, {}, {})
    return inference_data(
        predictive_groups("prior", record, prior, seed)
        | predictive_groups("posterior", record, posterior, seed)
    )


def with_log_likelihood(record: Record, draws: int, progress: bool) -> Any:
    record = record.thinned(draws)
    densities, scaling = log_densities(record, progress), record.anchor.scaling
    # The Jacobian makes models with different scales and transforms comparable.
    observed = ~np.isnan(scaling.encode(record.y))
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
    _check_scorable(record)
    return one_step_ahead(record.draws.parameters, record.problem, progress)


def _check_scorable(record: Record) -> None:
    if record.settings.method == "em":
        raise ValueError(
            'log_likelihood cannot score a fit by method="em": all its draws share one value of the parameters, so '
            'az.compare would charge nothing for them and rank it too high. Fit with method="gibbs", or compare '
            "with bayesmf.backtest."
        )
    for term in scale_terms_in(record.model):
        if term.has_states and term is not Volatility:
            raise ValueError(
                f"log_likelihood needs a Gaussian filter, so it cannot score {term.as_argument(record.model)}. "
                "Compare such models with bayesmf.backtest."
            )
