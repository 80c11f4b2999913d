"""Moves along the ridges between a block's path and the coefficients, or another block's loadings.

If two blocks load on the same series, one's path can take in a multiple of the other's, which then gives up that
much of its loadings. The fit hardly changes, so alternating draws of paths and loadings cross this ridge very slowly.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from bayesmf.estimators.moments import direction_pairs
from bayesmf.inference.levels.regression import Moments, with_loadings
from bayesmf.models import pooling
from bayesmf.models.likelihood import design_of
from bayesmf.models.parameters import SLOPES, Parameters, State
from bayesmf.models.problem import Hyperparameters, Problem
from bayesmf.models.randomness import Randomness
from bayesmf.statespace import banded
from bayesmf.statespace.lags import lagged, materialise
from bayesmf.statespace.linalg import by_series, draw_normal

# A sweep makes so many moves for the rows' loadings, and as many for the columns'.
MOVES = 2


def shear_blocks(
    state: State, moments: Moments, prior: Hyperparameters, prior_band: Array, randomness: Randomness
) -> tuple[State, Moments]:
    """A state of several blocks after some moves, and its ``moments``. ``prior_band`` is the path's prior precision.

    Both sides' loadings are held in one block diagonal matrix, so that one compiled move serves either side.
    """
    parameters, path = state
    blocks, names = parameters.blocks, sorted(parameters.blocks)
    sides = [jnp.hstack([blocks[name][axis].loadings for name in names]) for axis in (0, 1)]
    anchors = [jnp.hstack([prior.directions[name][axis] for name in names]) for axis in (0, 1)]
    ranks = np.array([blocks[name].ranks for name in names])
    move = partial(_shear, ranks=ranks, anchors=block_diag(*anchors), prior=prior, prior_band=prior_band)
    loadings, path, moments = randomness.loop(move, (block_diag(*sides), path, moments), 2 * MOVES)
    rows, rank = sides[0].shape
    blocks = with_loadings(with_loadings(blocks, 0, loadings[:rows, :rank]), 1, loadings[rows:, rank:])
    return State(parameters._replace(blocks=blocks), path), moments


def _shear(
    current: tuple[Array, Array, Moments],
    step: Array,
    randomness: Randomness,
    ranks: np.ndarray,
    anchors: Array,
    prior: Hyperparameters,
    prior_band: Array,
) -> tuple[Array, Array, Moments]:
    """Add ε times a random entry of the path, the source, to an entry of another block, the receiver.

    The source's loading vector on this step's side moves by εv, where v best undoes the change in the fitted
    values under the anchor's constraints. The fitted values, the path and the loadings are all linear in ε, so ε is
    normal. Nothing that v depends on moves, so these translations are a group, and drawing ε keeps the posterior
    (Liu and Sabatti 2000).
    """
    loadings, path, (products, score) = current
    table, states, on_rows = prior.intercept_sd.shape, path.shape[1], step < MOVES
    block_of_state = np.repeat(np.arange(len(ranks)), ranks.prod(1))
    choices = np.eye(states)[np.argwhere(block_of_state[:, None] != block_of_state)]
    source, receiver = jnp.asarray(choices)[(len(choices) * randomness.uniform()).astype(int)]

    # Each state has a loading vector on either side. An anchor binds the vectors of its own side and block.
    pairs = direction_pairs(ranks) + np.array([0, ranks[:, 0].sum()])
    row_vectors, col_vectors = np.eye(ranks.sum())[pairs.T]
    group = np.repeat(np.arange(ranks.size), ranks.T.reshape(-1))
    vector_of_state = jnp.where(on_rows, row_vectors, col_vectors)
    vector = source @ vector_of_state
    of_rows, of_cols = (loadings[: table[0]] @ row_vectors.T)[:, None], loadings[table[0] :] @ col_vectors.T
    # By series and state: the change in the loadings that ε amounts to, and that of a unit of v.
    direct = (of_rows * of_cols * receiver).sum(-1, keepdims=True) * source
    by_unit = jnp.where(on_rows, of_cols, of_rows) * (vector_of_state @ vector)
    weighted = (products[:, -states:, -states:].reshape(*table, states, states) * by_unit[:, :, None]).sum(-1)

    def by_label(values: Array) -> Array:
        return jnp.concatenate([values.sum((1, 2)) * on_rows, values.sum((0, 2)) * ~on_rows])

    undoing = _constrained_mode(
        by_label(weighted * by_unit) + prior.loading_sd**-2,
        -by_label(weighted * direct),
        anchors,
        (group[:, None] == group) @ vector,
    )
    change = by_unit * (undoing[: table[0], None] + undoing[table[0] :])[..., None]
    change = (direct + change).reshape(len(score), states)
    response = (products[:, :, -states:] * change[:, None]).sum(-1)

    added = jnp.outer(path @ source, receiver)
    of_path = banded.multiply(prior_band, added)
    precision = (response[:, -states:] * change).sum() + (of_path * added).sum()
    precision += undoing @ undoing / prior.loading_sd**2
    linear = (score[:, -states:] * change).sum() - (of_path * path).sum()
    linear -= undoing @ loadings @ vector / prior.loading_sd**2
    size = linear / precision + randomness.normal() / jnp.sqrt(precision)

    # The moments' columns are the regressors and then the path.
    source, receiver = (jnp.pad(entry, (score.shape[1] - states, 0)) for entry in (source, receiver))

    def sheared(values: Array) -> Array:
        return values + size * (values * source).sum(-1, keepdims=True) * receiver

    moments = Moments(sheared(sheared(products).mT), sheared(score - size * response))
    return loadings + size * jnp.outer(undoing, vector), path + size * added, moments


def _constrained_mode(precision: Array, linear: Array, anchors: Array, binding: Array) -> Array:
    """Of independent normal entries, among vectors that are orthogonal to the ``binding`` anchors."""
    anchors = anchors * binding
    weighted = anchors.T / precision
    gram = weighted @ anchors + jnp.diag(1 - binding)
    return (linear - anchors @ draw_normal(gram, weighted @ linear, jnp.zeros(len(gram)))) / precision


def shift_path(
    parameters: Parameters, problem: Problem, path: Array, prior_band: Array, randomness: Randomness
) -> tuple[Parameters, Array]:
    """Add multiples of the regressors to the path, and take them off each series' coefficients.

    The data cannot tell the difference, so alternating draws would cross this ridge very slowly. The move M has
    the density ``prior(path + XM) × prior(coefficients - M loadings')``. With K the path's prior precision,
    and V the prior covariance of a regressor's coefficients b, that is normal with precision
    ``X'KX + diag(loadings' V⁻¹ loadings)`` and linear term ``loadings' V⁻¹ (b - centre) - X'K path``. Translations
    are a group, so drawing M keeps the posterior (Liu and Sabatti 2000).
    """
    regressors, prior, states = problem.regressors, problem.prior, path.shape[1]
    count, table = regressors.shape[1], problem.shape[1:]
    loadings = design_of(parameters.blocks, problem.y.shape[1]).T.reshape(states, *table)

    halves = np.where(np.arange(len(prior_band)) == 0, 0.5, 1.0)[:, None, None, None]
    history = materialise(lagged(regressors, len(prior_band) - 1))
    filtered = jnp.einsum("dtab,dtr->tarb", prior_band * halves, history)
    lower = (regressors.T @ filtered.reshape(len(path), -1)).reshape(count * states, -1)

    # The coefficients' prior, with row and column effects integrated out.
    precisions = 1 / pooling.variances(prior.pools[SLOPES], parameters.log_spreads[SLOPES], table)
    parts, flat = by_series(pooling.decompose(loadings)), by_series(loadings)
    deviations = by_series(parameters.coefficients[1:] - prior.pools[SLOPES].centre[:, None, None])
    weighted = flat / prior.intercept_sd.reshape(-1) ** 2
    own = jnp.concatenate([(weighted @ flat.T)[None], jnp.tensordot(precisions, parts @ flat.T, 1)])
    information = jnp.concatenate(
        [
            (weighted @ parameters.coefficients[0].reshape(-1))[None],
            ((parts @ deviations.T) * precisions.T[:, None, :]).sum(0).T,
        ]
    )

    precision = lower + lower.T + (np.eye(count)[:, None, :, None] * own[:, :, None, :]).reshape(lower.shape)
    linear = information - regressors.T @ banded.multiply(prior_band, path)
    move = draw_normal(precision, linear.reshape(-1), randomness.normal(count * states)).reshape(
        count, states
    )
    coefficients = parameters.coefficients - jnp.tensordot(move, loadings, 1)
    return parameters._replace(coefficients=coefficients), path + regressors @ move
