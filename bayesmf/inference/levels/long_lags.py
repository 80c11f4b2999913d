"""Metropolis moves for autoregressions of several lags, where updates of one lag at a time crawl.

Near a unit root the data fix the coefficients φ, but not the log of the distance from that root, so no single partial
autocorrelation can move by itself. A seasonal root near 1 ties the later lags together. Arrays are (lags, series).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_sum

from bayesmf.inference.levels.regression import ROUNDING
from bayesmf.models.components.autoregression import NoiseLikelihood
from bayesmf.models.parameters import LARGEST_PACF, pacf_of
from bayesmf.models.pooling import Effects
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.statespace.lags import materialise, shift
from bayesmf.statespace.linalg import by_series, cholesky, solve_root
from bayesmf.statespace.noise import levinson

# A step in log π has about this size for one series, and less for a group. Its log has this sd, as nothing adapts it.
ROOT_STEP, LOG_ROOT_STEP_SD = 1.5, 0.8
# A sweep moves each series so many times, and then either the rows, the columns or the whole panel.
SERIES_MOVES = 2

NEWTON_STEPS, PROPOSALS = 2, 2
# No step towards the mode moves an atanh partial autocorrelation further than this.
LONGEST_STEP = 1.0
# So often the proposals stay near the current value, down to this share of the approximation's width.
NEAR_SHARE, SMALLEST_WIDTH = 1 / 3, 0.1


def move_lags(
    atanh_pacf: Array, effects: Effects, likelihood: NoiseLikelihood, hard: Array, randomness: Randomness
) -> tuple[Array, Effects]:
    """Only a ``hard`` posterior repays `move_roots`."""
    moved = partial(move_roots, log_likelihood=likelihood.at, randomness=randomness)
    atanh_pacf, effects = lax.cond(hard, moved, lambda *same: same, atanh_pacf, effects)
    return move_later_lags(atanh_pacf, effects, likelihood, randomness), effects


def move_roots(
    atanh_pacf: Array, effects: Effects, log_likelihood: Callable[[Array], Array], randomness: Randomness
) -> tuple[Array, Effects]:
    """A random walk in the log of the distance from a unit root, ``π = 1 - Σφ = Π(1 - r)``, shared by a group.

    All lags take an equal part of the change. A group's effects move by the mean change of its series'
    ``atanh_pacf``, which keeps volume.
    """
    (lags, series), (rows, cols) = atanh_pacf.shape, effects.mean.shape[1:]
    index = np.arange(series)
    # Four kinds of group: series, rows, columns, panel. The panel is like a single row, of all rows' mean effect.
    owners = jnp.array([index, index // cols, index % cols, 0 * index])
    counts = jnp.array([series, rows, cols, 1.0])
    sds = jnp.stack([effects.sd, *effects.side_sds, effects.side_sds[0] / np.sqrt(rows)])[..., None]
    levels = effects.level_variances[np.array([0, 0, 1, 0])][..., None]

    def score(values: Array) -> Array:
        pacf = pacf_of(values)
        return log_likelihood(pacf) + _log_volume(pacf) + jnp.log1p(-pacf).sum(0)

    def move(carry: tuple, turn: Array, randomness: Randomness) -> tuple:
        values, means, current = carry
        kind = jnp.where(turn < SERIES_MOVES, 0, jnp.ceil(3 * randomness.uniform()).astype(int))
        owner, count, sd = owners[kind], counts[kind], sds[kind]

        def group_mean(table: Array) -> Array:
            return segment_sum(table.T, owner, series)[owner].T * count / series

        size, stretch = randomness.normal(2, series)[:, owner]
        step = ROOT_STEP * size * jnp.exp(LOG_ROOT_STEP_SD * stretch) * (count / series) ** 0.25
        proposal = _atanh_pacf(_coefficients(values) - (1 - pacf_of(values)).prod(0) * jnp.expm1(step) / lags)
        proposed, carried = score(proposal), group_mean(proposal - values) * (kind > 0)
        # As in `Effects.offsets`: given a draw of the level that they share, the groups are independent.
        offsets, own = group_mean(means) - effects.centre[:, None], sd**2 / count
        share = levels[kind] / (levels[kind] + own)
        offsets -= share * offsets.mean(1, keepdims=True) + jnp.sqrt(share * own) * randomness.normal(lags, 1)
        of_series = normal_log_density(proposal, means + carried, effects.sd[:, None])
        of_series -= normal_log_density(values, means, effects.sd[:, None])
        of_group = normal_log_density(offsets + carried, 0.0, sd) - normal_log_density(offsets, 0.0, sd)
        gain = group_mean(proposed - current + of_series.sum(0)) * series / count + of_group.sum(0)
        accept = jnp.log(randomness.uniform(series))[owner] < gain  # false if a proposal is not stationary
        moved = proposal, means + carried, proposed
        return tuple(jnp.where(accept, new, old) for new, old in zip(moved, carry, strict=True))

    values, means, _ = randomness.loop(
        move, (atanh_pacf, by_series(effects.mean), score(atanh_pacf)), SERIES_MOVES + 1
    )
    return values, effects._replace(mean=means.reshape(effects.mean.shape))


def _coefficients(atanh_pacf: Array) -> Array:
    return -levinson(pacf_of(atanh_pacf))[0][-1, 1:]


def _atanh_pacf(coefficients: Array) -> Array:
    """By Levinson's recursion run backwards; NaN where the coefficients are not stationary."""
    polynomial = jnp.concatenate([jnp.ones_like(coefficients[:1]), -coefficients])

    def lower(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        (forward, backward), partial = carry, -carry[1][0]
        forward, backward = forward + partial * backward, shift(backward + partial * forward, -1)
        return (forward / (1 - partial**2), backward / (1 - partial**2)), partial

    return jnp.arctanh(
        lax.scan(lower, (polynomial, polynomial[::-1]), length=len(coefficients))[1][::-1] / LARGEST_PACF
    )


def _log_volume(pacf: Array) -> Array:
    """What turns a density of the atanh partial autocorrelations r into one of φ.

    ``|dφ / dr| = Π (1 - r[k])^⌊k/2⌋ (1 + r[k])^⌊(k-1)/2⌋`` (Jones 1987), and ``dr / d atanh r = 1 - r²``.
    """
    lag = np.arange(1, len(pacf) + 1)[:, None]
    return -((lag // 2 + 1) * jnp.log1p(-pacf) + (lag + 1) // 2 * jnp.log1p(pacf)).sum(0)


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
    # The lag polynomial is linear in each partial autocorrelation, so a step of 1 gives the slope.
    polynomial = jax.vmap(lambda own: levinson(own)[0][-1])(
        pacf + np.diag(np.arange(lags + 1) > 0)[..., None]
    )
    slopes = materialise(((polynomial[1:] - polynomial[0]) * (1 - pacf[1:, None] ** 2)).transpose(2, 0, 1))
    products = slopes @ jnp.moveaxis(likelihood.moments(pacf), 2, 0) @ slopes.mT
    # The moments leave out a span's first cells. Each tells about 1 of each lag.
    return products * (1 + ROUNDING * np.eye(lags)) + lags * np.eye(lags)
