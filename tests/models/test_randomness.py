import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from bayesmf.models.randomness import Randomness, normals_needed


def gather(table, randomness):
    """Two normals, three rounds of one and of two inner rounds of two, and a last one."""

    def inner(row, k, randomness):
        return jax.lax.dynamic_update_slice(row, randomness.normal(2), [1 + 2 * k])

    def outer(table, k, randomness):
        return table.at[k].set(randomness.loop(inner, jnp.zeros(5) + randomness.normal(), 2))

    first = randomness.normal(2)
    return jnp.concatenate([first, randomness.loop(outer, table, 3).ravel(), randomness.normal(1)])


def test_nested_loops_use_each_normal_once_and_count_them():
    with jax.enable_x64(True):
        table = jnp.zeros((3, 5))
        assert normals_needed(gather, table) == 18
        np.testing.assert_array_equal(gather(table, Randomness(jnp.arange(18.0))), np.arange(18))
        np.testing.assert_array_equal(gather(table, Randomness(None)), np.zeros(18))


def test_the_lattice_keeps_a_skewed_density_and_forgets_its_start():
    """The log of an exponential variable. New random numbers would fail one time in a thousand."""
    rng, count = np.random.default_rng(0), 50_000
    first = np.log(rng.exponential(size=count))
    with jax.enable_x64(True):
        randomness = Randomness(jnp.asarray(rng.standard_normal(3 * count)))
        drawn = np.asarray(randomness.update_scalars(lambda x: x - jnp.exp(x), jnp.asarray(first), 1.3))
    assert stats.kstest(np.exp(drawn), "expon").pvalue > 0.001
    assert abs(np.corrcoef(first, drawn)[0, 1]) < 0.1
