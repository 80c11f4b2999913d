"""Exact draws of the path given the parameters, from its banded precision (Chan and Jeliazkov 2009)."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from bayesmf.core.parameters import Parameters, by_series, state_size
from bayesmf.core.problem import Problem
from bayesmf.models.distribution import panel_law
from bayesmf.runtime.batches import BATCH, map_draws
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import draw_path


def draw_paths(parameters: Parameters, problem: Problem, seed: Any, progress: bool) -> np.ndarray:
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


def _path_given(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    law = panel_law(parameters.resumed(problem.y.shape, problem.covariates), problem)
    return draw_path(
        law.state_space(), (problem.y - by_series(law.location)) * problem.pattern.observed, normals
    )


@compiled
def _paths(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    return lax.map(lambda draw: _path_given(draw[0], problem, draw[1]), (parameters, normals))


@compiled
def _paths_at(parameters: Parameters, problem: Problem, normals: Array) -> Array:
    return jax.vmap(_path_given, in_axes=(None, None, 0))(parameters, problem, normals)
