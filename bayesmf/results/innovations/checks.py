"""Draws of the prior, replicated panels and the log likelihood."""

from typing import Any

import jax
import numpy as np
import numpyro
import xarray as xr
from jax import Array, lax
from numpyro import handlers
from scipy.special import gammaincinv, logsumexp

from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.components.factors import MEAN_PERSISTENCE
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.draws import Draws
from bayesmf.models.inputs import Inputs
from bayesmf.models.joint import JointModel, PanelLaw
from bayesmf.results import cells, model_checks
from bayesmf.results.containers import inference_data
from bayesmf.results.innovations.predictions import in_batches
from bayesmf.results.innovations.record import InnovationsRecord
from bayesmf.results.innovations.variables import as_dataset, parameter_variables
from bayesmf.results.variables import labelled_draws
from bayesmf.runtime.batches import take

BATCH, QUADRATURE = 20, 200


def prior_groups(inputs: Inputs, settings: Settings) -> dict[str, xr.Dataset]:
    """From the NumPyro model, with every cell taken as observed."""
    parts = {
        name: getattr(inputs, name) for name in ("model", "y", "exog", "anchor", "rank_selection", "notes")
    }
    record = InnovationsRecord(**parts, settings=settings, posterior=Posterior(None, 1, {}, {}, {}))
    model = _model_of(record)

    def one(key: Array) -> dict[str, Array]:
        trace = handlers.trace(handlers.seed(model, key)).get_trace(observed=False)
        stable = trace.pop("factors_stable")["fn"].log_factor == 0
        return {name: site["value"] for name, site in trace.items()} | {"stable": stable}

    with jax.enable_x64(True):
        draw, batches = jax.jit(jax.vmap(one)), list[dict[str, np.ndarray]]()
        while sum(len(own["y"]) for own in batches) < settings.draws:
            keys = jax.random.split(jax.random.fold_in(jax.random.key(settings.seed), len(batches)), BATCH)
            sites = jax.device_get(draw(keys))
            batches.append(take(sites, sites["stable"]))
        sites = jax.tree.map(lambda *own: np.concatenate(own)[: settings.draws], *batches)
        draws = model.draws_from(sites)
    named = as_dataset(parameter_variables(record, draws, False), record, 1)
    return model_checks.as_groups("prior", record, named, _published(record, sites["y"]))


@model_checks.with_predictive_groups.register
def _with_predictive_groups(record: InnovationsRecord, draws: int) -> Any:
    some, model = record.thinned(draws), _model_of(record)
    own: Draws = some.draws.some(slice(None))  # type: ignore[attr-defined]

    def one(item: tuple[Array, Draws]) -> Array:
        with handlers.seed(rng_seed=item[0]):
            return numpyro.sample("y", PanelLaw(model, model.with_paths(*item[1][:4])))

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(record.settings.seed), len(own.path))
        panels = np.array(jax.jit(lambda *items: lax.map(one, items, batch_size=BATCH))(keys, own))
    # A replicate starts where the data do.
    panels += record.plan.values[:, 0].reshape(record.plan.shape) - panels[:, :1]
    posterior = model_checks.as_groups(
        "posterior", record, labelled_draws(some, some.posterior), _published(record, panels)
    )
    return inference_data(prior_groups(record, record.settings._replace(draws=draws)) | posterior)


def _model_of(record: InnovationsRecord) -> JointModel:
    plan, axes = record.plan, record.anchor.directions.get("factors")
    directions = (
        axes[:2]
        if axes
        else [np.ones((size, rank)) for size, rank in zip(plan.shape, plan.ranks, strict=True)]
    )
    return JointModel(plan, np.zeros(plan.shape, int), (directions[0], directions[1]))


def _published(record: InnovationsRecord, scaled: np.ndarray) -> np.ndarray:
    """Panels (draw, time, row, col) in the data's units, with each aggregate where its span ends."""
    scaling, measurement = record.anchor.scaling, record.anchor.scaling.measurement
    values = np.pad(scaled, ((0, 0), (0, len(record.y) - scaled.shape[1]), (0, 0), (0, 0)), "edge")
    values = (values * scaling.scale + scaling.centre).swapaxes(0, 1)
    for col, width in enumerate(measurement.widths):
        with np.errstate(over="ignore"):
            values[..., col] = measurement.published(cells.running_means(values[..., col], width), col)
    return np.where(np.isnan(scaling.constants), values.swapaxes(0, 1), scaling.constants)


@model_checks.log_densities.register
def _log_densities(record: InnovationsRecord, progress: bool) -> np.ndarray:
    """A period's precision and the slow mean are integrated out. Earlier gaps and precisions count as parameters."""
    plan, filters = record.plan, record.past[0]
    seen, present = plan.published[:, 1:], np.flatnonzero(~plan.absent)
    patterns, places = np.unique(seen.T, axis=0, return_inverse=True)

    def batch(draws: Draws, first: int) -> np.ndarray:
        errors = record.innovations(draws) / np.sqrt(draws.precisions)[:, None]
        loadings, root = draws.correlations.loadings(plan.ranks), draws.dynamics.innovation_root
        expected, inflation = _predicted_factors(draws)
        half_df = 0.5 / draws.scales.inverse_df[:, None, None]
        nodes = np.maximum(
            gammaincinv(half_df, (np.arange(QUADRATURE) + 0.5) / QUADRATURE) / half_df, LEAST_PRECISION
        )
        result, among = np.zeros((len(errors), len(record.y))), draws.correlations.entries(present)
        for place, pattern in enumerate(patterns):
            periods, own = np.flatnonzero(places == place), pattern[present]
            both = np.concatenate([errors[:, pattern][..., periods], loadings[:, pattern]], 2)
            cholesky = np.linalg.cholesky(among[:, own][..., own])
            white, axes = np.split(np.linalg.solve(cholesky, both), [len(periods)], 2)
            gram, scores, means = (
                axes.mT @ axes,
                (axes.mT @ white).mT[..., None],
                expected.mT[:, periods, :, None],
            )
            # By Woodbury's identity, the factors' covariance in place of the corner's own.
            change = inflation[:, periods, None, None] * (root @ root.mT)[:, None] - np.eye(gram.shape[1])
            core, pulled = np.eye(gram.shape[1]) + change @ gram[:, None], gram[:, None] @ means
            removed = np.linalg.solve(core, change)
            squares = (white**2).sum(1) - (scores.mT @ removed @ scores)[..., 0, 0]
            cross = (scores.mT @ (means - removed @ pulled))[..., 0, 0]
            offset = (pulled.mT @ (means - removed @ pulled))[..., 0, 0]
            exponent = (
                own.sum() * np.log(nodes) - squares[..., None] * nodes + 2 * cross[..., None] * np.sqrt(nodes)
            )
            volume = 2 * np.log(np.linalg.diagonal(cholesky)).sum(1)[:, None] + np.linalg.slogdet(core)[1]
            result[:, 1 + periods] = logsumexp(exponent / 2, 2, 1 / QUADRATURE)
            result[:, 1 + periods] -= (offset + volume + own.sum() * np.log(2 * np.pi)) / 2
        sizes = draws.scales.log_sizes(plan.volatility[0][..., 1:]) + np.log(filters.sds[1:].T[draws.setting])
        result[:, 1 : plan.periods] -= ((sizes - np.log(plan.widths)[:, None]) * seen).sum(1)
        opening = (plan.values[:, 0] / plan.first_sd) ** 2 + np.log(2 * np.pi * plan.first_sd**2)
        result[:, 0] = -(opening * plan.published[:, 0]).sum() / 2
        return result

    return in_batches(
        record, slice(None), plan.values.size + len(present) ** 2 + QUADRATURE * plan.periods, batch
    )


def _predicted_factors(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """By a Kalman filter for the slow mean: each period's expected factors, and their variance as a multiple of Σ."""
    residuals, ratio = draws.dynamics.residuals(draws.path), draws.dynamics.mean_ratio
    expected, inflation = draws.path - residuals, np.empty(draws.precisions.shape)
    mean, variance = np.zeros(draws.last_mean.shape), ratio
    for time in range(residuals.shape[2]):
        expected[..., time], inflation[:, time] = expected[..., time] + mean, 1 + variance
        gain = variance / (1 + variance)
        mean = MEAN_PERSISTENCE * (mean + gain[:, None] * (residuals[..., time] - mean))
        variance = MEAN_PERSISTENCE**2 * gain + draws.dynamics.mean_step**2
    return expected, inflation
