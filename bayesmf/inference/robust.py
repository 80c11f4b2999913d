"""Conditionals of the Student weights and of the common volatility."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bayesmf.inference.choosers import Chooser, normal_log_density
from bayesmf.models import pooling, priors
from bayesmf.models.parameters import (
    SMALLEST_DF,
    Parameters,
    Volatility,
    by_series,
    dynamics_of,
    noise_of,
    pacf_of,
)
from bayesmf.models.problem import Problem
from bayesmf.statespace import dynamics
from bayesmf.statespace.lags import shift, widen
from bayesmf.statespace.noise import innovations


def draw_robust_terms(
    parameters: Parameters,
    problem: Problem,
    path: Array,
    noise: Array,
    chooser: Chooser,
    held: int | None = None,
) -> Parameters:
    """With ``held``, the laws stay as they are, and so do that many periods of the volatility."""
    if parameters.tails is None and parameters.volatility is None:
        return parameters
    law, span = noise_of(parameters, problem.pattern), problem.pattern.span
    squares = law.weights * innovations(law, noise) ** 2
    if (tails := parameters.tails) is not None:
        squares /= tails.weights
        if held is None:
            tails = tails._replace(log_excess_df=_draw_df(tails.log_excess_df, squares, span.sum(), chooser))
        gamma = _draw_gamma((tails.df + 1) / 2, squares.size, chooser).reshape(squares.shape)
        tails = tails._replace(weights=2 * gamma / (tails.df + squares))
        parameters, squares = parameters._replace(tails=tails), squares * tails.weights
    if (volatility := parameters.volatility) is not None:
        shocks = dynamics.whiten(dynamics_of(parameters.blocks, len(path), volatility.path), path)
        unscaled = (squares.sum(1) + (shocks**2).sum(1)) * jnp.exp(2 * volatility.path)
        moved = _draw_path(volatility, unscaled, span.sum(1) + path.shape[1], held or 0, chooser)
        squares *= jnp.exp(2 * (volatility.path - moved))[:, None]
        volatility = volatility._replace(path=moved)
        if held is not None:
            return parameters._replace(volatility=volatility)
        parameters = parameters._replace(volatility=_draw_law(volatility, chooser))
        parameters = _shift_level(parameters, problem, squares.sum(0), chooser)
    return parameters


def _draw_df(log_excess_df: Array, squares: Array, cells: Array, chooser: Chooser) -> Array:
    """With the weights integrated out."""

    def log_density(value: Array) -> Array:
        df = SMALLEST_DF + jnp.exp(value)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df) / 2
        # Logs are dear, so cells are multiplied together in eights first.
        groups = widen(squares.reshape(-1), -(-squares.size // 8) * 8).reshape(8, -1)
        logs = jnp.log(math.prod(1 + group / df[:, None] for group in groups)).sum(1)
        return cells * constant - (df + 1) / 2 * logs + normal_log_density(value, *priors.LOG_EXCESS_DF)

    return chooser.scalars(log_density, log_excess_df, jnp.minimum(10 / jnp.sqrt(cells), 0.7))


def _draw_path(volatility: Volatility, squares: Array, count: Array, held: int, chooser: Chooser) -> Array:
    """Even periods given the odd ones, then the reverse."""
    persistence, time = pacf_of(volatility.atanh_persistence), jnp.arange(len(squares))
    diagonal = 1 + persistence**2 * ((time > 0) & (time < len(time) - 1))
    sd = jnp.exp(volatility.log_scale) / jnp.sqrt(diagonal)

    def update(path: Array, parity: Array, chooser: Chooser) -> Array:
        mean = persistence * (shift(path, 1) + shift(path, -1)) / diagonal

        def log_density(value: Array) -> Array:
            return -count * value - squares * jnp.exp(-2 * value) / 2 + normal_log_density(value, mean, sd)

        drawn = chooser.scalars(log_density, path, (2 * count + sd**-2) ** -0.5)
        return jnp.where((time % 2 == parity) & (time >= held), drawn, path)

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
            _path_log_density(path, value, log_scale)
            + normal_log_density(value, *priors.ATANH_VOLATILITY_PERSISTENCE)
        ),
        atanh_persistence,
        2 * len(path) ** -0.5,
    )
    log_scale = chooser.scalars(
        lambda value: (
            _path_log_density(path, atanh_persistence, value)
            + normal_log_density(value, *priors.LOG_VOLATILITY_SCALE)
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
    overall_sd = jnp.sqrt(
        pooling.variances(prior.pool, parameters.log_spreads, problem.shape)[position, 3] / len(log_noise)
    )

    def log_density(step: Array) -> Array:
        total = _path_log_density(path + step[:, None], persistence, log_scale)
        total += normal_log_density(log_noise.mean() - step, prior.pool.centre[position], overall_sd)
        for block in parameters.blocks.values():
            own = -jnp.log(jnp.diag(block.col.whitener)).mean()
            total += normal_log_density(own - step, prior.log_innovation_scale, prior.innovation_log_sd)
        # The noise floor does not move, so the likelihood changes a little.
        ratio = (
            parameters.noise_scale(log_noise - step[:, None])
            * jnp.exp(step[:, None])
            / parameters.noise_scale(log_noise)
        )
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


def _draw_gamma(shape: Array, count: int, chooser: Chooser) -> Array:
    """Marsaglia and Tsang's method, for one shape above 2. Spare draws replace the 2% that it rejects."""
    size, total = shape - 1 / 3, count + count // 20 + 30
    normal = chooser.normal(total)
    cube = jnp.maximum(1 + normal / jnp.sqrt(9 * size), 1e-100) ** 3
    accepted = chooser.uniform(total) < jnp.exp(normal**2 / 2 + size * (1 - cube + jnp.log(cube)))
    spares = count + jnp.nonzero(accepted[count:], size=total - count)[0]
    return (
        size * cube[jnp.where(accepted[:count], np.arange(count), spares[_running_count(~accepted[:count])])]
    )


def _running_count(flags: Array) -> Array:
    """How many flags come before each: a cumulative sum by matrix products, which XLA runs far faster."""
    side = math.isqrt(len(flags)) + 1
    table, before = (
        widen(flags.astype(jnp.float32), side**2).reshape(side, side),
        np.tri(side, k=-1, dtype="f"),
    )
    return (table @ before.T + (before @ table.sum(1))[:, None]).reshape(-1)[: len(flags)].astype(jnp.int32)
