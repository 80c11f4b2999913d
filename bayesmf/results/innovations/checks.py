"""Draws of the prior, replicated panels and the log likelihood."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import numpyro
import xarray as xr
from jax import Array
from numpyro import handlers
from scipy.special import gammainc, gammaln

from bayesmf.models.components.own_dynamics import DRIFT
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.joint import JointModel, PanelLaw
from bayesmf.models.plan import Draws
from bayesmf.results import cells, model_checks
from bayesmf.results.containers import inference_data
from bayesmf.results.innovations.cell_errors import cell_errors
from bayesmf.results.innovations.coefficients import coefficient_sampler
from bayesmf.results.innovations.predicted import predicted_factors
from bayesmf.results.innovations.variables import as_dataset, parameter_variables
from bayesmf.results.record import InnovationsRecord
from bayesmf.results.variables import labelled_draws
from bayesmf.runtime.compiling import compile_quickly, compile_roughly

# The integral over a period's precision has so many nodes, within so many standard deviations of the mode.
QUADRATURE, REACH = 32, 7.0


class _Simulator:
    """The NumPyro model in two parts, so that the prior and the posterior share the compiled code for panels.

    It takes one draw at a time, which compiles several times faster than a batch.
    """

    def __init__(self, record: InnovationsRecord) -> None:
        self.model, self.seed = _model_of(record), record.settings.seed
        self.compiled_panel: Callable[..., Any] | None = None

    def prior(self, count: int) -> tuple[Draws, np.ndarray]:
        """Draws with a stable transition, and a panel from each."""

        def parameters(key: Array) -> tuple[tuple, Array]:
            with handlers.trace() as trace, handlers.seed(rng_seed=key):
                own = self.model.parameters()
            return own, trace["factors_stable"]["fn"].log_factor == 0

        with jax.enable_x64(True):
            tries = map(compile_roughly(parameters, next(self._keys(0))), self._keys(0))
            kept = list(itertools.islice((own for own, stable in tries if stable), count))
        return self._completed(kept, 1)

    def replicates(self, draws: Draws) -> np.ndarray:
        return self._completed([draws.some(k)[:4] for k in range(len(draws.path))], 2)[1]

    def _completed(self, parameters: list[tuple], stream: int) -> tuple[Draws, np.ndarray]:
        def panel(key: Array, own: tuple) -> tuple[Draws, Array]:
            with handlers.seed(rng_seed=key):
                unknowns = self.model.with_paths(*own)
                values, path = PanelLaw(self.model, unknowns).draw(numpyro.prng_key())
            gaps, effects = np.zeros(len(self.model.plan.gaps)), np.zeros(len(self.model.plan.effects.series))
            return Draws._make([*own, path, unknowns.mean[:, -1], unknowns.precisions, gaps, effects]), values

        items = list(zip(self._keys(stream), jax.device_get(parameters), strict=False))
        with jax.enable_x64(True):
            run = self.compiled_panel = self.compiled_panel or compile_quickly(panel, *items[0])
            return jax.tree.map(lambda *own: np.stack(own), *(jax.device_get(run(*item)) for item in items))

    def _keys(self, stream: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, stream])
        while True:
            yield rng.integers(2**32, size=2, dtype=np.uint32)


def prior_groups(record: InnovationsRecord) -> dict[str, xr.Dataset]:
    """From the NumPyro model, with every cell taken as observed. The record needs no draws."""
    return _prior_groups(record, _Simulator(record), record.settings.draws)


def _prior_groups(record: InnovationsRecord, simulator: _Simulator, count: int) -> dict[str, xr.Dataset]:
    draws, panels = simulator.prior(count)
    named = as_dataset(parameter_variables(record, draws.compact(), False), record, 1)
    return model_checks.as_groups("prior", record, named, _published(record, panels))


@model_checks.with_predictive_groups.register
def _with_predictive_groups(record: InnovationsRecord, draws: int) -> Any:
    some, simulator = record.thinned(draws), _Simulator(record)
    panels = _with_own_coefficients(some, simulator.replicates(some.posterior.draws))
    # A replicate starts where the data do.
    panels += record.plan.values[:, 0].reshape(record.plan.shape) - panels[:, :1]
    shifts = record.expected_shifts(record.exog.to_numpy(), borrowed=False)
    posterior = model_checks.as_groups(
        "posterior", record, labelled_draws(some, some.posterior), _published(record, panels, shifts)
    )
    return inference_data(_prior_groups(record, simulator, draws) | posterior)


def _with_own_coefficients(record: InnovationsRecord, panels: np.ndarray) -> np.ndarray:
    """The filters draw a drift, a season and regressors' effects from their priors. The draws' own replace them."""
    filters, setting, values = record.past[0], record.draws.setting, panels.reshape(*panels.shape[:2], -1).mT
    drawn = filters.colour(setting, filters.whiten(setting, values))[1][..., DRIFT:]
    own = np.stack([*map(coefficient_sampler(record, slice(None)), range(setting.shape[1]))], 1)[..., 1:]
    return panels + (filters.design[:, DRIFT:] @ (own - drawn).mT).reshape(panels.shape)


def _model_of(record: InnovationsRecord) -> JointModel:
    plan, axes = record.plan, record.anchor.directions.get("factors")
    directions = (
        axes[:2]
        if axes
        else [np.ones((size, rank)) for size, rank in zip(plan.shape, plan.ranks, strict=True)]
    )
    return JointModel(plan, np.zeros(plan.shape, int), (directions[0], directions[1]))


def _published(record: InnovationsRecord, scaled: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
    """Panels (draw, time, row, col) in the data's units, with each aggregate where its span ends."""
    scaling, measurement = record.anchor.scaling, record.anchor.scaling.measurement
    values = np.pad(scaled, ((0, 0), (0, len(record.y) - scaled.shape[1]), (0, 0), (0, 0)), "edge")
    values = (values * scaling.scale + scaling.centre + shifts).swapaxes(0, 1)
    for row, col in np.ndindex(scaling.scale.shape):
        means = cells.running_means(values[..., row, col], measurement.widths[col])
        values[..., row, col] = scaling.published(means, (row, col))
    return np.where(np.isnan(scaling.constants), values.swapaxes(0, 1), scaling.constants)


@model_checks.log_densities.register
def _log_densities(record: InnovationsRecord, progress: bool, by_cell: bool = False) -> np.ndarray:
    return _cell_densities(record) if by_cell else _period_densities(record)


def _cell_densities(record: InnovationsRecord) -> np.ndarray:
    """The innovations that gaps hide are taken to share the precision of the value that reveals them."""
    plan = record.plan
    series, times = np.nonzero(plan.published[:, 1:])

    def batch(draws: Draws, first: int) -> np.ndarray:
        errors, means, variances = cell_errors(record, draws)
        fit = _over_precision(draws.scales.inverse_df, 1, errors**2 / variances, errors * means / variances)
        result = np.zeros((len(errors), len(record.y), len(plan.values)))
        result[:, 1 + times, series] = fit - (means**2 / variances + np.log(2 * np.pi * variances)) / 2
        return result

    return record.in_batches(slice(None), QUADRATURE * plan.values.size, batch)


def _period_densities(record: InnovationsRecord) -> np.ndarray:
    """A period's precision and the slow mean are integrated out. Earlier gaps and precisions count as parameters."""
    plan, filters = record.plan, record.past[0]
    seen, present = plan.published[:, 1:], np.flatnonzero(~plan.absent)
    patterns, places = np.unique(seen.T, axis=0, return_inverse=True)
    opening = -((plan.values[:, 0] / plan.first_sd) ** 2 + np.log(2 * np.pi * plan.first_sd**2)) / 2

    def batch(draws: Draws, first: int) -> np.ndarray:
        errors = record.innovations(draws) / np.sqrt(draws.precisions)[:, None]
        loadings, among = draws.correlations.loadings(plan.ranks), draws.correlations.entries(present)
        (means, inflation), root = predicted_factors(draws), draws.dynamics.innovation_root
        result = np.zeros((len(errors), len(record.y)))
        for place, pattern in enumerate(patterns):
            periods, own = np.flatnonzero(places == place), pattern[present]
            covariances = inflation[:, periods, None, None] * (root @ root.mT)[:, None]
            constant, squares, cross = _normal_terms(
                errors[:, pattern][..., periods],
                among[:, own][..., own],
                loadings[:, pattern],
                means[..., periods],
                covariances,
            )
            result[:, 1 + periods] = constant + _over_precision(
                draws.scales.inverse_df, own.sum(), squares, cross
            )
        sizes = draws.scales.log_sizes(plan.volatility[0][..., 1:]) + np.log(filters.sds[1:].T[draws.setting])
        result[:, 1 : plan.periods] -= ((sizes - np.log(plan.widths)[:, None]) * seen).sum(1)
        result[:, 0] = opening @ plan.published[:, 0]
        return result

    entries = plan.values.size + len(present) ** 2 + QUADRATURE * plan.periods
    return record.in_batches(slice(None), entries, batch)


def _normal_terms(
    errors: np.ndarray,
    correlation: np.ndarray,
    loadings: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(a, b, c) for each period: Z = u × ``errors`` has the log density a - b u² / 2 + c u.

    The factors have these ``means`` (draw, factor, time) and ``covariances`` (draw, time, factor, factor).
    """
    cholesky, identity = np.linalg.cholesky(correlation), np.eye(loadings.shape[2])
    both = np.linalg.solve(cholesky, np.concatenate([errors, loadings], 2))
    white, axes = np.split(both, [errors.shape[2]], 2)
    gram, scores, means = (axes.mT @ axes)[:, None], (axes.mT @ white).mT, means.mT
    # By Woodbury's identity, the factors' covariance in place of the corner's own.
    core = identity + (covariances - identity) @ gram
    removed, projected = np.linalg.solve(core, covariances - identity), (gram @ means[..., None])[..., 0]
    left = means - (removed @ projected[..., None])[..., 0]
    squares = (white**2).sum(1) - np.vecdot(scores, (removed @ scores[..., None])[..., 0])
    volume = 2 * np.log(np.linalg.diagonal(cholesky)).sum(1)[:, None] + np.linalg.slogdet(core)[1]
    constant = -(np.vecdot(projected, left) + volume + errors.shape[1] * np.log(2 * np.pi)) / 2
    return constant, squares, np.vecdot(scores, left)


def _over_precision(inverse_df: np.ndarray, count: int, squares: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """The log of the expectation of u^count exp(cross u - squares u² / 2), where u² is a period's precision.

    Many cells pin u down, and perhaps far out in its prior. So the nodes are laid about each period's own mode.
    """
    shape, least = 0.5 / inverse_df[:, None], np.sqrt(LEAST_PRECISION)
    power, rate = 2 * shape + count - 1, 2 * shape + squares
    mode = np.maximum((cross + np.sqrt(cross**2 + 4 * power * rate)) / (2 * rate), least)
    low = np.maximum(mode - REACH / np.sqrt(rate + power / mode**2), least)
    half_width = (mode + REACH / np.sqrt(rate) - low) / 2
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE)

    def log_integrand(root: np.ndarray) -> np.ndarray:
        return power * np.log(root) + (cross - rate * root / 2) * root

    top = log_integrand(mode)
    shares = (np.exp(log_integrand(low + half_width * (1 + node)) - top) for node in nodes)
    total = sum(weight * share for weight, share in zip(weights, shares, strict=True))
    above = top + np.log(2 * half_width * total) + shape * np.log(shape) - gammaln(shape)
    with np.errstate(divide="ignore"):
        stopped = np.log(gammainc(shape, shape * LEAST_PRECISION))
    return np.logaddexp(above, stopped + count * np.log(least) + (cross - squares * least / 2) * least)
