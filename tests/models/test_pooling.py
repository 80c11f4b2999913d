import jax
import numpy as np
import pytest
from scipy import stats

from bayesmf.models import pooling


@pytest.mark.parametrize("table", [(4, 3), (5, 1)])
def test_the_pooled_prior_is_the_sum_of_its_effects(table):
    rows, cols = table
    pool = pooling.Pool(np.array([0.5]), np.array([2.0]), np.full((1, 3), 0.1), None)
    own, row, col = 0.1 + np.array([0.3, 0.7, 1.1])
    covariance = 4 + own**2 * np.eye(rows * cols) + row**2 * np.kron(np.eye(rows), np.ones((cols, cols)))
    covariance += col**2 * np.kron(np.ones((rows, rows)), np.eye(cols))
    value = np.random.default_rng(0).normal(size=(1, *table))
    with jax.enable_x64(True):
        law = pooling.Pooled(pool.centre, pooling.variances(pool, np.log([[0.3, 0.7, 1.1]]), table), table)
        found = float(jax.jit(law.log_prob)(value))
    assert found == pytest.approx(
        stats.multivariate_normal(np.full(value.size, 0.5), covariance).logpdf(value.ravel())
    )
