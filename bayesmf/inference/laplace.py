"""The Laplace metric: coordinates in which the posterior is close to a standard normal.

The Hessian at EM's mode comes from differences of the compiled gradient. A small model gets all of it. A
large one gets each series' own block, and the exact curvature along the directions that tie series
together: the shared parameters, the ridges between path and coefficients, and what the Hessian makes of both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import linalg

from bayesmf.core.parameters import SLOPES, Parameters, State, kron, state_size
from bayesmf.core.problem import Problem
from bayesmf.inference.exact_paths import draw_paths
from bayesmf.inference.start.search import Start
from bayesmf.models.density import from_sites, log_posterior, to_sites
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.threads import in_threads
from bayesmf.terms.base import Sites

LARGEST_DENSE = 1500
DIFFERENCE_STEP = 1e-5
# Sign patterns that average the other series out of each series' block.
PROBES = 8
MOST_TRIES = 200


class Metric(NamedTuple):
    """``sites = mode + own_root(z + basis @ core @ basis' z)``; or, if dense, ``mode + core @ z``."""

    mode: Sites
    core: Any
    basis: Any = None
    own_roots: Any = None  # (series, quantity, quantity)
    own_positions: Any = None  # (series, quantity), in the flat vector of sites


def offset(z: Any, metric: Metric) -> Any:
    """From the mode, in the flat vector of sites. It is linear in z."""
    if metric.basis is None:
        return metric.core @ z
    step = z + metric.basis @ (metric.core @ (z @ metric.basis))
    own = (metric.own_roots * step[metric.own_positions][:, None, :]).sum(2)
    return step.at[metric.own_positions].set(own)


def sites_at(z: Array, metric: Metric) -> Sites:
    mode, unravel = ravel_pytree(metric.mode)
    return unravel(mode + offset(z, metric))


def potential(z: Array, metric: Metric, problem: Problem) -> Array:
    return -log_posterior(sites_at(z, metric), problem)


def laplace_metric(start: Start) -> Metric:
    mode = compiled_sites(start.state.parameters, start.problem)
    size = sum(value.size for value in mode.values())
    problem = jax.device_put(start.problem)
    at_mode = _potential_at(np.zeros(size), mode, problem)[1]

    def curvature(directions: np.ndarray) -> np.ndarray:
        """The Hessian of the potential times each column."""

        def product(direction: np.ndarray) -> np.ndarray:
            step = DIFFERENCE_STEP / np.abs(direction).max()
            return (_potential_at(step * direction, mode, problem)[1] - at_mode) / step

        return np.array(in_threads(product, directions.T)).T

    if size <= LARGEST_DENSE:
        return Metric(mode, _inverse_root(curvature(np.eye(size))))
    return _structured(mode, start.state.parameters, curvature)


def finite_point(
    metric: Metric, problem: Problem, rng: np.random.Generator, mean: Any = 0.0, sd: Any = 1.0
) -> tuple[np.ndarray, Any, Any]:
    """A normal draw at which the factors are stable, with its potential and gradient."""
    for _ in range(MOST_TRIES):
        z = mean + sd * rng.standard_normal(dimension(metric))
        value, gradient = _potential_at(_offset(z, metric), metric.mode, problem)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return z, np.float64(value), _pull_back(gradient, metric)
    raise FloatingPointError(
        'The normal approximation at EM\'s mode lies outside the stable region. Use method="gibbs", or more trends.'
    )


def dimension(metric: Metric) -> int:
    return sum(np.size(value) for value in metric.mode.values())


def complete_draws(z: np.ndarray, metric: Metric, problem: Problem, seed: int, progress: bool) -> State:
    """The parameters at these points, each with an exact draw of the path."""
    parameters = _parameters_at(z, metric, problem)
    return State(parameters, draw_paths(parameters, problem, [seed, 1], progress))


compiled_sites = compiled(to_sites)
_offset = compiled(offset)


@compiled
def _parameters_at(z: Array, metric: Metric, problem: Problem) -> Parameters:
    return jax.vmap(lambda one: from_sites(sites_at(one, metric), problem))(z)


@compiled
def _potential_at(step: Array, mode: Sites, problem: Problem) -> tuple[Array, Array]:
    """Value and gradient at a flat offset from the mode: one compilation serves every use but the sampler's."""
    flat, unravel = ravel_pytree(mode)
    return jax.value_and_grad(lambda point: -log_posterior(unravel(point), problem))(flat + step)


@compiled
def _pull_back(gradient: Array, metric: Metric) -> Array:
    return jax.grad(lambda z: offset(z, metric) @ gradient)(gradient)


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
