"""The move along the ridge between the path and the series' coefficients."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.conditionals import gaussian
from bayesmf.conditionals.randomness import Randomness
from bayesmf.core import pooling
from bayesmf.core.parameters import SLOPES, Parameters, by_series
from bayesmf.core.problem import Problem
from bayesmf.core.system import design_of
from bayesmf.statespace import banded
from bayesmf.statespace.lags import lagged, materialise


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
    pull = jnp.concatenate(
        [
            (weighted @ parameters.coefficients[0].reshape(-1))[None],
            ((parts @ deviations.T) * precisions.T[:, None, :]).sum(0).T,
        ]
    )

    precision = lower + lower.T + (np.eye(count)[:, None, :, None] * own[:, :, None, :]).reshape(lower.shape)
    linear = pull - regressors.T @ banded.multiply(prior_band, path)
    move = gaussian.draw(precision, linear.reshape(-1), randomness.normal(count * states)).reshape(
        count, states
    )
    coefficients = parameters.coefficients - jnp.tensordot(move, loadings, 1)
    return parameters._replace(coefficients=coefficients), path + regressors @ move
