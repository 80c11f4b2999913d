"""Conditionals of the Student weights and of the common volatility."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bayesmf.inference.choosers import Chooser, normal_log_density
from bayesmf.models import pooling, priors
from bayesmf.models.parameters import (
    SMALLEST_DF,
    Parameters,
    Tails,
    Volatility,
    by_series,
    dynamics_of,
    noise_of,
    noise_scale_of,
    pacf_of,
)
from bayesmf.models.problem import Problem
from bayesmf.statespace import dynamics
from bayesmf.statespace.lags import shift
from bayesmf.statespace.noise import innovations

# Each succeeds more than 95% of the time, so all fail in fewer than one cell in 100,000.
GAMMA_TRIES = 4


def standardised_squares(parameters: Parameters, problem: Problem, noise: Array) -> Array:
    """Each noise innovation's square over its variance."""
    law = noise_of(parameters, problem.pattern)
    return law.weights * innovations(law, noise) ** 2


def draw_tails(tails: Tails, squares: Array, span: Array, chooser: Chooser) -> Tails:
    """The degrees of freedom with the weights integrated out, then the weights."""
    squares, cells = squares / tails.weights, span.sum()

    def log_density(value: Array) -> Array:
        df = SMALLEST_DF + jnp.exp(value)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df) / 2
        fit = cells * constant - (df + 1) / 2 * jnp.log1p(squares.reshape(-1) / df[:, None]).sum(1)
        return fit + normal_log_density(value, *priors.LOG_EXCESS_DF)

    width = jnp.minimum(15 / jnp.sqrt(cells), 0.7)
    tails = tails._replace(log_excess_df=chooser.scalars(log_density, tails.log_excess_df, width))
    gamma = _draw_gamma((tails.df + span) / 2, chooser)
    return tails._replace(weights=2 * gamma / (tails.df + squares))


def draw_volatility(
    parameters: Parameters, problem: Problem, path: Array, squares: Array, chooser: Chooser
) -> Parameters:
    assert parameters.volatility is not None
    volatility, periods = parameters.volatility, len(path)
    state_squares = dynamics.whiten(dynamics_of(parameters.blocks, periods, volatility.path), path) ** 2
    unscaled = (squares.sum(1) + state_squares.sum(1)) * jnp.exp(2 * volatility.path)
    moved = _draw_path(volatility, unscaled, problem.pattern.span.sum(1) + path.shape[1], chooser)
    squares = squares * jnp.exp(2 * (volatility.path - moved))[:, None]
    volatility = _draw_law(volatility._replace(path=moved), chooser)
    return _shift_level(parameters._replace(volatility=volatility), problem, squares.sum(0), chooser)


def _draw_path(volatility: Volatility, squares: Array, count: Array, chooser: Chooser) -> Array:
    """Even periods given the odd ones, then the reverse."""
    persistence, time = pacf_of(volatility.atanh_persistence), jnp.arange(len(squares))
    diagonal = 1 + persistence**2 * ((time > 0) & (time < len(time) - 1))
    sd = jnp.exp(volatility.log_scale) / jnp.sqrt(diagonal)

    def update(path: Array, parity: Array, chooser: Chooser) -> Array:
        mean = persistence * (shift(path, 1) + shift(path, -1)) / diagonal

        def log_density(value: Array) -> Array:
            return -count * value - squares * jnp.exp(-2 * value) / 2 + normal_log_density(value, mean, sd)

        return jnp.where(time % 2 == parity, chooser.scalars(log_density, path, (2 * count + sd**-2) ** -0.5), path)

    return chooser.loop(update, volatility.path, 2, 3 * len(time))


def _path_log_density(path: Array, atanh_persistence: Array, log_scale: Array) -> Array:
    persistence = pacf_of(atanh_persistence)
    squares = (1 - persistence**2) * path[..., 0] ** 2
    squares += ((path[..., 1:] - persistence[..., None] * path[..., :-1]) ** 2).sum(-1)
    return (jnp.log1p(-(persistence**2)) - squares * jnp.exp(-2 * log_scale)) / 2 - path.shape[-1] * log_scale


def _draw_law(volatility: Volatility, chooser: Chooser) -> Volatility:
    path, atanh_persistence, log_scale = volatility
    atanh_persistence = chooser.scalars(
        lambda value: (
            _path_log_density(path, value, log_scale) + normal_log_density(value, *priors.ATANH_VOLATILITY_PERSISTENCE)
        ),
        atanh_persistence,
        2 * len(path) ** -0.5,
    )
    log_scale = chooser.scalars(
        lambda value: (
            _path_log_density(path, atanh_persistence, value) + normal_log_density(value, *priors.LOG_VOLATILITY_SCALE)
        ),
        log_scale,
        (2 * len(path)) ** -0.5,
    )
    return Volatility(path, atanh_persistence, log_scale)


def _shift_level(parameters: Parameters, problem: Problem, squares: Array, chooser: Chooser) -> Parameters:
    """Raise the volatility path and lower every scale by as much: a ridge that only the priors see."""
    assert parameters.volatility is not None
    (path, persistence, log_scale), prior = parameters.volatility, problem.prior
    position, log_noise = len(parameters.coefficients) - 1, by_series(parameters.log_noise_scale)
    overall_sd = jnp.sqrt(pooling.variances(prior.pool, parameters.log_spreads, problem.shape)[position, 3] / len(log_noise))

    def log_density(step: Array) -> Array:
        total = _path_log_density(path + step[:, None], persistence, log_scale)
        total += normal_log_density(log_noise.mean() - step, prior.pool.centre[position], overall_sd)
        for block in parameters.blocks.values():
            own = -jnp.log(jnp.diag(block.col.whitener)).mean()
            total += normal_log_density(own - step, prior.log_innovation_scale, prior.innovation_log_sd)
        # The noise floor does not move, so the likelihood changes a little.
        ratio = noise_scale_of(log_noise - step[:, None]) * jnp.exp(step[:, None]) / noise_scale_of(log_noise)
        return total - (problem.pattern.span.sum(0) * jnp.log(ratio) + squares / ratio**2 / 2).sum(1)

    gap = 1 - pacf_of(persistence)
    information = (len(path) * gap**2 + 2 * gap) * jnp.exp(-2 * log_scale) + overall_sd**-2
    step = chooser.scalars(log_density, jnp.zeros(()), information**-0.5)
    blocks = {
        name: block._replace(col=block.col._replace(whitener=block.col.whitener * jnp.exp(step)))
        for name, block in parameters.blocks.items()
    }
    return parameters._replace(
        blocks=blocks,
        log_noise_scale=parameters.log_noise_scale - step,
        volatility=Volatility(path + step, persistence, log_scale),
    )


def _draw_gamma(shape: Array, chooser: Chooser) -> Array:
    """Marsaglia and Tsang's method, for shapes of at least 1. Should every try fail, the mean stands in."""
    size, drawn = shape - 1 / 3, shape
    for _ in range(GAMMA_TRIES):
        normal = chooser.normal(*shape.shape)
        cube = jnp.maximum(1 + normal / jnp.sqrt(9 * size), 1e-100) ** 3
        accepted = jnp.log(chooser.uniform(*shape.shape)) < normal**2 / 2 + size * (1 - cube + jnp.log(cube))
        drawn = jnp.where(accepted, size * cube, drawn)
    return drawn
