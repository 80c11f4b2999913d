"""Metropolis moves of the blocks' laws of motion, with the path integrated out.

Where the data say little about some direction of the path, the path and its law hold each other in place,
and the conditional updates crawl. The data's share of the path's precision stays the same throughout, so a
move costs one banded factorisation and nothing that grows with the number of series.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesmf.inference.choosers import Chooser
from bayesmf.models.charts import block_from_sites, sites_from_block
from bayesmf.models.density import block_priors
from bayesmf.models.parameters import BlockParameters, Blocks, Parameters, dynamics_of, volatility_path
from bayesmf.models.problem import Prior
from bayesmf.statespace import banded, dynamics

MOST_MOVES = 6
# A move changes one coordinate, by a step of about this size.
STEP = 0.15


def affordable_moves(states: int) -> int:
    """A move's cost grows quickly with the state; this many keep it below the rest of a sweep."""
    return max(2, min(MOST_MOVES, 200 // max(states, 1) ** 2))


def move_laws(
    parameters: Parameters,
    prior: Prior,
    path: Array,
    data_band: Array,
    pull: Array,
    moves: Array,
    chooser: Chooser,
) -> Parameters:
    """``data_band`` and ``pull`` are the data's precision for the path and their gradient at it.

    The path must be drawn afresh afterwards.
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
        law = dynamics_of(blocks_at(point), len(path), volatility_path(parameters))
        band = dynamics.prior_band(law)
        factor = banded.factorise(banded.add(band, data_band), pull - banded.multiply(band, path))
        total = dynamics.prior_log_determinant(law) - banded.log_determinant(factor)
        total = (total + (factor.whitened**2).sum() - (dynamics.whiten(law, path) ** 2).sum()) / 2
        for name, values in unravel(point).items():
            priors = block_priors(prior, prior.directions[name])
            total += sum(priors[key].log_prob(value) for key, value in values.items())
        return total

    which, threshold = chooser.uniform(2, MOST_MOVES + 1)
    size, stretch = chooser.normal(2, MOST_MOVES + 1)
    # The first step is zero: it only scores the current point.
    steps = (STEP * size * jnp.exp(0.7 * stretch)).at[0].set(0.0)

    def move(index: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        point = current[0] + steps[index] * (jnp.arange(len(start)) == jnp.floor(which[index] * len(start)))
        score = log_density(point)
        accept = jnp.log(threshold[index]) < score - current[1]
        return jnp.where(accept, point, current[0]), jnp.where(accept, score, current[1])

    point, _ = lax.fori_loop(0, moves + (moves > 0), move, (start, -jnp.inf))
    return parameters._replace(blocks=blocks_at(point))
