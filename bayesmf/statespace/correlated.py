"""The likelihood of a complete panel whose noise innovations are correlated across series."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bayesmf.statespace import banded, dynamics, noise
from bayesmf.statespace.dynamics import Dynamics
from bayesmf.statespace.lags import shift
from bayesmf.statespace.noise import Cells, NoiseFilter

# The lower Cholesky factors of the correlation matrices of the rows and of the columns.
Roots = tuple[Float[Array, "row row"], Float[Array, "col col"]]


def mix(roots: Roots, cells: Array) -> Array:
    """``Lr ⊗ Lc`` times each vector along the last axis, that of the series."""
    row, col = roots
    return (row @ cells.reshape(*cells.shape[:-1], len(row), len(col)) @ col.T).reshape(cells.shape)


def log_likelihood(
    design: Float[Array, "series state"], law: Dynamics, own: NoiseFilter, roots: Roots, residuals: Cells
) -> Float[Array, ""]:
    """With the path s integrated out. The noise's white innovations are ``z[t] - Σ_l G[l, t]' s[t - l]``."""
    total = jnp.log(own.weights / (2 * jnp.pi)).sum() / 2
    total -= sum(residuals.size / len(root) * jnp.log(jnp.diag(root)).sum() for root in roots)
    if design.size:
        factor = path_factor(design, law, own, roots, residuals)
        path = banded.solve(factor, jnp.zeros_like(law.weights))
        residuals -= path @ design.T
        total += (dynamics.prior_log_determinant(law) - banded.log_determinant(factor)) / 2
        total -= (dynamics.whiten(law, path) ** 2).sum() / 2
    return total - (_unmix(roots, jnp.sqrt(own.weights) * noise.innovations(own, residuals)) ** 2).sum() / 2


def path_factor(
    design: Array, law: Dynamics, own: NoiseFilter, roots: Roots, residuals: Cells
) -> banded.Factor:
    """Of the path's density given the panel."""
    responses = _unmix(roots, (jnp.sqrt(own.weights) * own.taps)[:, :, None] * design.T)
    width, white = len(responses), _unmix(roots, jnp.sqrt(own.weights) * noise.innovations(own, residuals))
    band = [
        _gather(lambda lag, apart=apart: responses[lag] @ responses[lag + apart].mT, width - apart)  # type: ignore[misc]
        * (jnp.arange(len(white)) >= apart)[:, None, None]
        for apart in range(width)
    ]
    linear = _gather(lambda lag: (responses[lag] * white[:, None]).sum(2), width)
    return banded.factorise(banded.add(dynamics.prior_band(law), jnp.stack(band)), linear)


def _unmix(roots: Roots, cells: Array) -> Array:
    return mix((jnp.linalg.inv(roots[0]), jnp.linalg.inv(roots[1])), cells)


def _gather(term: Callable[[int], Array], count: int) -> Array:
    """What the innovations of ``count`` periods say of the state in the first: ``Σ_l term(l)[t + l]``."""
    return sum((shift(term(lag), -lag) for lag in range(1, count)), term(0))
