"""A Metropolis update of all of a noise's later lags at once. Arrays are (lags, series).

With a seasonal root near 1 the lags are tied together, and updates of one at a time crawl.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.conditionals.pooled_effects import Effects
from bayesmf.conditionals.randomness import Randomness, normal_log_density
from bayesmf.conditionals.regression import ROUNDING
from bayesmf.core.parameters import by_series, pacf_of
from bayesmf.statespace.lags import materialise
from bayesmf.statespace.linalg import cholesky, solve_root
from bayesmf.statespace.noise import levinson
from bayesmf.terms.noise.likelihood import NoiseLikelihood

NEWTON_STEPS, PROPOSALS = 2, 2
# No step towards the mode moves an atanh partial autocorrelation further than this.
LONGEST_STEP = 1.0
# So often the proposals stay near the current value, down to this share of the approximation's width.
NEAR_SHARE, SMALLEST_WIDTH = 1 / 3, 0.1


def move_later_lags(
    atanh_pacf: Array, effects: Effects, likelihood: NoiseLikelihood, randomness: Randomness
) -> Array:
    """All lags but the first, by proposals from a normal approximation.

    A value in the approximation's far tail would never be left for an independent draw. So the proposals are at
    times drawn about a point near the current value, which is as likely to have come from any of them
    (Tjelmeland 2004; Cotter et al. 2013).
    """
    first, current = atanh_pacf[:1], atanh_pacf[1:]
    (lags, series), mean, sd = current.shape, by_series(effects.mean)[1:], effects.sd[1:, None]

    def target(values: Array) -> Array:
        fit = likelihood.at(pacf_of(jnp.vstack([first, values])))
        return fit + normal_log_density(values, mean, sd).sum(0)

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point = carry[0]
        information = _information(pacf_of(jnp.vstack([first, point])), likelihood)
        root = cholesky(information + np.eye(lags) / sd**2)
        slope = jax.grad(lambda values: target(values).sum())(point).T[..., None]
        change = solve_root(root, solve_root(root, slope), transposed=True)[..., 0].T
        return point + change.clip(-LONGEST_STEP, LONGEST_STEP), root

    # The approximation must not depend on the values that it proposes for, so it starts from the prior's mean.
    centre, root = lax.fori_loop(0, NEWTON_STEPS, improve, (mean, jnp.zeros((series, lags, lags))))
    white = (root * (current - centre).T[..., None]).sum(1)
    width = SMALLEST_WIDTH ** jnp.maximum(1 - randomness.uniform(series, 1) / NEAR_SHARE, 0.0)
    kept = jnp.sqrt(1 - width**2)
    near = kept * white + width * randomness.normal(series, lags)
    drawn = (kept * near)[..., None] + width[..., None] * randomness.normal(series, lags, PROPOSALS)
    values = materialise(
        jnp.concatenate([current[None], centre + solve_root(root, drawn, transposed=True).T])
    )

    lengths = jnp.concatenate([(white**2).sum(1)[None], (drawn**2).sum(1).T])
    scores = materialise(jax.vmap(target)(values) + lengths / 2)
    score, hurdles = scores[0], jnp.log(randomness.uniform(PROPOSALS, series))
    for proposal, proposed, hurdle in zip(values[1:], scores[1:], hurdles, strict=True):
        accept = hurdle < proposed - score
        current, score = jnp.where(accept, proposal, current), jnp.where(accept, proposed, score)
    return jnp.vstack([first, current])


def _information(pacf: Array, likelihood: NoiseLikelihood) -> Array:
    """(series, lag, lag): Gauss and Newton's curvature in the later lags' atanh."""
    lags = len(pacf) - 1
    # The taps are linear in each partial autocorrelation, so a step of 1 gives the slope.
    taps = jax.vmap(lambda own: levinson(own)[0][-1])(pacf + np.diag(np.arange(lags + 1) > 0)[..., None])
    slopes = materialise(((taps[1:] - taps[0]) * (1 - pacf[1:, None] ** 2)).transpose(2, 0, 1))
    products = slopes @ jnp.moveaxis(likelihood.moments(pacf), 2, 0) @ slopes.mT
    # The moments leave out a span's first cells. Each tells about 1 of each lag.
    return products * (1 + ROUNDING * np.eye(lags)) + lags * np.eye(lags)
