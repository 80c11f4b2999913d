"""A blocked Gibbs sampler of the NumPyro model's posterior, with the path and the gaps as extra unknowns."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmf.inference import robust
from bayesmf.inference.choosers import Chooser
from bayesmf.inference.idiosyncratic import draw_noise_law
from bayesmf.inference.motion import update_motion
from bayesmf.inference.pools import update_pools
from bayesmf.inference.regression import shift_path, update_regression
from bayesmf.models.parameters import (
    Parameters,
    by_series,
    design_of,
    dynamics_of,
    noise_of,
    volatility_path,
)
from bayesmf.models.problem import Problem
from bayesmf.statespace import banded, noise
from bayesmf.statespace.dynamics import prior_band
from bayesmf.statespace.pattern import gap_cells
from bayesmf.statespace.posterior import path_precision


class State(NamedTuple):
    parameters: Parameters
    path: Any  # (time, state)


class Data(NamedTuple):
    problem: Problem
    gaps: Any  # from gap_cells


def prepare(problem: Problem, gap_capacity: int = 0) -> Data:
    # The sampler draws the gaps, so their reach must not tell compiled versions apart.
    pattern = replace(problem.pattern, reach=problem.noise_lags)
    return Data(problem._replace(pattern=pattern), gap_cells(pattern, gap_capacity))


def fitted_values(state: State, problem: Problem) -> Array:
    loadings = design_of(state.parameters.blocks, problem.y.shape[1])
    weights = jnp.concatenate([by_series(state.parameters.coefficients), loadings.T])
    return jnp.hstack([problem.regressors, state.path]) @ weights


def sweep(state: State, data: Data, chooser: Chooser) -> State:
    """Draw every unknown once."""
    (parameters, path), (problem, gaps) = state, data
    pattern, has_gaps = problem.pattern, gaps.shape[1] > 0
    parameters, effects = update_pools(parameters, problem.prior.pool, chooser)

    fitted = fitted_values(state, problem)
    errors = jnp.where(pattern.observed, problem.y - fitted, 0.0)
    band = moving_band = noise.span_band(noise_of(parameters, pattern))
    moving = pattern.observed
    if has_gaps:
        errors = noise.fill_gaps(band, errors, gaps, chooser.normal(gaps.shape[1]))
        # Holding a gap's value fixed pins the path in empty periods; holding its noise fixed pins the
        # path's level when the noise is persistent. A coin picks one, so that neither lasts.
        moving = jnp.where(chooser.normal() > 0, pattern.span, pattern.observed)
        moving_band = noise.restrict(band, moving)

    def refreshed(parameters: Parameters, path: Array) -> Array:
        return errors + moving * (fitted - fitted_values(State(parameters, path), problem))

    if parameters.blocks:
        design = design_of(parameters.blocks, problem.y.shape[1])
        prior = prior_band(dynamics_of(parameters.blocks, len(path), volatility_path(parameters)))
        linear = (moving * noise.multiply(band, errors)) @ design - banded.multiply(prior, path)
        factor = banded.factorise(path_precision(design, prior, moving_band), linear)
        path += banded.solve(factor, chooser.normal(*path.shape))

    pull = moving * noise.multiply(band, refreshed(parameters, path))
    parameters = update_regression(parameters, problem, effects, path, moving_band, pull, chooser)
    errors = refreshed(parameters, path)
    parameters = draw_noise_law(parameters, errors, pattern, effects, chooser)

    if parameters.blocks:
        parameters, path = shift_path(parameters, problem, path, prior, chooser)
        parameters = update_motion(parameters, problem.prior, path, chooser)
    if parameters.tails is not None:
        squares = robust.standardised_squares(parameters, problem, errors)
        parameters = parameters._replace(tails=robust.draw_tails(parameters.tails, squares, pattern.span, chooser))
    if parameters.volatility is not None:
        squares = robust.standardised_squares(parameters, problem, errors)
        parameters = robust.draw_volatility(parameters, problem, path, squares, chooser)
    return State(parameters, path)


def step(state: State, data: Data, normals: Array) -> State:
    """One sweep, as a function of ``normals_needed`` standard normals."""
    return sweep(state, data, Chooser(normals))


def normals_needed(state: State, data: Data) -> int:
    used = []

    def count(state: State, data: Data, plenty: Array) -> None:
        chooser = Chooser(plenty)
        sweep(state, data, chooser)
        used.append(chooser.used)

    jax.eval_shape(count, state, data, jax.ShapeDtypeStruct((2**31 - 1,), jnp.float64))
    return used[0]
