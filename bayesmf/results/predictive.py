"""Prior and posterior predictive draws, and predictive log-likelihoods, in ArviZ's groups."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmf.data.arguments import check_count
from bayesmf.inference.engines import check_reach
from bayesmf.inference.predictive import draw_prior, one_step_ahead
from bayesmf.inference.states import take
from bayesmf.results import cells
from bayesmf.results.containers import inference_data

if TYPE_CHECKING:
    from bayesmf.results.fit import Fit

# The size of the Kalman filter's state, lags included, up to which it is worth running for each draw.
LARGEST_FILTER = 400


def thinned(fit: "Fit", draws: int) -> "Fit":
    """The fit with about so many draws in all, evenly spaced in each chain."""
    posterior = fit._posterior
    length = len(posterior.draws.path) // posterior.chains
    count = min(-(-check_count("draws", draws, 1) // posterior.chains), length)
    within = np.arange(count) * length // count
    which = (within + length * np.arange(posterior.chains)[:, None]).reshape(-1)
    stats = {name: values[:, within] for name, values in posterior.sample_stats.items()}
    return replace(fit, _posterior=posterior._replace(draws=take(posterior.draws, which), sample_stats=stats))


def replicate(fit: "Fit") -> np.ndarray:
    """For each draw, its signal plus fresh noise, at the observed cells."""
    panels = cells.missing_cells(replace(fit, y=fit.y * np.nan), "y", 0).draws().to_numpy()
    panels[:, np.isnan(fit.y.to_numpy())] = np.nan
    return panels


def groups_of(fit: "Fit", name: str) -> dict[str, xr.Dataset]:
    """The fit's draws under ``name``, with their replicated panels and the data."""
    draws, observed = fit._dataset(), cells.lengthen(fit.y, 0)
    panels = replicate(fit).reshape(draws.sizes["chain"], -1, *observed.shape)
    coords = {"chain": draws["chain"], "draw": draws["draw"], **observed.coords}
    return {
        name: draws,
        f"{name}_predictive": xr.Dataset({"observed": (("chain", "draw", *observed.dims), panels)}, coords),
        "observed_data": xr.Dataset({"observed": observed}),
    }


def with_predictive_groups(fit: "Fit", draws: int) -> Any:
    fit = thinned(fit, draws)
    prior = fit._posterior._replace(draws=draw_prior(fit._problem, draws, fit._settings.seed), chains=1)
    return inference_data(groups_of(replace(fit, _posterior=prior), "prior") | groups_of(fit, "posterior"))


def with_log_likelihood(fit: "Fit", draws: int, progress: bool) -> Any:
    for name, value in (("errors", "student"), ("volatility", "common")):
        if getattr(fit.model, name) == value:
            raise ValueError(
                f'log_likelihood needs a Gaussian filter, so it cannot score {name}="{value}". '
                "Compare such models with bayesmf.backtest."
            )
    fit = thinned(fit, draws)
    problem, states, scaling = fit._problem, fit._posterior.draws.path.shape[2], fit.anchor.scaling
    check_reach(problem, states, "log_likelihood")
    if (size := states * (problem.pattern.reach + 1)) > LARGEST_FILTER:
        raise ValueError(
            f"log_likelihood would filter a state of {size} entries, past the limit of {LARGEST_FILTER}, as gaps "
            f"link periods {problem.pattern.reach} apart. Use fewer noise_lags, or bayesmf.backtest."
        )
    # The Jacobian makes models with different scales and transforms comparable.
    observed = problem.pattern.observed.reshape(fit.y.shape)
    stretch = scaling.scale * (fit.y.to_numpy() if scaling.transform == "log" else 1.0)
    densities = one_step_ahead(fit._posterior.draws.parameters, problem, progress)
    densities -= np.log(np.where(observed, stretch, 1.0)).sum((1, 2))
    posterior, time, with_data = fit._dataset(), fit.y.dims[0], observed.any((1, 2))
    values = densities[:, with_data].reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], time: fit.y.get_index(time)[with_data]}
    pointwise = xr.Dataset({"observed": (("chain", "draw", time), values)}, coords)
    return inference_data({"posterior": posterior, "log_likelihood": pointwise})
