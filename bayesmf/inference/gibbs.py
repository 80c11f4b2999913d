"""A blocked Gibbs sampler of the NumPyro model's posterior, with the path and the gaps as extra unknowns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.inference import robust
from bayesmf.inference.choosers import Chooser
from bayesmf.inference.collapsed import MOST_MOVES, move_laws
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
from bayesmf.statespace.posterior import data_precision


class State(NamedTuple):
    parameters: Parameters
    path: Any  # (time, state)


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


def fitted_values(state: State, problem: Problem) -> Array:
    loadings = design_of(state.parameters.blocks, problem.y.shape[1])
    weights = jnp.concatenate([by_series(state.parameters.coefficients), loadings.T])
    return jnp.hstack([problem.regressors, state.path]) @ weights


class Gaps(NamedTuple):
    """The noise once the gaps are drawn, and how it answers a change in the fitted values."""

    errors: Array
    fitted: Array
    moving: Array  # cells whose noise changes with their fitted value
    band: Array  # the noise's precision
    moving_band: Array

    def errors_at(self, state: State, problem: Problem) -> Array:
        return self.errors + self.moving * (self.fitted - fitted_values(state, problem))

    def pull(self, errors: Array) -> Array:
        return self.moving * noise.multiply(self.band, errors)


def draw_gaps(state: State, data: Data, hold_values: Array, chooser: Chooser) -> Gaps:
    pattern, fitted = data.problem.pattern, fitted_values(state, data.problem)
    errors = jnp.where(pattern.observed, data.problem.y - fitted, 0.0)
    band = noise.span_band(noise_of(state.parameters, pattern))
    if not data.gaps.size:
        return Gaps(errors, fitted, pattern.observed, band, band)
    errors = noise.fill_gaps(band, errors, data.gaps, chooser.normal(*data.gaps.shape[1:]))
    # Holding a gap's value fixed pins the path in empty periods; holding its noise fixed pins the path's
    # level when the noise is persistent. Callers switch between the two, so that neither lasts.
    moving = jnp.where(hold_values, pattern.span, pattern.observed)
    return Gaps(errors, fitted, moving, band, noise.restrict(band, moving))


def path_prior(state: State) -> Array:
    return prior_band(
        dynamics_of(state.parameters.blocks, len(state.path), volatility_path(state.parameters))
    )


def path_evidence(state: State, gaps: Gaps) -> tuple[Array, Array]:
    """The data's precision for the path, and their gradient at it."""
    design = design_of(state.parameters.blocks, gaps.errors.shape[1])
    return data_precision(design, gaps.moving_band), gaps.pull(gaps.errors) @ design


def draw_path(
    state: State, evidence: tuple[Array, Array], prior: Array, chooser: Chooser, held: int = 0
) -> State:
    """The path after its first ``held`` periods."""
    band, linear = banded.add(prior, evidence[0])[:, held:], evidence[1] - banded.multiply(prior, state.path)
    if held:
        band *= (jnp.arange(band.shape[1]) >= jnp.arange(len(band))[:, None])[..., None, None]
    change = banded.solve(banded.factorise(band, linear[held:]), chooser.normal(*linear[held:].shape))
    return state._replace(path=state.path + jnp.pad(change, ((held, 0), (0, 0))))


def sweep(state: State, data: Data, chooser: Chooser) -> State:
    """Draw every unknown once."""
    problem, has_blocks = data.problem, bool(state.parameters.blocks)
    parameters, effects = update_pools(state.parameters, problem.prior.pool, chooser)
    gaps = draw_gaps(state, data, chooser.normal() > 0, chooser)
    if has_blocks:
        evidence = path_evidence(state, gaps)
        if data.moves is not None:
            parameters = move_laws(parameters, problem.prior, state.path, *evidence, data.moves, chooser)
        prior = path_prior(State(parameters, state.path))
        state = draw_path(state, evidence, prior, chooser)
    path, pull = state.path, gaps.pull(gaps.errors_at(state, problem))
    parameters = update_regression(parameters, problem, effects, path, gaps.moving_band, pull, chooser)
    errors = gaps.errors_at(State(parameters, path), problem)
    parameters, errors = draw_noise_law(parameters, errors, problem, effects, chooser)
    if has_blocks:
        parameters, path = shift_path(parameters, problem, path, prior, chooser)
        parameters = update_motion(parameters, problem.prior, path, chooser)
    return State(robust.draw_robust_terms(parameters, problem, path, errors, chooser), path)


def step(state: State, data: Data, normals: Array) -> State:
    """One sweep, as a function of ``normals_needed`` standard normals."""
    return sweep(state, data, Chooser(normals))


def normals_needed(state: State, data: Data, update: Callable[[State, Data, Chooser], State] = sweep) -> int:
    used = []

    def count(state: State, data: Data, plenty: Array) -> None:
        chooser = Chooser(plenty)
        update(state, data, chooser)
        used.append(chooser.used)

    jax.eval_shape(count, state, data, jax.ShapeDtypeStruct((2**31 - 1,), jnp.float64))
    return used[0]
