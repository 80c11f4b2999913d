"""Conditionals of the gaps and of the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesmf.conditionals.randomness import Randomness
from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.core.system import design_of, dynamics_of, fitted_values, log_period_scale, noise_law, noise_of
from bayesmf.statespace import banded, noise
from bayesmf.statespace.aggregates import Aggregates
from bayesmf.statespace.dynamics import prior_band
from bayesmf.statespace.gaps import fill_gaps, fill_gaps_by_taps
from bayesmf.statespace.posterior import data_precision

# Holding the noise within aggregates widens the path's band by two spans. Beyond this span their values are held.
LONGEST_AVERAGED = 12


class Gaps(NamedTuple):
    """The noise once the gaps are drawn, and how it answers a change in the fitted values."""

    errors: Array
    fitted: Array
    moving: Array  # cells whose noise changes with their fitted value
    band: Array  # the noise's precision
    moving_band: Array
    aggregates: Aggregates | None = None  # in which the noise changes with the mean of the fitted values

    def averaged(self, values: Array) -> Array:
        return values if self.aggregates is None else self.aggregates.average(values)

    def errors_at(self, state: State, problem: Problem) -> Array:
        return self.errors + self.moving * self.averaged(self.fitted - fitted_values(state, problem))

    def pull(self, errors: Array) -> Array:
        return self.moving * self.averaged(noise.multiply(self.band, errors))


def draw_gaps(state: State, problem: Problem, hold_values: Array, randomness: Randomness) -> Gaps:
    """The noise at the gaps g inside spans, given that at the observed cells o.

    With P a series' precision over its span, ``e[g] ~ N(-P[g, g]⁻¹ P[g, o] e[o], P[g, g]⁻¹)``. The transfers
    within aggregates are drawn with them.
    """
    pattern, cells, fitted = problem.pattern, problem.gaps, fitted_values(state, problem)
    errors = jnp.where(pattern.observed, problem.y - fitted, 0.0)
    band = noise.span_band(noise_of(state.parameters, pattern))
    if not cells.size:
        return Gaps(errors, fitted, pattern.observed, band, band)
    parameters, normals = state.parameters, randomness.normal(*cells.shape[1:])
    if parameters.blocks and pattern.aggregates is None:
        errors = fill_gaps(band, errors, cells, normals)
    else:  # without blocks nothing reads the band, so the compiler drops it
        errors = fill_gaps_by_taps(*noise_law(parameters, pattern), errors, cells, normals)
    # Holding a gap's value fixed pins the path in empty periods; holding its noise fixed pins the path's
    # level when the noise is persistent. Callers switch between the two, so that neither lasts.
    moving = jnp.where(hold_values, pattern.span, pattern.observed)
    gaps, aggregates = Gaps(errors, fitted, moving, band, noise.restrict(band, moving)), pattern.aggregates
    needs_band = bool(parameters.blocks) or not problem.noise_lags
    if aggregates is None or (needs_band and aggregates.longest > LONGEST_AVERAGED):
        return gaps
    aggregates = aggregates.unless(hold_values)
    moving_band = aggregates.average_band(gaps.moving_band) if needs_band else band
    return gaps._replace(moving_band=moving_band, aggregates=aggregates)


def path_prior(state: State) -> Array:
    """K, the band of the path's prior precision."""
    return prior_band(
        dynamics_of(state.parameters.blocks, len(state.path), log_period_scale(state.parameters))
    )


def path_evidence(state: State, gaps: Gaps) -> tuple[Array, Array]:
    """The data's precision for the path, ``J = Σ_series P ⊗ λλ'``, and their gradient at it, ``g = Σ Pe λ'``."""
    design = design_of(state.parameters.blocks, gaps.errors.shape[1])
    return data_precision(design, gaps.moving_band), gaps.pull(gaps.errors) @ design


def draw_path(
    state: State, evidence: tuple[Array, Array], prior: Array, randomness: Randomness, held: int = 0
) -> State:
    """The path s after its first ``held`` periods, in one piece (Chan and Jeliazkov 2009).

    Its change is ``N((K + J)⁻¹(g - Ks), (K + J)⁻¹)``, within the periods that are drawn.
    """
    band, linear = banded.add(prior, evidence[0])[:, held:], evidence[1] - banded.multiply(prior, state.path)
    if held:
        band *= (jnp.arange(band.shape[1]) >= jnp.arange(len(band))[:, None])[..., None, None]
    change = banded.solve(banded.factorise(band, linear[held:]), randomness.normal(*linear[held:].shape))
    return state._replace(path=state.path + jnp.pad(change, ((held, 0), (0, 0))))
