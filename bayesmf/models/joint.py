"""The model with factors in the innovations, in NumPyro.

    y[n]  = filter[setting[n]] (size[n] Z[n] / √precision)       each series' own dynamics
    Z[t]  = R F[t] C' + matrix normal noise outside that corner
    F[t]  = M[t] + Φ F[t - 1] + E[t]

The files in `components` have each line's priors, and those in `observations` say how y is published.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.stats import norm

from bayesmf.models.component import flat_site
from bayesmf.models.components.correlation import Covariances
from bayesmf.models.components.factors import FactorDynamics
from bayesmf.models.components.own_dynamics import SettingUrn
from bayesmf.models.components.scales import LEAST_PRECISION, Scales
from bayesmf.models.components.volatility import REFERENCES, Memory
from bayesmf.models.distribution import require_float64
from bayesmf.models.observations.events import OUTLIER_SHARE, size_law
from bayesmf.models.observations.series_exog import log_prior
from bayesmf.models.plan import Draws, Plan
from bayesmf.statespace.correlation import Correlations
from bayesmf.statespace.filters import Filters, filters_of
from bayesmf.statespace.linalg import by_series


class Unknowns(NamedTuple):
    setting: Array
    scales: Scales
    correlations: Correlations
    dynamics: FactorDynamics
    mean: Array
    precisions: Array


class JointModel:
    """``origin`` has the settings (row, col) that the site ``setting`` counts from; ``directions`` fix the signs."""

    def __init__(self, plan: Plan, origin: np.ndarray, directions: tuple[np.ndarray, np.ndarray]) -> None:
        self.plan, self.directions = plan, directions
        self.urn, self.filters = SettingUrn(origin, plan.count), filters_of(plan.systems, plan.design)[0]

    def __call__(self, observed: bool = True) -> None:
        require_float64()
        plan, gaps = self.plan, self.plan.gaps
        unknowns = self.with_paths(*self.parameters())
        if not observed:
            law = PanelLaw(self, unknowns)
            numpyro.deterministic("factors", law.path(numpyro.sample("y", law)))
            return
        values, unseen = jnp.asarray(plan.values), None
        if len(gaps):
            moves = flat_site("gaps", len(gaps))
            values = values.at[gaps.series, gaps.times].add(moves)
            values = values.at[gaps.series, gaps.ends].add(-moves * gaps.paired)
        which, published = plan.outlier_gaps
        if len(which):
            numpyro.sample("outlier_sizes", size_law(OUTLIER_SHARE, len(which)), obs=published - moves[which])
        if len(plan.effects.series):
            traces = plan.effects.traces[plan.effects.lines]
            values = values.at[plan.effects.series].add(-self.effects()[:, None] * traces)
        if plan.absent.any():
            unseen = flat_site("unseen_innovations", int(plan.absent.sum()), plan.periods - 1)
        offsets = jnp.zeros(values.shape).at[plan.linked].set(self.offsets())[:, 1:]
        law, y = (
            PanelLaw(self, unknowns, plan.volatility[0], unseen, offsets),
            values.T.reshape(-1, *plan.shape),
        )
        numpyro.deterministic("factors", law.path(numpyro.sample("y", law, obs=y)))

    def effects(self) -> Array:
        """Sample the coefficients of the series' own regressors and the jumps' sizes, less their estimates."""
        plan = self.plan
        coefficients, jumps = jnp.asarray(plan.coefficients), jnp.asarray(plan.jumps)
        if coefficients.size:
            tables = flat_site("series_coefficients", len(coefficients), *plan.shape)
            numpyro.factor("series_coefficients_prior", log_prior(tables))
            coefficients = tables.reshape(coefficients.shape)
        if jumps.size:
            jumps = numpyro.sample("jump_sizes", size_law(1.0, len(jumps)))
        return plan.joined_effects(coefficients, jumps)

    def offsets(self) -> Array:
        """Sample the linked series' latent values less the plan's. The panel's density covers them."""
        (lower, upper), bounded = self.plan.bounds, self.plan.bounded
        if not bounded.any():
            return jnp.asarray(lower)
        law = dist.Uniform(lower[bounded], upper[bounded]).to_event(1).mask(False)
        return jnp.asarray(lower).at[bounded].set(numpyro.sample("latent_offsets", law))

    def parameters(self) -> tuple[Array, Scales, Correlations, FactorDynamics]:
        """Sample the sites that all periods share."""
        plan, setting = self.plan, self.urn.settings(numpyro.sample("setting", self.urn)).ravel()
        scales = plan.prior.sample(len(setting))
        correlations = Covariances.sample(plan.shape).correlations(self.directions)
        for name, side, rank in zip(("row", "col"), correlations, plan.ranks, strict=True):
            numpyro.deterministic(f"factors_{name}_loadings", side.loadings(rank))
        return setting, scales, correlations, FactorDynamics.sample(plan.ranks)

    def with_paths(
        self, setting: Array, scales: Scales, correlations: Correlations, dynamics: FactorDynamics
    ) -> Unknowns:
        """Sample the sites that have a value in each period."""
        periods = self.plan.periods - 1
        precisions = jnp.maximum(
            self.plan.prior.sample_precisions(scales.inverse_df, periods), LEAST_PRECISION
        )
        mean = numpyro.deterministic("factors_mean", dynamics.sample_mean(periods))
        return Unknowns(setting, scales, correlations, dynamics, mean, precisions)

    def draws_from(self, sites: dict[str, np.ndarray]) -> Draws:
        """From draws of all sites, the deterministic ones included."""
        plan, path = self.plan, sites["factors"]
        precisions = sites.get("period_precision", np.ones_like(path[:, 0]))
        coefficients = by_series(sites.get("series_coefficients", np.zeros((len(path), 0, *plan.shape))))
        return Draws(
            np.asarray(self.urn.settings(sites["setting"])).reshape(len(path), -1),
            plan.prior.from_sites(sites),
            Covariances.from_sites(sites, plan.shape).correlations(self.directions),
            FactorDynamics.from_sites(sites),
            path,
            sites["factors_mean"][..., -1],
            np.maximum(precisions, LEAST_PRECISION),
            sites.get("gaps", np.zeros((len(path), len(plan.gaps)))),
            plan.joined_effects(coefficients, sites.get("jump_sizes", np.zeros((len(path), 0)))),
        ).compact()


class PanelLaw(dist.Distribution):
    """Of the whole panel (time, row, col), given the unknowns.

    The ``covariates`` of the volatility are those of the cells that were observed; without them, all cells count as
    observed. ``unseen`` has the innovations of the series that have no data, whose values are then ignored. The
    ``offsets`` (series, time) take each value to its latent one, in its own period alone.
    """

    support = dist.constraints.independent(dist.constraints.real, 3)

    def __init__(
        self,
        model: JointModel,
        unknowns: Unknowns,
        covariates: np.ndarray | None = None,
        unseen: Array | None = None,
        offsets: Array | float = 0.0,
    ) -> None:
        self.offsets = offsets
        self.plan, self.unknowns, self.covariates, self.unseen = model.plan, unknowns, covariates, unseen
        self.filters: Filters = jax.tree.map(jnp.asarray, model.filters)
        super().__init__(event_shape=(self.plan.periods, *self.plan.shape))

    def path(self, value: Array) -> Array:
        return self.unknowns.correlations.projection(self.plan.ranks).T @ self._innovations(value)[0]

    def log_prob(self, value: Array) -> Array:
        own, (innovations, log_slopes) = self.unknowns, self._innovations(value)
        path = own.correlations.projection(self.plan.ranks).T @ innovations
        squares = (innovations * own.correlations.solve(innovations)).sum() - (path**2).sum()
        volume = path.shape[1] * own.correlations.log_determinant()
        outside = -(squares + volume + (innovations.size - path.size) * np.log(2 * np.pi)) / 2
        by_series = norm.logpdf(value[0].ravel(), 0, self.plan.first_sd) + log_slopes.sum(1)
        counted = ~self.plan.absent | (self.unseen is None)
        return outside + own.dynamics.log_density(path, own.mean) + (by_series * counted).sum()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(self.draw)(keys)[0].reshape(*sample_shape, *self.event_shape)

    def _innovations(self, value: Array) -> tuple[Array, Array]:
        """Z, and the log of its derivative in each value."""
        own, values = self.unknowns, value.reshape(len(value), -1)
        covariates = self._run(values, simulate=False)[1] if self.covariates is None else self.covariates
        start = jnp.zeros((values.shape[1], self.filters.design.shape[1]))

        def step(state: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._observe(own.setting, state, *item)

        errors = lax.scan(step, start, (jnp.arange(len(values)), values))[1].T
        logs = jnp.log(own.precisions) / 2 - own.scales.log_sizes(covariates[..., 1:])
        sds = self.filters.sds[1:, own.setting].T
        innovations = (errors[:, 1:] + self.offsets / sds) * jnp.exp(logs)
        if self.unseen is not None:
            innovations = innovations.at[np.flatnonzero(self.plan.absent)].set(self.unseen)
        return innovations, logs - jnp.log(sds)

    def draw(self, key: Array) -> tuple[Array, Array]:
        """A panel, and its factors' path."""
        own, (first_key, noise_key, factor_key) = self.unknowns, jax.random.split(key, 3)
        noise = own.correlations.colour(jax.random.normal(noise_key, self.plan.values[:, 1:].shape))
        shocks = own.mean + own.dynamics.innovation_root @ jax.random.normal(factor_key, own.mean.shape)
        path = lax.scan(
            lambda last, new: (own.dynamics.transition @ last + new,) * 2, 0 * shocks[:, 0], shocks.T
        )[1].T
        change = path - own.correlations.projection(self.plan.ranks).T @ noise
        innovations = (noise + own.correlations.loadings(self.plan.ranks) @ change) / jnp.sqrt(own.precisions)
        first = self.plan.first_sd * jax.random.normal(first_key, self.plan.first_sd.shape)
        return self._run(jnp.vstack([first, innovations.T]), simulate=True)[0].reshape(self.event_shape), path

    def _run(self, given: Array, simulate: bool) -> tuple[Array, Array]:
        """The values (time, series) and their covariates. To ``simulate``, all but the first are innovations."""
        own, filters, series = self.unknowns, self.filters, given.shape[1]
        references = jnp.broadcast_to(jnp.arange(REFERENCES)[:, None], (REFERENCES, series))
        settings = jnp.vstack([own.setting, references])
        counted = ~np.isin(np.arange(series), self.plan.rare)

        def step(carry: tuple[Array, Memory], item: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
            (states, memory), (time, value) = carry, item
            covariates, sds = memory.covariates(), filters.sds[time, settings]
            if simulate:
                size = sds[0] * jnp.exp(own.scales.log_sizes(covariates[..., None])[:, 0])
                value = jnp.where(time == 0, value, states[0] @ filters.design[time] + size * value)
            states, errors = self._observe(settings, states, time, value)
            return (states, memory.after(errors[1:], sds[1:], (time > 0) & counted)), (value, covariates)

        start = jnp.zeros((*settings.shape, filters.design.shape[1])), Memory.empty(REFERENCES, series)
        values, covariates = lax.scan(step, start, (jnp.arange(len(given)), given))[1]
        return values, covariates.transpose(1, 2, 0)

    def _observe(self, setting: Array, state: Array, time: Array, value: Array) -> tuple[Array, Array]:
        filters = self.filters
        error = (value - state @ filters.design[time]) / filters.sds[time, setting]
        return filters.persistence[setting] * (state + filters.gains[time, setting] * error[..., None]), error
