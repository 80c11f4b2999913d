import jax
import numpy as np
import pytest
from scipy.linalg import solve_triangular

from bayesmf.statespace import banded


@pytest.mark.parametrize(
    ("periods", "states", "width"),
    [(9, 1, 1), (9, 3, 1), (9, 1, 2), (7, 5, 2), (7, 5, 3), (2, 2, 5), (1, 3, 2), (7, 4, 4)],
)
def test_a_draw_is_that_from_the_dense_cholesky_factor(periods, states, width):
    rng, period = np.random.default_rng(0), np.arange(periods * states) // states
    apart = period[:, None] - period
    root = np.tril(rng.normal(size=apart.shape), -1) * (apart < width) / 3 + np.eye(len(period))
    precision = root @ root.T
    by_period = precision.reshape(periods, states, periods, states)
    band = np.array(
        [[by_period[t, :, max(t - d, 0)] * (t >= d) for t in range(periods)] for d in range(width)]
    )
    linear, normals = rng.normal(size=(2, periods, states))
    expected = np.linalg.solve(precision, linear.ravel()) + solve_triangular(root.T, normals.ravel())
    with jax.enable_x64(True):
        drawn = np.asarray(jax.jit(banded.draw)(band, linear, normals))
    np.testing.assert_allclose(drawn.ravel(), expected, rtol=1e-9)
