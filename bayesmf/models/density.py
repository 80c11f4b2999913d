"""The joint density, as a NumPyro model with the states integrated out."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesmf.core import pooling
from bayesmf.core.parameters import NOISE_PACF, NOISE_SCALE, SLOPES, Parameters
from bayesmf.core.problem import Problem
from bayesmf.models.distribution import panel_law, require_float64
from bayesmf.statespace import missing_pattern
from bayesmf.terms import block_terms, scale_terms
from bayesmf.terms.base import Sites, SiteSource, normal_site
from bayesmf.terms.correlation.term import sides_of


def joint_model(problem: Problem, observed: bool = True) -> None:
    """The NumPyro model. With ``observed=False`` it draws the panel too."""
    require_float64()
    parameters = visit_sites(problem, numpyro.sample)
    panel = jnp.reshape(problem.y, problem.shape) if observed else None
    if panel is not None and sides_of(parameters) and len((gaps := gaps_of(problem))[0]):
        # Correlation links the series, so their gaps cannot be integrated out one series at a time.
        flat = dist.ImproperUniform(dist.constraints.real, (), gaps[0].shape)
        panel = jnp.asarray(panel).at[gaps].set(numpyro.sample("gaps", flat))
        problem = problem._replace(
            pattern=missing_pattern(np.ones(problem.y.shape, bool), problem.noise_lags)
        )
    numpyro.sample("y", panel_law(parameters, problem), obs=panel)


def gaps_of(problem: Problem) -> tuple[np.ndarray, ...]:
    """The times, rows and columns of the missing cells."""
    return np.nonzero(~np.reshape(problem.pattern.observed, problem.shape))


def visit_sites(problem: Problem, source: SiteSource) -> Parameters:
    """State each site's prior in turn, and assemble the values that ``source`` gives into parameters."""
    prior = problem.prior

    def site(name: str, law: dist.Distribution) -> Array:
        return source(name, law) if np.prod(law.shape()) else jnp.zeros(law.shape())

    blocks = {name: block_terms()[name].visit_sites(site, prior) for name in sorted(prior.directions)}
    intercept = site("intercept", normal_site(0.0, prior.intercept_sd, *problem.shape[1:]))
    log_spreads, pooled = _visit_pools(site, prior.pools, problem.shape[1:])
    scales = tuple(scale_terms()[name].visit_sites(site, problem, pooled) for name in prior.scale_terms)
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
        sites |= block_terms()[name].to_sites(block, prior)
    for name in prior.scale_terms:
        sites |= parameters.scale(scale_terms()[name]).to_sites()
    return {name: value for name, value in sites.items() if jnp.size(value)}


def log_prior(sites: Sites, problem: Problem) -> tuple[Array, Parameters]:
    """The prior density of the sites, and their parameters. It avoids NumPyro's global handler stack."""
    terms = []

    def score(name: str, law: dist.Distribution) -> Array:
        terms.append(law.log_prob(sites[name]))
        return sites[name]

    parameters = visit_sites(problem, score)
    return jnp.stack(terms).sum(), parameters


def log_posterior(sites: Sites, problem: Problem) -> Array:
    """The log joint density of `joint_model`."""
    prior, parameters = log_prior(sites, problem)
    return prior + panel_law(parameters, problem).log_prob(jnp.reshape(problem.y, problem.shape))
