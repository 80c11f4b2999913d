"""The Laplace metric: coordinates in which the posterior is close to a standard normal.

The Hessian at EM's mode comes from differences of the compiled gradient. A small model gets all of it. A
large one gets each series' own block, and the exact curvature along the directions that tie series
together: the shared parameters, the ridges between path and coefficients, and what the Hessian makes of both.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import linalg

from bayesmf.models.component import Sites
from bayesmf.models.density import log_posterior, to_sites
from bayesmf.models.parameters import SLOPES, Parameters, Scale, state_size
from bayesmf.models.problem import Problem
from bayesmf.runtime.batches import AnyArray
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace.linalg import kron

LARGEST_DENSE = 1500
DIFFERENCE_STEP = 1e-5
# Sign patterns that average the other series out of each series' block.
PROBES = 8
MOST_TRIES = 200
UNSTABLE = 'The normal approximation at EM\'s mode lies outside the stable region. Use method="gibbs", or more trends.'


class Metric(NamedTuple):
    """``sites = mode + own_root(z + basis @ core @ basis' z)``; or, if dense, ``mode + core @ z``."""

    mode: Sites
    core: AnyArray
    basis: AnyArray = None
    own_roots: AnyArray = None  # (series, quantity, quantity)
    own_positions: AnyArray = None  # (series, quantity), in the flat vector of sites


def offset(z: AnyArray, metric: Metric) -> AnyArray:
    """From the mode, in the flat vector of sites. It is linear in z."""
    if metric.basis is None:
        return metric.core @ z
    return _within_series(_along_basis(z, metric), metric)


def _offset_backwards(vector: np.ndarray, metric: Metric) -> np.ndarray:
    """The steps of `offset` in the other order. With its matrices transposed or inverted, so is the whole."""
    return (
        metric.core @ vector if metric.basis is None else _along_basis(_within_series(vector, metric), metric)
    )


def _along_basis(vector: AnyArray, metric: Metric) -> AnyArray:
    return vector + metric.basis @ (metric.core @ (vector @ metric.basis))


def _within_series(vector: AnyArray, metric: Metric) -> AnyArray:
    own = (metric.own_roots * vector[metric.own_positions][:, None, :]).sum(2)
    if isinstance(vector, Array):
        return vector.at[metric.own_positions].set(own)
    vector = vector.copy()
    vector[metric.own_positions] = own
    return vector


def sites_at(z: Array, metric: Metric) -> Sites:
    mode, unravel = ravel_pytree(metric.mode)
    return unravel(mode + offset(z, metric))


def potential(z: Array, metric: Metric, problem: Problem, scales: tuple[Scale, ...]) -> Array:
    return -log_posterior(sites_at(z, metric), problem, scales)


def value_and_gradient(
    z: np.ndarray, metric: Metric, problem: Problem, scales: tuple[Scale, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Of the `potential`, by the code that the metric has compiled."""
    plain = jax.tree.map(np.asarray, metric._replace(mode={}))
    value, gradient = _potential_at(offset(z, plain), metric.mode, problem, scales)
    transposed = plain._replace(
        core=plain.core.T, own_roots=jax.tree.map(np.matrix_transpose, plain.own_roots)
    )
    return np.asarray(value), _offset_backwards(np.asarray(gradient), transposed)


def inverse_of(metric: Metric) -> Callable[[np.ndarray], np.ndarray]:
    """The function that undoes `offset`."""
    if metric.basis is None:
        return np.linalg.inv(metric.core).__matmul__
    identity = np.eye(len(metric.core))
    core, roots = np.linalg.inv(identity + metric.core) - identity, np.linalg.inv(metric.own_roots)
    return partial(_offset_backwards, metric=metric._replace(core=core, own_roots=roots))


def laplace_metric(parameters: Parameters, problem: Problem) -> Metric:
    """Given the parameters' scales, which the ``problem`` lacks."""
    mode = compiled_sites(parameters, problem)
    size, given = sum(value.size for value in mode.values()), jax.device_put((problem, parameters.scales))
    at_mode = _potential_at(np.zeros(size), mode, *given)[1]

    def curvature(directions: np.ndarray) -> np.ndarray:
        """The Hessian of the potential times each column."""

        def product(direction: np.ndarray) -> np.ndarray:
            step = DIFFERENCE_STEP / np.abs(direction).max()
            return (_potential_at(step * direction, mode, *given)[1] - at_mode) / step

        return np.array(in_threads(product, directions.T)).T

    if size <= LARGEST_DENSE:
        return Metric(mode, _inverse_root(curvature(np.eye(size))))
    return _structured(mode, parameters, curvature)


def finite_point(
    metric: Metric, problem: Problem, scales: tuple[Scale, ...], rng: np.random.Generator
) -> np.ndarray:
    """A standard normal draw at which the factors are stable."""
    for _ in range(MOST_TRIES):
        z = rng.standard_normal(sum(map(np.size, metric.mode.values())))
        value, gradient = value_and_gradient(z, metric, problem, scales)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return z
    raise FloatingPointError(UNSTABLE)


compiled_sites = compiled(to_sites)


@compiled
def _potential_at(
    step: Array, mode: Sites, problem: Problem, scales: tuple[Scale, ...]
) -> tuple[Array, Array]:
    """Value and gradient at a flat offset from the mode: one compilation serves every use but NUTS's steps."""
    flat, unravel = ravel_pytree(mode)
    return jax.value_and_grad(lambda point: -log_posterior(unravel(point), problem, scales))(flat + step)


def _structured(mode: Sites, parameters: Parameters, curvature: Callable[[np.ndarray], np.ndarray]) -> Metric:
    sizes = {name: mode[name].size for name in sorted(mode)}
    ends = dict(zip(sizes, np.cumsum([*sizes.values()]), strict=True))
    size = sum(sizes.values())
    series = sizes["intercept"]
    # The coefficients come first, for the ridges below.
    series_sites = dict.fromkeys(["intercept", SLOPES, *parameters.pooled])
    ranges = [np.arange(ends[name] - sizes[name], ends[name]) for name in series_sites if name in sizes]
    positions = np.concatenate(ranges).reshape(-1, series).T

    blocks = np.zeros((series, positions.shape[1], positions.shape[1]))
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, series, 1)):
        probes = np.zeros((size, positions.shape[1]))
        probes[positions, np.arange(positions.shape[1])] = signs
        blocks += curvature(probes)[positions] * signs[..., None] / PROBES
    roots = _inverse_root(blocks)

    def by_own(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        result = columns.copy()
        result[positions] = matrices @ columns[positions]
        return result

    def whitened_curvature(columns: np.ndarray) -> np.ndarray:
        return by_own(roots.mT, curvature(by_own(roots, columns)))

    shared, count = np.setdiff1d(np.arange(size), positions), len(parameters.coefficients)
    ridges = np.zeros((size, count, state_size(parameters.blocks)))
    if parameters.blocks:
        design = np.hstack([kron(row.loadings, col.loadings) for row, col in parameters.blocks.values()])
        ridges[positions[:, :count], np.arange(count)] = design[:, None]
    ties = np.hstack(
        [np.arange(size)[:, None] == shared, by_own(np.linalg.inv(roots), ridges.reshape(size, -1))]
    )
    ties = linalg.qr(ties, mode="economic")[0]
    basis = linalg.qr(np.hstack([ties, whitened_curvature(ties)]), mode="economic")[0]
    core = _inverse_root(basis.T @ whitened_curvature(basis)) - np.eye(basis.shape[1])
    return Metric(mode, core, basis, roots, positions)


def _inverse_root(hessian: np.ndarray) -> np.ndarray:
    """S with ``S' hessian S = I``. Curvature that is negative or nil, away from a true mode, is mended."""
    scale = np.maximum(np.abs(np.diagonal(hessian, axis1=-2, axis2=-1)), 1e-12) ** -0.5
    scaled = hessian * scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh((scaled + scaled.mT) / 2)
    return scale[..., None] * (vectors * np.maximum(np.abs(values), 1e-10)[..., None, :] ** -0.5) @ vectors.mT
