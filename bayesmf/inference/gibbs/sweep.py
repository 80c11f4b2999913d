"""One sweep over the NumPyro model's posterior, with the path and the gaps as extra unknowns."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.conditionals.path_shift import shift_path
from bayesmf.conditionals.pooled_effects import update_pools
from bayesmf.conditionals.randomness import Randomness
from bayesmf.conditionals.regression import update_regression
from bayesmf.core.parameters import SLOPES, Parameters, State
from bayesmf.core.problem import Problem
from bayesmf.core.system import noise_of
from bayesmf.inference.gibbs.collapsed import MOST_MOVES, move_dynamics
from bayesmf.inference.gibbs.path import draw_gaps, draw_path, path_evidence, path_prior
from bayesmf.statespace.noise import innovations
from bayesmf.statespace.pattern import gap_cells
from bayesmf.terms import scale_terms
from bayesmf.terms.blocks.conditionals import update_dynamics
from bayesmf.terms.noise.conditionals import draw_noise_law


class Data(NamedTuple):
    problem: Problem
    gaps: Any  # from gap_cells
    moves: Any  # how many collapsed moves a sweep makes; None leaves them out of the compiled code


def prepare(problem: Problem, moves: int = MOST_MOVES, gap_shape: tuple[int, ...] = (0, 0)) -> Data:
    # The sampler draws the gaps, so their reach must not tell compiled versions apart.
    pattern = replace(problem.pattern, reach=problem.noise_lags)
    # Under white noise the data pin the path down, and the collapsed moves do not repay their compiling.
    return Data(
        problem._replace(pattern=pattern),
        gap_cells(pattern, problem.noise_lags, gap_shape),
        np.int64(moves) if problem.noise_lags else None,
    )


def sweep(state: State, data: Data, randomness: Randomness) -> State:
    """Draw every unknown once. The numbers are those of the steps in docs/sampler.md."""
    problem, has_blocks = data.problem, bool(state.parameters.blocks)
    parameters, effects = update_pools(state.parameters, problem.prior.pools, randomness)  # 1
    gaps = draw_gaps(state, problem, data.gaps, randomness.normal() > 0, randomness)  # 2
    if has_blocks:
        evidence = path_evidence(state, gaps)
        if data.moves is not None:
            parameters = move_dynamics(
                parameters, problem.prior, state.path, *evidence, data.moves, randomness
            )  # 3
        prior = path_prior(State(parameters, state.path))
        state = draw_path(state, evidence, prior, randomness)  # 4
    path, pull = state.path, gaps.pull(gaps.errors_at(state, problem))
    parameters = update_regression(
        parameters, problem, effects[SLOPES], path, gaps.moving_band, pull, randomness
    )  # 5
    errors = gaps.errors_at(State(parameters, path), problem)
    parameters, errors = draw_noise_law(parameters, errors, problem, effects, randomness)  # 6
    if has_blocks:
        parameters, path = shift_path(parameters, problem, path, prior, randomness)  # 7
        parameters = update_dynamics(parameters, problem.prior, path, randomness)  # 8
    surprises = standardised_innovations(parameters, problem, errors)
    for name in problem.prior.scale_terms:
        term = scale_terms()[name]
        # The other pools' effects have been moved or integrated out by now, so they must not be read.
        own = {pool: effects[pool] for pool in parameters.scale(term).pooled}
        parameters, surprises = term.draw(State(parameters, path), problem, surprises, own, randomness)  # 9
    return State(parameters, path)


def step(state: State, data: Data, normals: Array) -> State:
    """One sweep, as a function of ``normals_needed(sweep, state, data)`` standard normals."""
    return sweep(state, data, Randomness(normals))


def standardised_innovations(parameters: Parameters, problem: Problem, errors: Array) -> Array:
    """Of the noise, (time, series), and zero outside the spans. Only scale terms need them."""
    if not parameters.scales:
        return jnp.zeros_like(errors)
    law = noise_of(parameters, problem.pattern)
    return jnp.sqrt(law.weights) * innovations(law, errors)
