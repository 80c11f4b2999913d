"""Conditionals of the gaps and of the path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.models.distribution import panel_law
from bayesmf.models.likelihood import (
    design_of,
    dynamics_of,
    fitted_values,
    log_period_scale,
    noise_law,
    noise_of,
)
from bayesmf.models.parameters import Parameters, State, state_size
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness
from bayesmf.runtime.batches import BATCH, map_draws
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import banded, noise, posterior
from bayesmf.statespace.aggregates import Aggregates
from bayesmf.statespace.dynamics import prior_band
from bayesmf.statespace.gaps import fill_gaps, fill_gaps_by_filter
from bayesmf.statespace.lags import indicator
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.posterior import data_precision

# Holding the noise within aggregates widens the path's band by two spans. Beyond this span their values are held.
LONGEST_AVERAGED = 12


class FilledNoise(NamedTuple):
    """The noise once the gaps are drawn, and how it answers a change in the fitted values."""

    errors: Array
    values: Array  # what the noise would be if the fitted values were zero
    moving: Array  # cells whose noise changes with their fitted value
    band: Array  # the noise's precision
    moving_band: Array
    aggregates: Aggregates | None = None  # in which the noise changes with the mean of the fitted values

    def averaged(self, values: Array) -> Array:
        return values if self.aggregates is None else self.aggregates.average(values)

    def errors_at(self, state: State, problem: Problem) -> Array:
        return self.values - indicator(self.moving) * self.averaged(fitted_values(state, problem))

    def precision_times(self, errors: Array) -> Array:
        return indicator(self.moving) * self.averaged(noise.multiply(self.band, errors))


def draw_gaps(
    state: State, problem: Problem, hold_values: Array | bool, randomness: Randomness
) -> FilledNoise:
    """The noise at the gaps g inside spans, given that at the observed cells o.

    With P a series' precision over its span, ``e[g] ~ N(-P[g, g]⁻¹ P[g, o] e[o], P[g, g]⁻¹)``. The transfers
    within aggregates are drawn with them.
    """
    pattern, cells, fitted = problem.pattern, problem.gaps, fitted_values(state, problem)
    errors = indicator(pattern.observed) * (problem.y - fitted)
    band = noise.span_band(noise_of(state.parameters, pattern))
    if not cells.size:
        return FilledNoise(errors, indicator(pattern.observed) * problem.y, pattern.observed, band, band)
    parameters, normals = state.parameters, randomness.normal(*cells.shape[1:])
    if parameters.blocks and pattern.aggregates is None:
        errors = fill_gaps(band, errors, cells, normals)
    else:  # without blocks nothing reads the band, so the compiler drops it
        errors = fill_gaps_by_filter(*noise_law(parameters, pattern), errors, cells, normals)
    # Holding a gap's value fixed pins the path in empty periods; holding its noise fixed pins the path's
    # level when the noise is persistent. Callers switch between the two, so that neither lasts.
    moving = jnp.where(hold_values, pattern.span, pattern.observed)
    moving_band, aggregates = noise.restrict(band, moving), pattern.aggregates
    needs_band = bool(parameters.blocks) or not problem.noise_lags
    if aggregates is None or (needs_band and aggregates.longest > LONGEST_AVERAGED):
        return FilledNoise(errors, errors + moving * fitted, moving, band, moving_band)
    aggregates = aggregates.unless(hold_values)
    moving_band = aggregates.average_band(moving_band) if needs_band else band
    return FilledNoise(
        errors, errors + moving * aggregates.average(fitted), moving, band, moving_band, aggregates
    )


def path_prior(state: State) -> Array:
    """K, the band of the path's prior precision."""
    return prior_band(
        dynamics_of(state.parameters.blocks, len(state.path), log_period_scale(state.parameters))
    )


def path_evidence(state: State, gaps: FilledNoise) -> tuple[Array, Array]:
    """The data's precision for the path, ``J = Σ_series P ⊗ λλ'``, and their gradient at it, ``g = Σ Pe λ'``."""
    design = design_of(state.parameters.blocks, gaps.errors.shape[1])
    return data_precision(design, gaps.moving_band), gaps.precision_times(gaps.errors) @ design


def draw_path(
    state: State, evidence: tuple[Array, Array], prior: Array, randomness: Randomness, held: int = 0
) -> State:
    """The path s after its first ``held`` periods, in one piece (Chan and Jeliazkov 2009).

    Its change is ``N((K + J)⁻¹(g - Ks), (K + J)⁻¹)``, within the periods that are drawn.
    """
    band, linear = banded.add(prior, evidence[0])[:, held:], evidence[1] - banded.multiply(prior, state.path)
    if held:
        band *= (jnp.arange(band.shape[1]) >= jnp.arange(len(band))[:, None])[..., None, None]
    change = banded.draw(band, linear[held:], randomness.normal(*linear[held:].shape))
    return state._replace(path=state.path + jnp.pad(change, ((held, 0), (0, 0))))


def redraw_states(
    state: State,
    problem: Problem,
    randomness: Randomness,
    held: int | None,
    hold_values: Array | bool = False,
) -> tuple[State, Array]:
    """The gaps, and then the path after ``held`` periods, unless that is None. Returns the noise too."""
    gaps = draw_gaps(state, problem, hold_values, randomness)
    if held is not None and state.parameters.blocks:
        state = draw_path(state, path_evidence(state, gaps), path_prior(state), randomness, held)
    return state, gaps.errors_at(state, problem)


def draw_paths(
    parameters: Parameters, problem: Problem, seed: int | np.random.Generator, progress: bool
) -> np.ndarray:
    """One exact draw of the path for each draw of the parameters."""
    shape = BATCH, len(problem.y), state_size(parameters.blocks)
    return map_draws(
        lambda batch, rng: _paths(batch, problem, rng.standard_normal(shape)),
        parameters,
        seed,
        "States",
        progress,
    )


def draw_paths_at(
    parameters: Parameters, problem: Problem, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Many exact draws for one value of the parameters, from one factorisation."""
    normals = rng.standard_normal((count, len(problem.y), state_size(parameters.blocks)))
    return np.asarray(_paths_at(parameters, problem, normals))


def exact_path(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    """With the gaps integrated out."""
    law = panel_law(parameters, problem)
    residuals = (problem.y - by_series(law.location)) * problem.pattern.observed
    return posterior.draw_path(law.state_space(), residuals, normals)


@compiled
def _paths(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    return lax.map(lambda draw: exact_path(draw[0].resumed(problem), problem, draw[1]), (parameters, normals))


@compiled
def _paths_at(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    return jax.vmap(exact_path, in_axes=(None, None, 0))(parameters.resumed(problem), problem, normals)
