"""Metropolis moves of the blocks' dynamics, with the path integrated out.

Where the data say little about some direction of the path, the path and its law hold each other in place,
and the conditional updates crawl. The data's share of the path's precision stays the same throughout, so a
move costs one banded factorisation and nothing that grows with the number of series.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesmf.models.components.blocks import block_from_sites, block_priors, sites_from_block
from bayesmf.models.likelihood import dynamics_of, log_period_scale
from bayesmf.models.parameters import BlockParameters, Blocks, Parameters
from bayesmf.models.problem import Hyperparameters
from bayesmf.models.randomness import Randomness
from bayesmf.statespace import banded, dynamics

# A move's cost grows quickly with the state, so a sweep makes this budget over the square of the state's size.
# The budget keeps the moves below the rest of a sweep, except that even a large state gets the fewest.
FEWEST_MOVES, MOST_MOVES, MOVE_BUDGET = 2, 6, 200
# A move changes one coordinate, by a step of about this size. The size is itself random, as nothing adapts it.
STEP, LOG_STEP_SD = 0.15, 0.7


def affordable_moves(states: int) -> int:
    return max(FEWEST_MOVES, min(MOST_MOVES, MOVE_BUDGET // max(states, 1) ** 2))


def move_dynamics(
    parameters: Parameters,
    prior: Hyperparameters,
    path: Array,
    data_band: Array,
    information: Array,
    moves: Array,
    randomness: Randomness,
) -> Parameters:
    """Random-walk Metropolis on ``prior × |K|^½ |K + J|^-½ exp((b'(K + J)⁻¹b - s'Ks) / 2)``, with ``b = g - Ks``.

    K is the prior precision of the path s. ``data_band`` (J) and ``information`` (g) are the data's precision for the
    path and their gradient at it. The path must be drawn afresh afterwards.
    """
    sites = {
        name: sites_from_block(block, prior.directions[name]) for name, block in parameters.blocks.items()
    }
    laws = {
        name: {key: value for key, value in own.items() if "loadings" not in key and value.size}
        for name, own in sites.items()
    }
    start, unravel = ravel_pytree(laws)

    def blocks_at(point: Array) -> Blocks:
        blocks = {}
        for name, law in unravel(point).items():
            pairs = zip(
                block_from_sites(sites[name] | law, prior.directions[name]),
                parameters.blocks[name],
                strict=True,
            )
            blocks[name] = BlockParameters(*(new._replace(loadings=old.loadings) for new, old in pairs))
        return blocks

    def log_density(point: Array) -> Array:
        law = dynamics_of(blocks_at(point), len(path), log_period_scale(parameters))
        band = dynamics.prior_band(law)
        factor = banded.factorise(banded.add(band, data_band), information - banded.multiply(band, path))
        total = dynamics.prior_log_determinant(law) - banded.log_determinant(factor)
        total = (total + (factor.whitened**2).sum() - (dynamics.whiten(law, path) ** 2).sum()) / 2
        for name, values in unravel(point).items():
            priors = block_priors(prior, prior.directions[name])
            total += sum(priors[key].log_prob(value) for key, value in values.items())
        return total

    which, threshold = randomness.uniform(2, MOST_MOVES + 1)
    size, stretch = randomness.normal(2, MOST_MOVES + 1)
    # The first step is zero: it only scores the current point.
    steps = (STEP * size * jnp.exp(LOG_STEP_SD * stretch)).at[0].set(0.0)

    def move(index: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        point = current[0] + steps[index] * (jnp.arange(len(start)) == jnp.floor(which[index] * len(start)))
        score = log_density(point)
        accept = jnp.log(threshold[index]) < score - current[1]
        return jnp.where(accept, point, current[0]), jnp.where(accept, score, current[1])

    point, _ = lax.fori_loop(0, moves + (moves > 0), move, (start, -jnp.inf))
    return parameters._replace(blocks=blocks_at(point))
