"""EM's step in the noise's parameters, with the gaps integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesmf.conditionals.pooled_effects import Effects
from bayesmf.conditionals.randomness import Randomness, normal_log_density
from bayesmf.core.parameters import NOISE_PACF, NOISE_SCALE, Parameters, by_series
from bayesmf.core.problem import Problem
from bayesmf.core.system import noise_of
from bayesmf.statespace import noise_precision
from bayesmf.terms.noise.conditionals import update_scale

# Fractions of a scoring step that are tried for the partial autocorrelations.
STEP_SIZES = (1.0, 0.3, 0.05)


def improve_noise(
    parameters: Parameters, problem: Problem, products: Array, effects: dict[str, Effects]
) -> Parameters:
    """A scoring step in each series' partial autocorrelations, kept only where it helps; then the scales.

    The objective is ``(log det P - E e'Pe) / 2 + log prior``, where P is the precision of the observed cells' noise.
    ``products``, summed against the band of P, give that expectation.
    """
    pattern, current = problem.pattern, by_series(parameters.atanh_pacf)
    lags, count = len(current), pattern.observed.sum(0)
    means, sds = by_series(effects[NOISE_PACF].mean), effects[NOISE_PACF].sd[:, None]

    def with_pacf(atanh_pacf: Array) -> Parameters:
        return parameters._replace(atanh_pacf=atanh_pacf.reshape(parameters.atanh_pacf.shape))

    def evaluate(atanh_pacf: Array) -> tuple[Array, Array]:
        precision = noise_precision(noise_of(with_pacf(atanh_pacf), pattern), pattern)
        squares = (precision.band * products).sum((0, 1))
        prior = normal_log_density(atanh_pacf, means, sds).sum(0)
        return (precision.log_determinant - squares) / 2 + prior, squares

    if lags:
        value, pullback, squares = jax.vjp(evaluate, current, has_aux=True)
        information = count * (1 - jnp.tanh(current) ** 2) + 2 + sds**-2
        direction = jnp.clip(pullback(jnp.ones_like(value))[0] / information, -1, 1)

        def keep_better(best: Any, size: Array) -> tuple[Any, None]:
            trial = (*evaluate(current + size * direction), current + size * direction)
            return tuple(jnp.where(trial[0] > best[0], *pair) for pair in zip(trial, best, strict=True)), None

        (_, squares, current), _ = lax.scan(keep_better, (value, squares, current), jnp.array(STEP_SIZES))
    else:
        squares = evaluate(current)[1]
    squares *= by_series(parameters.noise_scale()) ** 2
    return update_scale(with_pacf(current), squares, count, effects[NOISE_SCALE], Randomness(None))
