"""The conditionals of each block's matrix autoregression, given its path."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert

from bayesmf.models.components.blocks import MIXING_SD
from bayesmf.models.likelihood import log_period_scale, period_weights
from bayesmf.models.parameters import (
    BlockParameters,
    Parameters,
    Side,
    is_integrated,
    spectral_radius,
    state_slices,
)
from bayesmf.models.priors import RELATIVE_SCALE_SD
from bayesmf.models.problem import Hyperparameters
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.statespace.lags import lagged, shift
from bayesmf.statespace.linalg import draw_constrained, draw_normal

# The share of the way that EM goes towards an unstable maximum.
PARTIAL_STEP = 1 / 8


class LagMoments(NamedTuple):
    """``Σ_t weight[t] X[t-l][a, b] X[t-m][c, d]``, indexed (l, a, b, m, c, d), and the number of periods."""

    products: Array
    periods: int


def update_dynamics(
    parameters: Parameters,
    prior: Hyperparameters,
    path: Array,
    randomness: Randomness,
    path_covariance: Array | None = None,
) -> Parameters:
    """For each block, A and Qr given B and Qc, then the reverse. EM adds the path's covariance."""
    blocks = {}
    for name, where in state_slices(parameters.blocks).items():
        block = parameters.blocks[name]
        covariance = None if path_covariance is None else path_covariance[:, :, where, where]
        weights = period_weights(block.lags, len(path), log_period_scale(parameters))
        moments = _moments(block, is_integrated(name), path[:, where], covariance, weights)
        row, col = block
        if block.ranks[0] > 1:
            # The column whitener carries the overall scale; lend it to the rows for their turn.
            row, col = _move_scale(col, row)[::-1]
            row = _update_side(row, col, moments, prior.directions[name].transition, prior, randomness)
            row, col = _move_scale(row, col)
        transposed = moments._replace(products=moments.products.transpose(0, 2, 1, 3, 5, 4))
        blocks[name] = BlockParameters(row, _update_side(col, row, transposed, None, prior, randomness))
    return parameters._replace(blocks=blocks)


def _moments(
    block: BlockParameters, integrated: bool, path: Array, covariance: Array | None, weights: Array
) -> LagMoments:
    depth, size = block.lags + integrated, path.shape[1]
    history = lagged(path, depth)
    # Differencing before multiplying keeps a trend's level from swamping its increments.
    difference = np.eye(block.lags + 1, depth + 1) - integrated * np.eye(block.lags + 1, depth + 1, 1)
    values = (history[:-1] - history[1:] if integrated else history).swapaxes(0, 1).reshape(len(path), -1)
    products = ((values.T * weights) @ values).reshape(block.lags + 1, size, block.lags + 1, size)
    if covariance is not None:
        ahead = jnp.stack([shift(weights, -lag) for lag in range(depth + 1)])
        sums = jnp.einsum("lt,dtab->ldab", ahead, covariance[: depth + 1])
        first, second = np.indices((depth + 1, depth + 1))
        ordered = sums[np.minimum(first, second), np.abs(first - second)]
        by_lags = jnp.where((first <= second)[..., None, None], ordered, ordered.mT)
        products += jnp.einsum("il,jm,lmab->iajb", difference, difference, by_lags)
    return LagMoments(products.reshape((block.lags + 1, *block.ranks) * 2), len(path))


def _move_scale(source: Side, target: Side) -> tuple[Side, Side]:
    size = jnp.exp(jnp.log(jnp.diag(source.whitener)).mean())
    return source._replace(whitener=source.whitener / size), target._replace(whitener=target.whitener * size)


def _update_side(
    own: Side,
    other: Side,
    moments: LagMoments,
    anchors: Array | None,
    prior: Hyperparameters,
    randomness: Randomness,
) -> Side:
    """Given the other side, this one is a vector autoregression with one observation for each column.

    With ``Z[l] = X[t-l] B[l]' Wc'``, where ``Wc'Wc = Qc⁻¹``, the columns of ``Z[0] - Σ_l A[l] Z[l]`` are independent
    ``N(0, Qr / weight[t])``. A is proposed from its conditional without the cut to the stable region, and accepted
    if it is stable, which is a Metropolis-Hastings step for the cut prior.
    """
    lags, rank, _ = own.transition.shape
    partner = other.whitener @ jnp.concatenate([jnp.eye(len(other.whitener))[None], other.transition])
    # metric[l, b, m, d] = (B[l]' Qc⁻¹ B[m])[b, d], with B[0] = I.
    metric = (partner[:, :, :, None, None] * partner.swapaxes(0, 1)[None, :, None]).sum(1)
    # gram[(l, a), (m, c)] = Σ_bd products[l, a, b, m, c, d] metric[l, b, m, d] = (Σ_t weight[t] Z[l] Z[m]')[a, c].
    gram = (moments.products * metric[:, None, :, :, None, :]).sum((2, 5)).reshape((lags + 1) * rank, -1)
    transition = own.transition
    if lags:
        proposal = _draw_transition(own, gram, anchors, prior.transition_sds(lags), randomness)
        if randomness.at_mode:
            # The objective is concave, so part of the way to its maximum is uphill too.
            reachable = _is_stable(proposal, other)
            proposal = jnp.where(reachable, proposal, transition + (proposal - transition) * PARTIAL_STEP)
        transition = jnp.where(_is_stable(proposal, other), proposal, transition)
    polynomial = jnp.hstack([jnp.eye(rank), *(-transition)])
    count = moments.periods * len(other.whitener)
    return Side(
        own.loadings,
        transition,
        _draw_whitener(own.whitener, polynomial @ gram @ polynomial.T, count, prior, randomness),
    )


def _is_stable(transition: Array, other: Side) -> Array:
    return spectral_radius(transition, other.transition) < 1


def _draw_transition(
    own: Side, gram: Array, anchors: Array | None, sd: Array, randomness: Randomness
) -> Array:
    """``a = (A[1] … A[L])``, row by row, is normal with precision ``Qr⁻¹ ⊗ G₁₁ + diag(sd⁻²)``.

    Its linear term is ``Qr⁻¹ G₀₁``, where G is ``gram``, with 0 for the present and 1 for all lags.
    With ``anchors``, it is conditioned on ``⟨A₀[l], A[l]⟩ = rank``. Stability is left to the caller.
    """
    lags, rank, _ = own.transition.shape
    size, inverse_cov = lags * rank**2, own.whitener.T @ own.whitener
    precision = jnp.kron(inverse_cov, gram[rank:, rank:]) + jnp.diag(
        jnp.broadcast_to(sd**-2, (rank, lags, rank)).reshape(-1)
    )
    linear, normals = (inverse_cov @ gram[:rank, rank:]).reshape(-1), randomness.normal(size)
    if anchors is None:
        drawn = draw_normal(precision, linear, normals)
    else:
        constraint = (anchors.swapaxes(0, 1)[..., None] * np.eye(lags)[:, None, :]).reshape(1, size, lags)
        target = jnp.full(lags, float(rank))
        drawn = draw_constrained(precision[None], linear[None], normals[None], constraint, target)
    return drawn.reshape(rank, lags, rank).swapaxes(0, 1)


def _draw_whitener(
    whitener: Array, scatter: Array, count: int, prior: Hyperparameters, randomness: Randomness
) -> Array:
    """Each innovation is regressed on those before it; then the scales of what remains are drawn.

    The whitener is ``diag(1 / σ) M``, with M unit lower triangular. Given σ, the free entries of row k of M are
    normal, with precision ``scatter[:k, :k] / σ[k]² + I / MIXING_SD²`` and linear term ``-scatter[k, :k] / σ[k]²``.
    Then ``p(log σ[k] | rest) ∝ N(log σ[k]; level, sd²) × σ[k]^-count exp(-(M scatter M')[k, k] / 2σ[k]²)``,
    where the level is an auxiliary unknown, drawn just before from its normal law given σ.
    """
    rank, log_scales = len(whitener), -jnp.log(jnp.diag(whitener))
    mixing = jnp.eye(rank)
    if rank > 1:
        earlier, weights = np.tri(rank, k=-1), jnp.exp(-2 * log_scales)[:, None]
        precision = weights[..., None] * scatter * (earlier[:, :, None] * earlier[:, None, :])
        precision += np.eye(rank) / MIXING_SD**2
        mixing += earlier * draw_normal(
            precision, -weights * scatter * earlier, randomness.normal(rank, rank)
        )
    squares = ((mixing @ scatter) * mixing).sum(1)
    if prior.scale_law is not None:
        return jnp.exp(-_move_scales(log_scales, squares, count, prior, randomness))[:, None] * mixing

    # The prior (an overall scale, and contrasts about it) is that of independent scales about one level.
    own_variance = RELATIVE_SCALE_SD**2 / rank
    level_variance = prior.innovation_log_sd**2 - own_variance
    share = level_variance / prior.innovation_log_sd**2
    level = prior.log_innovation_scale + share * (log_scales.mean() - prior.log_innovation_scale)
    level += jnp.sqrt(share * own_variance) * randomness.normal()

    def log_density(value: Array) -> Array:
        fit = -count * value - squares * jnp.exp(-2 * value) / 2
        return fit + normal_log_density(value, level, RELATIVE_SCALE_SD)

    return jnp.exp(-randomness.update_scalars(log_density, log_scales, (2 * count) ** -0.5))[:, None] * mixing


def _move_scales(
    log_scales: Array, squares: Array, count: int, prior: Hyperparameters, randomness: Randomness
) -> Array:
    """Under the user's prior of their mean, no level makes them independent. So the mean moves, then each contrast."""
    assert prior.scale_law is not None
    rank, width = len(log_scales), (2 * count) ** -0.5
    steps = np.vstack(
        [np.full(rank, min(width / rank**0.5, prior.scale_law.log_spread)), width * helmert(rank)]
    )

    def move(current: Array, which: Array, randomness: Randomness) -> Array:
        step = jnp.asarray(steps)[which]

        def log_density(sizes: Array) -> Array:
            values = current + sizes[:, None] * step
            fit = -count * values - squares * jnp.exp(-2 * values) / 2
            fit += normal_log_density(values, values.mean(1, keepdims=True), RELATIVE_SCALE_SD)
            return fit.sum(1) + prior.log_scale_prior().log_prob(values.mean(1))

        return current + randomness.update_scalars(log_density, jnp.zeros(()), 1.0) * step

    return randomness.loop(move, log_scales, rank)
