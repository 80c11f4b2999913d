"""The path given the data: likelihood, smoother and draws. Residuals must be finite in missing cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bayesmf.statespace import banded, noise
from bayesmf.statespace.banded import Band, Path
from bayesmf.statespace.dynamics import Dynamics, prior_band, prior_log_determinant, whiten
from bayesmf.statespace.noise import CellBand, Cells, NoisePrecision


class StateSpace(NamedTuple):
    design: Float[Array, "series state"]
    dynamics: Dynamics
    noise: NoisePrecision


class Smoothed(NamedTuple):
    """``covariance[d, t]`` is that of ``s[t]`` with ``s[t - d]``."""

    mean: Path
    covariance: Band
    log_likelihood: Float[Array, ""]


def data_precision(design: Array, noise_band: CellBand) -> Band:
    """What the data add to the path's precision: one matrix product sums it over the series."""
    series, states = design.shape
    outer = (design[:, :, None] * design[:, None, :]).reshape(series, states * states)
    return (noise_band.reshape(-1, series) @ outer).reshape(*noise_band.shape[:2], states, states)


def smooth(model: StateSpace, residuals: Cells) -> Smoothed:
    """The path's mean, the band of its covariance, and the log-likelihood."""
    periods, states = model.dynamics.weights.shape
    if not states:
        mean = jnp.zeros((periods, 0))
        covariance = jnp.zeros((len(model.noise.band), periods, 0, 0))
        return Smoothed(mean, covariance, _log_joint(model, residuals, mean))
    band, linear = _information(model, residuals)
    factor = banded.factorise(band, linear)
    mean = banded.solve(factor, jnp.zeros_like(linear))
    value = _log_joint(model, residuals, mean) - banded.log_determinant(factor) / 2
    return Smoothed(mean, banded.covariance(factor, band.shape), value)


@jax.custom_jvp
def log_likelihood(model: StateSpace, residuals: Cells) -> Float[Array, ""]:
    """The log density of the observed cells, the path integrated out."""
    return smooth(model, residuals).log_likelihood


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Fisher's identity: the derivative is that of the expected joint density, so one smoother pass
    # replaces differentiation through the recursions. The rule is itself differentiable.
    mean, covariance, value = smooth(*primals)
    halves = jnp.where(jnp.arange(len(covariance)) == 0, 0.5, 1.0)[:, None, None, None]

    def expected_log_joint(model: StateSpace, residuals: Cells) -> Array:
        band = banded.add(prior_band(model.dynamics), data_precision(model.design, model.noise.band))
        return _log_joint(model, residuals, mean) - (halves * covariance * band).sum()

    return value, jax.jvp(expected_log_joint, primals, tangents)[1]


def draw_path(model: StateSpace, residuals: Cells, normals: Path) -> Path:
    """The draw of the path that these standard normals map to."""
    if not normals.size:
        return normals
    return banded.draw(*_information(model, residuals), normals)


def _information(model: StateSpace, residuals: Cells) -> tuple[Band, Path]:
    band = banded.add(prior_band(model.dynamics), data_precision(model.design, model.noise.band))
    return band, noise.multiply(model.noise.band, residuals) @ model.design


def _log_joint(model: StateSpace, residuals: Cells, path: Path) -> Array:
    """Of data and path, less the path's powers of 2π. Squaring errors, not data, keeps small noise exact."""
    errors = residuals - path @ model.design.T
    squares = (errors * noise.multiply(model.noise.band, errors)).sum()
    squares += (whiten(model.dynamics, path) ** 2).sum()
    log_determinants = model.noise.log_determinant.sum() + prior_log_determinant(model.dynamics)
    return (log_determinants - squares - model.noise.cells.sum() * jnp.log(2 * jnp.pi)) / 2
