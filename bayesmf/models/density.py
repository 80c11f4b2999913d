"""The joint density, as a NumPyro model with the states integrated out. Every engine targets it."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from bayesmf.models import pooling, priors
from bayesmf.models.anchor import Directions
from bayesmf.models.charts import Sites, block_from_sites, sites_from_block, transitions_from_site
from bayesmf.models.distribution import MatrixStateSpace, require_float64
from bayesmf.models.parameters import (
    Parameters,
    Tails,
    Volatility,
    pacf_of,
    spectral_radius,
    volatility_path,
)
from bayesmf.models.problem import Prior, Problem

# Supplies the value of a site, given its name and prior.
Source = Callable[[str, dist.Distribution], Any]

# The sites with entries for each series, in the order of the coefficients and then the pooled quantities.
SERIES_SITES = ("intercept", "slopes", "log_noise_scale", "atanh_noise_pacf")


def joint_model(problem: Problem, observed: bool = True) -> None:
    """The NumPyro model. With ``observed=False`` it draws the panel too."""
    require_float64()
    parameters = visit_sites(problem, numpyro.sample)
    panel = jnp.reshape(problem.y, problem.shape) if observed else None
    numpyro.sample("y", panel_law(parameters, problem), obs=panel)


def panel_law(parameters: Parameters, problem: Problem) -> MatrixStateSpace:
    return MatrixStateSpace(
        problem.pattern,
        parameters.noise_scale(),
        **parameters.blocks,
        mean=jnp.tensordot(problem.regressors, parameters.coefficients, 1),
        noise_pacf=pacf_of(parameters.atanh_pacf),
        noise_weights=parameters.tails and parameters.tails.weights,
        log_volatility=volatility_path(parameters),
    )


def visit_sites(problem: Problem, source: Source) -> Parameters:
    """State each site's prior in turn, and assemble the values that ``source`` gives into parameters."""
    prior, (periods, *table) = problem.prior, problem.shape

    def site(name: str, law: dist.Distribution) -> Array:
        return source(name, law) if np.prod(law.shape()) else jnp.zeros(law.shape())

    blocks = {}
    for name, directions in sorted(prior.directions.items()):
        values = {key: site(f"{name}_{key}", law) for key, law in block_priors(prior, directions).items()}
        blocks[name] = block_from_sites(values, directions)
    intercept = site("intercept", _normal(0.0, prior.intercept_sd, *table))
    typical = jnp.log(prior.pool.typical)[:, None]
    log_spreads = site("log_spreads", _normal(typical, pooling.LOG_SPREAD_SD, len(typical), 3))
    variances = pooling.variances(prior.pool, log_spreads, problem.shape)
    slopes, log_noise_scale, atanh_pacf = (
        site(name, pooling.Pooled(prior.pool.centre[part], variances[part], problem.shape[1:]))
        for name, part in _pooled_sites(problem).items()
    )
    tails = volatility = None
    if prior.student:
        tails = Tails(site("log_excess_df", _normal(*priors.LOG_EXCESS_DF)), None)
        # Weights outside the spans touch nothing. Their law is the one that is cheapest for Gibbs.
        law = dist.Gamma((tails.df + ~problem.pattern.span) / 2, tails.df / 2).to_event(2)
        tails = tails._replace(weights=site("noise_weights", law))
    if prior.volatility:
        persistence = site("atanh_volatility_persistence", _normal(*priors.ATANH_VOLATILITY_PERSISTENCE))
        log_scale = site("log_volatility_scale", _normal(*priors.LOG_VOLATILITY_SCALE))
        path = site("log_volatility", _autoregression(pacf_of(persistence), jnp.exp(log_scale), periods))
        volatility = Volatility(path, persistence, log_scale)
    coefficients = jnp.concatenate([intercept[None], slopes])
    return Parameters(blocks, coefficients, log_noise_scale[0], atanh_pacf, log_spreads, tails, volatility)


def from_sites(sites: Sites, problem: Problem) -> Parameters:
    return visit_sites(problem, lambda name, _: sites[name])


def to_sites(parameters: Parameters, problem: Problem) -> Sites:
    sites = {"intercept": parameters.coefficients[0], "log_spreads": parameters.log_spreads}
    sites |= {name: parameters.pooled[part] for name, part in _pooled_sites(problem).items()}
    for name, block in parameters.blocks.items():
        own = sites_from_block(block, problem.prior.directions[name])
        sites |= {f"{name}_{key}": value for key, value in own.items()}
    if parameters.tails is not None:
        sites |= dict(zip(("log_excess_df", "noise_weights"), parameters.tails, strict=True))
    if parameters.volatility is not None:
        names = ("log_volatility", "atanh_volatility_persistence", "log_volatility_scale")
        sites |= dict(zip(names, parameters.volatility, strict=True))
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


class StableTransitions(dist.Distribution):
    """Normal coordinates of A and B, cut to the stable region. The density omits the cut's constant."""

    support = dist.constraints.independent(dist.constraints.real, 2)
    pytree_data_fields: ClassVar = ("anchors", "sd")
    pytree_aux_fields: ClassVar = ("col_rank",)

    def __init__(self, anchors: Array, col_rank: int, sd: Array) -> None:
        self.anchors, self.col_rank, self.sd = anchors, col_rank, sd
        lags, row_rank, _ = anchors.shape
        super().__init__(event_shape=(lags, row_rank**2 - 1 + col_rank**2))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            key, use = jax.random.split(carry[0])
            return key, self.sd * jax.random.normal(use, self.event_shape)

        def one(key: Array) -> Array:
            return lax.while_loop(lambda carry: ~self._stable(carry[1]), propose, propose((key, key)))[1]

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return lax.map(one, keys).reshape(*sample_shape, *self.event_shape)

    @jax.jit
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        stable = jnp.vectorize(self._stable, signature="(l,k)->()")(value)
        return jnp.where(stable, _normal(0.0, self.sd, *self.event_shape).log_prob(value), -jnp.inf)

    def _stable(self, value: Array) -> Array:
        return (
            spectral_radius(*transitions_from_site(lax.stop_gradient(value), self.anchors, self.col_rank)) < 1
        )


def block_priors(prior: Prior, directions: Directions) -> dict[str, dist.Distribution]:
    laws = {
        "transitions": StableTransitions(
            directions.transition, directions.col.shape[1], prior.transition_sds(len(directions.transition))
        ),
        "log_scale": _normal(prior.log_innovation_scale, prior.innovation_log_sd),
    }
    for label, (size, rank) in (("row", directions.row.shape), ("col", directions.col.shape)):
        laws[f"{label}_loadings"] = _normal(0.0, prior.loading_sd, size - rank, rank)
        laws[f"{label}_scales"] = _normal(0.0, priors.RELATIVE_SCALE_SD, rank - 1)
        laws[f"{label}_mixing"] = _normal(0.0, priors.MIXING_SD, rank * (rank - 1) // 2)
    return laws


def _pooled_sites(problem: Problem) -> dict[str, slice]:
    slopes = problem.regressors.shape[1] - 1
    return {
        "slopes": slice(slopes),
        "log_noise_scale": slice(slopes, slopes + 1),
        "atanh_noise_pacf": slice(slopes + 1, None),
    }


def _normal(mean: Any, sd: Any, *shape: int) -> dist.Distribution:
    return dist.Normal(jnp.broadcast_to(mean, shape), sd, validate_args=False).to_event(len(shape))


def _autoregression(persistence: Array, scale: Array, periods: int) -> dist.Distribution:
    first = jnp.where(jnp.arange(periods) == 0, (1 - persistence**2) ** -0.5, 1.0)
    recursion = dist.transforms.RecursiveLinearTransform(jnp.reshape(persistence, (1, 1)))
    flatten = dist.transforms.ReshapeTransform((periods,), (periods, 1))
    return dist.TransformedDistribution(
        _normal(0.0, (scale * first)[:, None], periods, 1), [recursion, flatten]
    )
