"""One sweep over the NumPyro model's posterior, with the path and the gaps as extra unknowns."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from bayesmf.conditionals.block_shear import shear_blocks
from bayesmf.conditionals.path_shift import shift_path
from bayesmf.conditionals.pooled_effects import update_pools
from bayesmf.conditionals.randomness import Randomness
from bayesmf.conditionals.regression import band_moments, filter_moments, update_regression
from bayesmf.core.multipliers import Scale
from bayesmf.core.parameters import SLOPES, State
from bayesmf.core.problem import Problem
from bayesmf.core.system import standardised_innovations
from bayesmf.inference.gibbs.collapsed import affordable_moves, move_dynamics
from bayesmf.inference.gibbs.path import draw_gaps, draw_path, path_evidence, path_prior
from bayesmf.statespace.pattern import gap_cells
from bayesmf.terms.base import ScaleTerm
from bayesmf.terms.blocks.conditionals import update_dynamics
from bayesmf.terms.noise.conditionals import draw_noise_law


class Data(NamedTuple):
    problem: Problem
    hard: Any  # whether sweeps make the dear moves that only some posteriors need


def prepare(problem: Problem, hard: bool = True, gap_shape: tuple[int, ...] = (0, 0)) -> Data:
    # The sampler draws the gaps, so their reach must not tell compiled versions apart.
    pattern = replace(problem.pattern, reach=problem.noise_lags)
    gaps = gap_cells(pattern, problem.noise_lags, gap_shape)
    return Data(problem._replace(pattern=pattern, gaps=gaps), np.bool_(hard))


def sweep(state: State, data: Data, randomness: Randomness) -> tuple[State, Array]:
    """Draw every unknown of the first stage once. The numbers are those of the steps in docs/sampler.md.

    Returns the noise's standardised innovations too.
    """
    problem, has_blocks = data.problem, bool(state.parameters.blocks)
    parameters, effects = update_pools(state.parameters, problem.prior.pools, randomness)  # 1
    gaps = draw_gaps(state, problem, randomness.normal() > 0, randomness)  # 2
    if has_blocks:
        evidence = path_evidence(state, gaps)
        # Under white noise the data pin the path down, and the collapsed moves do not repay their compiling.
        if problem.noise_lags:
            moves = data.hard * np.int64(affordable_moves(state.path.shape[1]))
            # 3
            parameters = move_dynamics(parameters, problem.prior, state.path, *evidence, moves, randomness)
        prior = path_prior(State(parameters, state.path))
        state = draw_path(state, evidence, prior, randomness)  # 4
    path, errors = state.path, gaps.errors_at(state, problem) if has_blocks else gaps.errors
    # With no more than an intercept, and no gap to hold it in place, step 6 does all the work of step 5.
    if has_blocks or not problem.noise_lags or problem.regressors.shape[1] > 1 or problem.gaps.size:
        if has_blocks or not problem.noise_lags:
            moments = band_moments(parameters, problem, path, gaps.moving_band, gaps.pull(errors))
        else:
            regressors = gaps.averaged(problem.regressors[:, None])
            moments = filter_moments(parameters, problem, regressors, gaps.moving, errors)
        if len(parameters.blocks) > 1:
            (parameters, path), moments = shear_blocks(
                State(parameters, path), moments, problem.prior, prior, randomness
            )
        parameters = update_regression(parameters, problem, effects[SLOPES], moments, randomness)  # 5
        errors = gaps.errors_at(State(parameters, path), problem)
    parameters, errors = draw_noise_law(parameters, errors, problem, effects, data.hard, randomness)  # 6
    if has_blocks:
        parameters, path = shift_path(parameters, problem, path, prior, randomness)  # 7
        parameters = update_dynamics(parameters, problem.prior, path, randomness)  # 8
    surprises = standardised_innovations(parameters, problem.pattern, errors)
    for scale in parameters.scales:
        if not scale.second_stage:
            # The other pools' effects have been moved or integrated out by now, so they must not be read.
            own = {pool: effects[pool] for pool in scale.pooled}
            parameters, surprises = _term(scale).draw(
                State(parameters, path), problem, surprises, own, randomness
            )  # 9
    return State(parameters, path), surprises


def step(state: State, data: Data, normals: Array) -> State:
    """One sweep, as a function of ``normals_needed(sweep, state, data)`` standard normals."""
    return sweep(state, data, Randomness(normals))[0]


def second_stage(state: State, data: Data, surprises: Array, randomness: Randomness) -> State:
    """Draw the terms that learn from a sweep's innovations, and that no sweep looks at: step 10."""
    for scale in state.parameters.scales:
        if scale.second_stage:
            state = State(_term(scale).draw(state, data.problem, surprises, {}, randomness)[0], state.path)
    return state


def both_stages(state: State, data: Data, randomness: Randomness) -> State:
    state, innovations = sweep(state, data, randomness)
    return second_stage(state, data, innovations, randomness)


def _term(scale: Scale) -> ScaleTerm:
    return cast(ScaleTerm, scale)
