"""Metropolis moves of the noise's distance from a unit root, made in its autoregressive coefficients φ.

Near a unit root the data fix the coefficients, but not the log of that distance. No single partial
autocorrelation can then move by itself, so updates of one lag at a time crawl. Arrays are (lags, series), and
``log_likelihood`` maps partial autocorrelations to a value for each series.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_sum

from bayesmf.conditionals.pooled_effects import Effects
from bayesmf.conditionals.randomness import Randomness, normal_log_density
from bayesmf.core.parameters import LARGEST_PACF, by_series, pacf_of
from bayesmf.statespace.lags import shift
from bayesmf.statespace.noise import levinson

# A step in log π has about this size for one series, and less for a group. Its log has this sd, as nothing adapts it.
STEP, LOG_STEP_SD = 1.5, 0.8
# A sweep moves each series so many times, and then either the rows, the columns or the whole panel.
SERIES_MOVES = 2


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

    def move(carry: tuple[Array, ...], turn: Array, randomness: Randomness) -> tuple[Array, ...]:
        values, means, current = carry
        kind = jnp.where(turn < SERIES_MOVES, 0, jnp.ceil(3 * randomness.uniform()).astype(int))
        owner, count, sd = owners[kind], counts[kind], sds[kind]

        def group_mean(table: Array) -> Array:
            return segment_sum(table.T, owner, series)[owner].T * count / series

        size, stretch = randomness.normal(2, series)[:, owner]
        step = STEP * size * jnp.exp(LOG_STEP_SD * stretch) * (count / series) ** 0.25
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
    taps = jnp.concatenate([jnp.ones_like(coefficients[:1]), -coefficients])

    def lower(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        (forward, backward), partial = carry, -carry[1][0]
        forward, backward = forward + partial * backward, shift(backward + partial * forward, -1)
        return (forward / (1 - partial**2), backward / (1 - partial**2)), partial

    return jnp.arctanh(lax.scan(lower, (taps, taps[::-1]), length=len(coefficients))[1][::-1] / LARGEST_PACF)


def _log_volume(pacf: Array) -> Array:
    """What turns a density of the atanh partial autocorrelations r into one of φ.

    ``|dφ / dr| = Π (1 - r[k])^⌊k/2⌋ (1 + r[k])^⌊(k-1)/2⌋`` (Jones 1987), and ``dr / d atanh r = 1 - r²``.
    """
    lag = np.arange(1, len(pacf) + 1)[:, None]
    return -((lag // 2 + 1) * jnp.log1p(-pacf) + (lag + 1) // 2 * jnp.log1p(pacf)).sum(0)
