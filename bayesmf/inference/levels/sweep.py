"""One sweep over the NumPyro model's posterior, with the path and the gaps as extra unknowns."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from bayesmf.inference.levels.block_dynamics import update_dynamics
from bayesmf.inference.levels.collapsed import affordable_moves, move_dynamics
from bayesmf.inference.levels.long_lags import move_lags
from bayesmf.inference.levels.path import draw_gaps, draw_path, path_evidence, path_prior
from bayesmf.inference.levels.regression import band_moments, filter_moments, update_regression
from bayesmf.inference.levels.ridges import shear_blocks, shift_path
from bayesmf.models.components.autoregression import draw_noise_law
from bayesmf.models.components.hyperpriors import under_hyperpriors
from bayesmf.models.likelihood import standardised_innovations
from bayesmf.models.parameters import SLOPES, State
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.pattern import gap_cells


class Data(NamedTuple):
    problem: Problem
    hard: AnyArray  # whether sweeps make the dear moves that only some posteriors need


def prepare(problem: Problem, hard: bool = True, gap_shape: tuple[int, ...] = (0, 0)) -> Data:
    # The sampler draws the gaps, so their reach must not tell compiled versions apart.
    pattern = replace(problem.pattern, reach=problem.noise_lags)
    gaps = gap_cells(pattern, problem.noise_lags, gap_shape)
    return Data(problem._replace(pattern=pattern, gaps=gaps), np.bool_(hard))


def sweep(state: State, data: Data, randomness: Randomness) -> tuple[State, Array]:
    """Draw every unknown before the cut once. The numbers are those of the steps in docs/sampler.md.

    A step may integrate an unknown out only if that is drawn afresh before any later step conditions on it (van Dyk and
    Park 2008; van Dyk and Jiao 2015). So the path follows step 3, and steps 5, 6 and 9 each end by drawing what they
    integrated out. Steps 7 and 9 integrate out effects that are not used again until step 1 has drawn them. No step
    integrates out the gaps, and step 1 does not see them, so they need not be kept between sweeps. Step 7 leaves the
    noise as it was, and uses the path's prior precision of step 4, so it must come before step 8 changes that.

    Returns the noise's standardised innovations too.
    """
    problem = under_hyperpriors(data.problem, state.parameters.scales)
    has_blocks = bool(state.parameters.blocks)
    parameters, effects = state.parameters.with_new_pools(problem.prior.pools, randomness)  # 1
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
            moments = band_moments(parameters, problem, path, gaps.moving_band, gaps.precision_times(errors))
        else:
            regressors = gaps.averaged(problem.regressors[:, None])
            moments = filter_moments(parameters, problem, regressors, gaps.moving, errors)
        if len(parameters.blocks) > 1:
            (parameters, path), moments = shear_blocks(
                State(parameters, path), moments, problem.prior, prior, randomness
            )
        parameters = update_regression(parameters, problem, effects[SLOPES], moments, randomness)  # 5
        errors = gaps.errors_at(State(parameters, path), problem)
    later_lags = partial(move_lags, hard=data.hard, randomness=randomness)
    parameters, errors = draw_noise_law(parameters, errors, problem, effects, later_lags, randomness)  # 6
    if has_blocks:
        parameters, path = shift_path(parameters, problem, path, prior, randomness)  # 7
        parameters = update_dynamics(parameters, problem.prior, path, randomness)  # 8
    innovations = standardised_innovations(parameters, problem.pattern, errors)
    return draw_scales(State(parameters, path), problem, innovations, randomness)  # 9


def after_the_cut(state: State, data: Data, innovations: Array, randomness: Randomness) -> State:
    """Draw the components that learn from a sweep's innovations, and that no sweep looks at: step 10."""
    return draw_scales(state, data.problem, innovations, randomness, cut=True)[0]


def whole_sweep(state: State, data: Data, randomness: Randomness) -> State:
    state, innovations = sweep(state, data, randomness)
    return after_the_cut(state, data, innovations, randomness)


def draw_scales(
    state: State,
    problem: Problem,
    innovations: Array,
    randomness: Randomness,
    cut: bool = False,
    ridges: bool = True,
) -> tuple[State, Array]:
    """Those before the cut, or those after it; and the innovations under them."""
    parameters, path = state
    for kind in [type(scale) for scale in parameters.scales if scale.is_cut == cut]:
        scale, innovations = parameters.scale(kind).draw(
            State(parameters, path), problem, innovations, randomness
        )
        parameters = parameters.with_scale(scale)
        if ridges:
            parameters, innovations = scale.draw_ridge(parameters, problem, innovations, randomness)
    return State(parameters, path), innovations


def draw_scale_states(
    state: State, problem: Problem, innovations: Array, held: int, randomness: Randomness
) -> State:
    for scale in state.parameters.scales:
        scale, innovations = scale.draw_states(state, problem, innovations, held, randomness)
        state = State(state.parameters.with_scale(scale), state.path)
    return state
