"""Conditionals of the loadings and the per-series coefficients, shared by Gibbs and EM.

Each solves for a change from the current values, so that tiny noise loses no precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.estimators.moments import direction_pairs
from bayesmf.models.likelihood import design_of, spans_of
from bayesmf.models.parameters import Blocks, Parameters, pacf_of
from bayesmf.models.pooling import Effects
from bayesmf.models.problem import Hyperparameters, Problem
from bayesmf.models.randomness import Randomness
from bayesmf.statespace.lags import lagged, materialise
from bayesmf.statespace.linalg import (
    by_series,
    cholesky,
    draw_constrained,
    draw_normal,
    solve_root,
    symmetric_positions,
)
from bayesmf.statespace.spans import filtered_products

# The relative error of a sum of products in 64 bits, with room to spare.
ROUNDING = 1e-14


def weighted_moments(
    noise_band: Array, entries: Callable[[np.ndarray, np.ndarray], Array], size: int
) -> Array:
    """Each series' ``Z' precision Z``, in one matrix product.

    ``entries(a, b)`` gives ``E z[t][a] z[t-d][b]`` for lists of indices, as (pair, d, time).
    """
    first, second = np.triu_indices(size)
    # Near a unit root the moments are small differences of large sums. The squares allow for their rounding error.
    at_lag_zero = (1 + ROUNDING * (first == second)[:, None, None]) / 2
    shares = np.where(np.arange(len(noise_band))[:, None] == 0, at_lag_zero, 1.0)
    distinct = materialise(shares * (entries(first, second) + entries(second, first)))
    moments = distinct.reshape(len(first), -1) @ noise_band.reshape(-1, noise_band.shape[2])
    return materialise(moments)[symmetric_positions(size)].transpose(2, 0, 1)


class Moments(NamedTuple):
    """For each series, with Z the regressors and the path, and P the precision of the noise e."""

    products: Array  # Z'PZ
    score: Array  # Z'Pe


def band_moments(
    parameters: Parameters,
    problem: Problem,
    path: Array,
    noise_band: Array,
    weighted_errors: Array,
    path_covariance: Array | None = None,
) -> Moments:
    """``weighted_errors`` is the noise's precision times the current noise. EM adds the path's covariance."""
    count, columns = problem.regressors.shape[1], jnp.hstack([problem.regressors, path])
    history = materialise(jnp.moveaxis(lagged(columns, len(noise_band) - 1), 2, 0))
    products = weighted_moments(noise_band, lambda a, b: history[a, :1] * history[b], len(history))
    score = (columns.T @ weighted_errors).T
    if path_covariance is not None and parameters.blocks:
        covariance = path_covariance[: len(noise_band)].transpose(2, 3, 0, 1)
        uncertainty = weighted_moments(noise_band, lambda a, b: covariance[a, b], len(covariance))
        products += jnp.pad(uncertainty, ((0, 0), (count, 0), (count, 0)))
        score -= jnp.pad(_apply(uncertainty, design_of(parameters.blocks, len(score))), ((0, 0), (count, 0)))
    return Moments(products, score)


def filter_moments(
    parameters: Parameters, problem: Problem, regressors: Array, moving: Array, errors: Array
) -> Moments:
    """The same without a band, for a model without blocks.

    The noise changes with the ``regressors``, (time, series or 1, regressor), at the ``moving`` cells alone.
    """
    pacf, spans = by_series(pacf_of(parameters.atanh_pacf)), spans_of(parameters, problem.pattern)
    products = filtered_products(pacf, spans, regressors, moving, errors)
    products /= by_series(parameters.noise_scale())[:, None, None] ** 2
    return Moments(
        products[:, :-1, :-1] * (1 + ROUNDING * np.eye(products.shape[1] - 1)), products[:, :-1, -1]
    )


def update_regression(
    parameters: Parameters, problem: Problem, effects: Effects, sums: Moments, randomness: Randomness
) -> Parameters:
    """Row loadings, then column loadings, both with the coefficients integrated out; then the coefficients.

    Given the path, series n is a regression ``y = X b + path λ + e``, with noise precision P and prior
    ``b ~ N(m, V)``; ``effects`` are those of the slopes. So ``b | λ ~ N(H⁻¹(X'P(y - path λ) + V⁻¹m), H⁻¹)`` with
    ``H = X'PX + V⁻¹``. Integrating b out leaves a normal likelihood for λ, of precision
    ``path'(P - PXH⁻¹X'P)path``.
    """
    (moments, score), count, series = sums, problem.regressors.shape[1], problem.y.shape[1]
    design, blocks = design_of(parameters.blocks, series), parameters.blocks
    path_moments, path_score = moments[:, count:, count:], score[:, count:]

    prior_mean = jnp.concatenate([jnp.zeros((1, series)), by_series(effects.mean)]).T
    slope_sd = jnp.broadcast_to(effects.sd[:, None], (count - 1, series))
    prior_precision = jnp.concatenate([problem.prior.intercept_sd.reshape(1, -1), slope_sd]).T ** -2
    linear = score[:, :count] + prior_precision * (prior_mean - by_series(parameters.coefficients).T)
    root = cholesky(moments[:, :count, :count] + prior_precision[..., None] * np.eye(count))
    solved = solve_root(root, jnp.concatenate([linear[..., None], moments[:, :count, count:]], -1))
    whitened, cross = solved[..., 0], solved[..., 1:]

    if count > 1 and not randomness.at_mode:
        whitened = _move_effects(effects, root, whitened, parameters.coefficients, randomness)
    if blocks:
        path_moments = path_moments - cross.mT @ cross
        path_score = path_score - _apply(cross.mT, whitened)
        for axis in (0, 1):
            moved = design_of(blocks, series) - design
            remaining = path_score - _apply(path_moments, moved)
            blocks = _update_loadings(blocks, axis, path_moments, remaining, problem.prior, randomness)
        whitened -= _apply(cross, design_of(blocks, series) - design)
    change = solve_root(root, (whitened + randomness.normal(series, count))[..., None], transposed=True)
    coefficients = parameters.coefficients + change[..., 0].T.reshape(parameters.coefficients.shape)
    return parameters._replace(blocks=blocks, coefficients=coefficients)


def _move_effects(
    effects: Effects, root: Array, whitened: Array, coefficients: Array, randomness: Randomness
) -> Array:
    """Draw the slopes' row effects, then their column effects, with the coefficients integrated out.

    Where noise is persistent, the data say little about a slope, and it and its effects hold each other in
    place. A series' likelihood for a change in its prior mean m is normal, with precision ``V⁻¹ - V⁻¹H⁻¹V⁻¹`` and
    linear term ``V⁻¹(E b - m)``. A row's effects sum these over its series, and add their prior's. Returns
    ``whitened`` under the new prior means.
    """
    slopes, *table = effects.mean.shape
    precision = effects.sd**-2
    response = solve_root(
        root, jnp.broadcast_to(np.eye(slopes + 1)[:, 1:] * precision, (*root.shape[:2], slopes))
    )
    information = (jnp.diag(precision) - response.mT @ response).reshape(*table, slopes, slopes)
    for axis in (0, 1):
        score = _apply(response.mT, whitened) + precision * by_series(coefficients[1:] - effects.mean).T
        own = effects.side_sds[axis] ** -2
        linear = score.reshape(*table, slopes).sum(1 - axis) - own * effects.offsets(axis, randomness).T
        move = draw_normal(
            information.sum(1 - axis) + jnp.diag(own), linear, randomness.normal(*linear.shape)
        )
        move = jnp.broadcast_to(jnp.expand_dims(move.T, 2 - axis), effects.mean.shape)
        effects = effects._replace(mean=effects.mean + move)
        whitened = whitened + _apply(response, by_series(move).T)
    return whitened


def _update_loadings(
    blocks: Blocks, axis: int, moments: Array, score: Array, prior: Hyperparameters, randomness: Randomness
) -> Blocks:
    """One side's loadings, of all blocks at once, under the anchors' constraints.

    Given C, ``λ[i, j] = R[i] ⊗ C[j]`` is linear in R. So the rows of R are independent normals, each with the
    precision of its series' likelihoods plus ``I / loading_sd²``, conditioned on ``U'R = p·I``.
    """
    names = sorted(blocks)
    own, other = (jnp.hstack([blocks[name][k].loadings for name in names]) for k in (axis, 1 - axis))
    anchors = jnp.hstack([prior.directions[name][axis] for name in names])
    size, rank = own.shape
    if all(blocks[name].ranks[axis] == size for name in names):
        return blocks

    ranks = np.array([blocks[name].ranks for name in names])
    pairs = direction_pairs(ranks)
    select, partner = np.eye(rank)[pairs[:, axis]], other[:, pairs[:, 1 - axis]]
    moments, score = (
        x.reshape(*prior.intercept_sd.shape, *x.shape[1:]).swapaxes(0, axis) for x in (moments, score)
    )
    information = (moments * (partner[:, :, None] * partner[:, None, :])).sum(1)
    precision = select.T @ information @ select + np.eye(rank) / prior.loading_sd**2
    linear = (score * partner).sum(1) @ select - own / prior.loading_sd**2

    block_of = np.repeat(np.arange(len(names)), ranks[:, axis])
    anchor, column = np.nonzero(block_of[:, None] == block_of)
    constraint = anchors[:, None, anchor] * np.eye(rank)[:, column]
    shortfall = size * (anchor == column) - (anchors.T @ own)[anchor, column]
    own += draw_constrained(precision, linear, randomness.normal(size, rank), constraint, shortfall)
    return with_loadings(blocks, axis, own)


def with_loadings(blocks: Blocks, axis: int, loadings: Array) -> Blocks:
    """With these on the side ``axis``. They are all blocks' loadings side by side, in the order of the names."""
    names, side = sorted(blocks), ("row", "col")[axis]
    parts = jnp.split(loadings, np.cumsum([blocks[name].ranks[axis] for name in names])[:-1], axis=1)
    return {
        name: blocks[name]._replace(**{side: blocks[name][axis]._replace(loadings=part)})
        for name, part in zip(names, parts, strict=True)
    }


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None, :]).sum(-1)
