"""The joint density, as a NumPyro model with the states integrated out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from bayesmf.models import pooling
from bayesmf.models.component import Sites, SiteSource, flat_site, normal_site
from bayesmf.models.components.hyperpriors import Hyperpriors, under_hyperpriors
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.components.registry import block_components, scale_components
from bayesmf.models.distribution import panel_law, require_float64
from bayesmf.models.likelihood import dynamics_of, log_period_scale
from bayesmf.models.parameters import NOISE_PACF, NOISE_SCALE, SLOPES, Parameters, Scale, State, state_size
from bayesmf.models.problem import Problem
from bayesmf.runtime.batches import map_draws
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import dynamics, missing_pattern


def joint_model(problem: Problem, observed: bool = True) -> None:
    """The NumPyro model. With ``observed=False`` it draws the panel too."""
    require_float64()
    parameters = visit_sites(problem, numpyro.sample)
    panel = jnp.reshape(problem.y, problem.shape) if observed else None
    if (
        panel is not None
        and (aggregates := problem.pattern.aggregates) is not None
        and aggregates.paired.any()
    ):
        sizes = jnp.zeros(problem.y.shape).at[np.nonzero(aggregates.paired)]
        panel += aggregates.transfer(sizes.set(flat_site("transfers", aggregates.paired.sum()))).reshape(
            panel.shape
        )
    if panel is not None and sides_of(parameters) and len((gaps := gaps_of(problem))[0]):
        # Correlation links the series, so their gaps cannot be integrated out one series at a time.
        panel = jnp.asarray(panel).at[gaps].set(flat_site("gaps", len(gaps[0])))
        problem = problem._replace(
            pattern=missing_pattern(np.ones(problem.y.shape, bool), problem.noise_lags)
        )
    numpyro.sample("y", panel_law(parameters, problem), obs=panel)


def gaps_of(problem: Problem) -> tuple[np.ndarray, ...]:
    """The times, rows and columns of the missing cells."""
    return np.nonzero(~np.reshape(problem.pattern.observed, problem.shape))


def visit_sites(problem: Problem, source: SiteSource) -> Parameters:
    """State each site's prior in turn, and assemble the values that ``source`` gives into parameters."""

    def site(name: str, law: dist.Distribution) -> Array:
        return source(name, law) if np.prod(law.shape()) else jnp.zeros(law.shape())

    # These come first, since the other priors depend on them.
    kinds = [scale_components()[name] for name in problem.prior.scale_components]
    first = {kind.name: kind.visit_sites(site, problem) for kind in kinds if kind is Hyperpriors}
    prior = under_hyperpriors(problem, first.values()).prior
    blocks = {name: block_components()[name].visit_sites(site, prior) for name in sorted(prior.directions)}
    intercept = site("intercept", normal_site(0.0, prior.intercept_sd, *problem.shape[1:]))
    log_spreads, pooled = _visit_pools(site, prior.pools, problem.shape[1:])
    scales = tuple(first.get(kind.name) or kind.visit_sites(site, problem) for kind in kinds)
    coefficients = jnp.concatenate([intercept[None], pooled[SLOPES]])
    return Parameters(blocks, coefficients, pooled[NOISE_SCALE][0], pooled[NOISE_PACF], log_spreads, scales)


def _visit_pools(
    site: SiteSource, pools: pooling.Pools, table: tuple[int, ...]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The spreads, which all share one site, and then each pool's tables."""
    every = pools.stacked()
    typical = jnp.log(every.typical)[:, None]
    stacked = site("log_spreads", normal_site(typical, pooling.LOG_SPREAD_SD, len(typical), 3))
    variances = pooling.variances(every, stacked, table)
    log_spreads, tables = {}, {}
    for name, where in pools.positions.items():
        log_spreads[name] = stacked[where]
        tables[name] = site(name, pooling.Pooled(every.centre[where], variances[where], table))
    return log_spreads, tables


def from_sites(sites: Sites, problem: Problem) -> Parameters:
    return visit_sites(problem, lambda name, _: sites[name])


def to_sites(parameters: Parameters, problem: Problem) -> Sites:
    prior = problem.prior
    sites = {
        "intercept": parameters.coefficients[0],
        "log_spreads": prior.pools.stack(parameters.log_spreads),
    }
    sites |= parameters.pooled
    for name, block in parameters.blocks.items():
        sites |= block_components()[name].to_sites(block, prior)
    for name in prior.scale_components:
        sites |= parameters.scale(scale_components()[name]).to_sites()
    return {name: value for name, value in sites.items() if jnp.size(value)}


def log_prior(sites: Sites, problem: Problem) -> tuple[Array, Parameters]:
    """The prior density of the sites, and their parameters. It avoids NumPyro's global handler stack."""
    terms = []

    def score(name: str, law: dist.Distribution) -> Array:
        terms.append(law.log_prob(sites[name]))
        return sites[name]

    parameters = visit_sites(problem, score)
    return jnp.stack(terms).sum(), parameters


def log_posterior(sites: Sites, problem: Problem, scales: tuple[Scale, ...] = ()) -> Array:
    """The log joint density of `joint_model`. A problem that lacks its scales may be given their values."""
    prior, parameters = log_prior(sites, under_hyperpriors(problem, scales))
    parameters = parameters._replace(scales=parameters.scales + scales)
    return prior + panel_law(parameters, problem).log_prob(jnp.reshape(problem.y, problem.shape))


def draw_prior(problem: Problem, count: int, seed: int) -> State:
    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    return map_draws(lambda batch, _: _prior(batch, problem), keys, seed, "Prior", False)


@compiled
def _prior(keys: Array, problem: Problem) -> State:
    def one(key: Array) -> State:
        counter = itertools.count(1)
        parameters = visit_sites(problem, lambda _, law: law.sample(jax.random.fold_in(key, next(counter))))
        path = jax.random.normal(jax.random.fold_in(key, 0), (len(problem.y), state_size(parameters.blocks)))
        if parameters.blocks:
            path = dynamics.generate(
                dynamics_of(parameters.blocks, len(path), log_period_scale(parameters)), path
            )
        return State(parameters, path).kept()

    return lax.map(one, keys)
