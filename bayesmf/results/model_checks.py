"""Prior and posterior predictive draws, and predictive log-likelihoods, in ArviZ's groups."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data.lengthening import lengthen
from bayesmf.data.messages import warn
from bayesmf.inference.limits import check_reach
from bayesmf.inference.one_step_ahead import one_step_ahead
from bayesmf.inference.prior_draws import draw_prior
from bayesmf.inference.settings import Posterior
from bayesmf.models.inputs import Inputs, scale_terms_in
from bayesmf.results import cells
from bayesmf.results.containers import inference_data
from bayesmf.results.record import Record
from bayesmf.results.variables import labelled_draws

# The size of the Kalman filter's state, lags included, up to which it is worth running for each draw.
LARGEST_FILTER = 400


def predictive_groups(name: str, inputs: Inputs, sample: Posterior, seed: int) -> dict[str, xr.Dataset]:
    """The draws under ``name``, each with a replicate of the panel: its signal plus fresh noise."""
    draws, observed = labelled_draws(inputs, sample), lengthen(inputs.y, 0)
    unseen = replace(inputs, y=inputs.y * np.nan)
    panels = (
        cells.missing_cells(unseen, sample.draws, seed, "y", 0, covariates=inputs.problem.covariates)
        .aggregated()
        .draws()
        .to_numpy()
    )
    panels[:, np.isnan(observed.to_numpy())] = np.nan
    panels = panels.reshape(sample.chains, -1, *observed.shape)
    coords = {"chain": draws["chain"], "draw": draws["draw"], **observed.coords}
    return {
        name: draws,
        f"{name}_predictive": xr.Dataset({"observed": (("chain", "draw", *observed.dims), panels)}, coords),
        "observed_data": xr.Dataset({"observed": observed}),
    }


def with_predictive_groups(record: Record, draws: int) -> Any:
    posterior, seed = record.thinned(draws).posterior, record.settings.seed
    prior = Posterior(draw_prior(record.problem, draws, seed), 1, posterior.directions, {}, {})
    return inference_data(
        predictive_groups("prior", record, prior, seed)
        | predictive_groups("posterior", record, posterior, seed)
    )


def with_log_likelihood(record: Record, draws: int, progress: bool) -> Any:
    for term in (term for term in scale_terms_in(record.model) if term.has_states):
        raise ValueError(
            f"log_likelihood needs a Gaussian filter, so it cannot score {term.as_argument(record.model)}. "
            "Compare such models with bayesmf.backtest."
        )
    if record.model.noise_correlation:
        warn(
            "log_likelihood scores the series' noise as independent, as the first stage of the fit does. To judge "
            "noise_correlation itself, compare nowcasts."
        )
    record = record.thinned(draws)
    problem, states, scaling = record.problem, record.draws.path.shape[2], record.anchor.scaling
    check_reach(problem, states, "log_likelihood")
    if (size := states * (problem.pattern.reach + 1)) > LARGEST_FILTER:
        raise ValueError(
            f"log_likelihood would filter a state of {size} entries, past the limit of {LARGEST_FILTER}, as gaps "
            f"link periods {problem.pattern.reach} apart. Use fewer noise_lags, or bayesmf.backtest."
        )
    # The Jacobian makes models with different scales and transforms comparable.
    observed = problem.pattern.observed.reshape(record.y.shape)
    slopes = scaling.measurement.log_slopes(record.y.to_numpy()) - np.log(scaling.scale)
    densities = one_step_ahead(record.draws.parameters, problem, progress)
    densities += np.where(observed, slopes, 0.0).sum((1, 2))
    posterior, time, with_data = (
        labelled_draws(record, record.posterior),
        record.y.dims[0],
        observed.any((1, 2)),
    )
    values = densities[:, with_data].reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        time: record.y.get_index(time)[with_data],
    }
    pointwise = xr.Dataset({"observed": (("chain", "draw", time), values)}, coords)
    return inference_data({"posterior": posterior, "log_likelihood": pointwise})
