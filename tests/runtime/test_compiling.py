"""Compiled code gives the same numbers however many threads run it."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from bayesmf.runtime import compiling
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.threads import cores, in_threads


def test_a_large_product_is_right_while_every_core_runs_a_long_loop(monkeypatch):
    """With jaxlib 0.10's own splitting of kernels, the later products are wrong in their first digit."""
    monkeypatch.setattr(compiling, "_optimisation", lambda *_: {compiling.LEVEL: 1})  # as users have it

    @compiled
    def products(left, right, busywork):
        def step(values, _):
            values = lax.fori_loop(0, 200, lambda _, values: jnp.sqrt(values**2 + 1) / 2, values)
            return values, ((left * values[0, 0]) @ right).sum(0)

        return lax.scan(step, busywork, length=20)[1]

    rng = np.random.default_rng(0)
    left, right, busywork = (rng.normal(size=shape) for shape in ((45, 1024), (1024, 3000), (300, 300)))
    expected = left.sum(0) @ right / np.sqrt(3)  # the inner loop's fixed point
    for found in in_threads(lambda _: products(left, right, busywork), range(cores())):
        np.testing.assert_allclose(found, np.tile(expected, (20, 1)), atol=1e-9)
