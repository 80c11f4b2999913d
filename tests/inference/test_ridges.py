"""The remedies for slow ridges of the blocks. Geweke's test covers the shear within a whole sweep."""

import jax
import numpy as np
import pytest
from scipy.linalg import subspace_angles

import bayesmf as bmf
from bayesmf.inference.levels import pilot
from bayesmf.inference.levels.path import path_prior
from bayesmf.inference.levels.regression import band_moments
from bayesmf.inference.levels.ridges import MOVES, shear_blocks
from bayesmf.inference.levels.search import anchored, disperse
from bayesmf.models.likelihood import fitted_values, noise_of
from bayesmf.models.parameters import State
from bayesmf.models.randomness import Randomness
from bayesmf.statespace import banded, noise
from tests.problems import starting_point

Y = bmf.simulate((30, 5, 4), factors=(2, 2), trends=(1, 1), seed=0).y


@pytest.fixture(autouse=True)
def _in_64_bits():
    with jax.enable_x64(True):
        yield


def errors_and_pull(state, problem):
    band, errors = (
        noise.span_band(noise_of(state.parameters, problem.pattern)),
        problem.y - fitted_values(state, problem),
    )
    return band, errors, noise.multiply(band, errors)


def moments_of(state, problem):
    band, _, pull = errors_and_pull(state, problem)
    return band_moments(state.parameters, problem, state.path, band, pull)


def log_density(state, problem):
    """Of the data, the path and the loadings, up to what a shear leaves alone."""
    _, errors, pull = errors_and_pull(state, problem)
    loadings = sum((side.loadings**2).sum() for block in state.parameters.blocks.values() for side in block)
    squares = (errors * pull).sum() + (state.path * banded.multiply(path_prior(state), state.path)).sum()
    return -float(squares + loadings / problem.prior.loading_sd**2) / 2


@jax.jit
def sheared(state, problem, normals):
    randomness = Randomness(normals.ravel())
    return shear_blocks(state, moments_of(state, problem), problem.prior, path_prior(state), randomness)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_shear_draws_from_the_joint_density_along_its_line(seed):
    rng = np.random.default_rng(seed)
    start = starting_point(Y, factors=(2, 2), trends=(1, 1), noise_lags=1, priors=bmf.Priors(loading_sd=0.3))
    state, problem, normals = disperse(start, rng), start.problem, rng.normal(size=(2 * MOVES, 2))
    densities = []
    for normals[-1, 1] in (0.0, -1.0, 2.0):
        moved, moments = sheared(state, problem, normals)
        densities.append(log_density(moved, problem))
    np.testing.assert_allclose(np.array(densities[1:]) - densities[0], [-0.5, -2.0], atol=1e-7)
    for carried, fresh in zip(moments, moments_of(moved, problem), strict=True):
        np.testing.assert_allclose(carried, fresh, atol=1e-7)
    for name, block in moved.parameters.blocks.items():
        for side, anchor in zip(block, problem.prior.directions[name], strict=False):
            np.testing.assert_allclose(
                anchor.T @ side.loadings / len(anchor), np.eye(anchor.shape[1]), atol=1e-9
            )


def test_a_shear_goes_far_where_the_data_pin_the_fitted_values():
    (parameters, path), problem = starting_point(Y, factors=(1, 1), trends=(1, 1), noise_lags=1)
    cols = {"factors": [1.0, 1, 1, 1], "trends": [1.0, -1, 1, -1]}
    blocks = {
        name: block._replace(
            row=block.row._replace(loadings=np.ones((5, 1))),
            col=block.col._replace(loadings=np.array(cols[name])[:, None]),
        )
        for name, block in parameters.blocks.items()
    }
    state, problem = anchored(
        State(parameters._replace(blocks=blocks, log_noise_scale=np.full((5, 4), -6.0)), path), problem
    )
    fitted = fitted_values(state, problem)
    moved, _ = sheared(
        state, problem._replace(y=fitted), np.random.default_rng(0).normal(size=(2 * MOVES, 2))
    )
    assert np.abs(moved.path - state.path).max() > 30 * np.abs(fitted_values(moved, problem) - fitted).max()


@pytest.mark.parametrize(("strength", "strayed"), [(0.2, False), (5.0, True)])
def test_a_new_anchor_follows_the_loadings_and_moves_no_chain(strength, strayed):
    rng, begin = np.random.default_rng(0), starting_point(Y, factors=(2, 2), trends=(1, 1), noise_lags=1)
    centre = begin._replace(state=disperse(begin, rng, strength))
    states = [disperse(centre, rng) for _ in range(8)]
    draws = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    after, moved = pilot.reanchored(draws, begin, states)
    assert (after is not begin) == strayed
    anchor = after.problem.prior.directions["factors"].row
    mean = draws.parameters.blocks["factors"].row.loadings.mean(0)
    assert subspace_angles(anchor, mean).max() < (1e-7 if strayed else pilot.STRAYED_ANGLE)
    for old, new in zip(states, moved, strict=True):
        np.testing.assert_allclose(
            fitted_values(new, after.problem), fitted_values(old, begin.problem), atol=1e-9
        )
        np.testing.assert_allclose(
            anchor.T @ new.parameters.blocks["factors"].row.loadings, 5 * np.eye(2), atol=1e-9
        )
