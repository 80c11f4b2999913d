"""Gibbs updates of a factor model for vectors of standardised innovations.

A vector is ``w = Λf + diag(s) ε``, with f and ε standard normal. Column k of Λ is ``N(0, τ[k]² I)``, and τ[k] is
log-normal, so a direction that the data do not need fades away (compare Bhattacharya and Dunson 2011).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.conditionals import gaussian
from bayesmf.conditionals.randomness import Randomness, normal_log_density
from bayesmf.statespace.linalg import cholesky, solve_root

# The median of τ[k] is this over k, and its log has this sd. The entries of w have a variance of about 1.
FIRST_LOADING_SD, LOG_LOADING_SD = 0.4, 1.0
# The mean and sd of the normal prior of the log of s, before its floor.
LOG_OWN_SD = (-0.4, 1.0)
# The floor lets a label copy another, up to a correlation of about 0.999.
OWN_FLOOR = 0.03


class FactorModel(NamedTuple):
    loadings: Any  # Λ, (labels, directions)
    log_own_sd: Any  # (labels,)
    log_loading_sd: Any  # log τ, (directions,)


def own_sd(log_own_sd: Any) -> Any:
    """s, for NumPy and JAX alike."""
    return (OWN_FLOOR**2 + np.e ** (2 * log_own_sd)) ** 0.5


def median_log_loading_sd(directions: int) -> np.ndarray:
    return np.log(FIRST_LOADING_SD / np.arange(1, directions + 1))


def update(
    model: FactorModel, vectors: Array, known: Array, worth: Array, randomness: Randomness
) -> tuple[FactorModel, Array]:
    """One sweep given ``vectors`` (count, labels), each ``worth`` so many independent ones, from 0 to 1.

    ``f ~ N(V Λ'S⁻²w, V)`` with ``V⁻¹ = I + Λ'S⁻²Λ``. Row i of Λ is then a normal regression of ``w[i]`` on f, and
    ``p(log s[i] | rest) ∝ prior × s[i]^-n exp(-(its residual sum of squares) / 2s[i]²)``. Only f depends on
    the entries that are not ``known``, which would hold a seldom seen label in place. So a fresh draw of every
    vector given its f is returned too, and the caller must put it in their stead.
    """
    (labels, directions), count = model.loadings.shape, worth.sum()
    sd, identity = own_sd(model.log_own_sd), np.eye(model.loadings.shape[1])
    standard = model.loadings / sd[:, None]
    inverse = solve_root(cholesky(identity + standard.T @ standard), jnp.asarray(identity))
    factors = (
        vectors @ (standard / sd[:, None] @ inverse.T) + randomness.normal(len(vectors), directions)
    ) @ inverse
    weights, tau = known.T * worth, jnp.exp(model.log_loading_sd)
    outer = (factors[:, :, None] * factors[:, None]).reshape(len(vectors), -1)
    grams = (weights @ outer).reshape(labels, directions, directions)
    loadings = gaussian.draw(
        grams / sd[:, None, None] ** 2 + identity / tau**2,
        (weights * vectors.T) @ factors / sd[:, None] ** 2,
        randomness.normal(labels, directions),
    )
    shared = factors @ loadings.T
    squares, counts = (weights * (vectors - shared).T ** 2).sum(1), weights.sum(1)

    def log_density(value: Array) -> Array:
        own = own_sd(value)
        return -counts * jnp.log(own) - squares / own**2 / 2 + normal_log_density(value, *LOG_OWN_SD)

    log_own_sd = randomness.update_scalars(log_density, model.log_own_sd, 1.5 / jnp.sqrt(2 * counts + 1))
    fresh = shared + own_sd(log_own_sd) * randomness.normal(*vectors.shape)
    loadings = _trade(loadings, tau, (factors.T * worth) @ factors, count, randomness)
    return FactorModel(
        loadings, log_own_sd, _draw_loading_sd(loadings, model.log_loading_sd, randomness)
    ), fresh


def _trade(loadings: Array, tau: Array, gram: Array, count: Array, randomness: Randomness) -> Array:
    """Trade between the factors and the loadings, which under strong correlation hold each other in place.

    The data see only Λf, so moves that keep it answer to the priors alone (Liu and Sabatti 2000). ``gram`` is F'F.
    Adding ``Λa`` to column k, and taking ``a f[k]`` from f, gives a normal a, of precision ``gram[k, k] I + Λ'Λ /
    τ[k]²`` and linear term ``gram[:, k] - Λ'Λ[:, k] / τ[k]²``. Multiplying column k by c, and dividing f[k], gives
    ``p(log c) ∝ c^(labels - count) exp(-gram[k, k] / 2c² - c² ‖Λ[:, k]‖² / 2τ[k]²)``.
    """
    (labels, directions), identity = loadings.shape, jnp.eye(loadings.shape[1])

    def shear(carry: tuple[Array, Array], k: Array, randomness: Randomness) -> tuple[Array, Array]:
        (loadings, gram), own, others = carry, identity[k], 1 - identity[k]
        overlap = loadings.T @ loadings / tau[k] ** 2
        precision = (gram[k, k] + 1e-12) * identity + overlap * jnp.outer(others, others)
        step = others * gaussian.draw(precision, gram[k] - overlap[k], randomness.normal(directions))
        back = identity - jnp.outer(step, own)
        return loadings + jnp.outer(loadings @ step, own), back @ gram @ back.T

    loadings, gram = randomness.loop(shear, (loadings, gram), directions)
    squares, sizes = jnp.diag(gram), (loadings**2).sum(0) / tau**2

    def log_density(value: Array) -> Array:
        return (labels - count) * value - (squares * jnp.exp(-2 * value) + sizes * jnp.exp(2 * value)) / 2

    return loadings * jnp.exp(
        randomness.update_scalars(log_density, jnp.zeros(directions), (2 * (count + labels)) ** -0.5)
    )


def _draw_loading_sd(loadings: Array, current: Array, randomness: Randomness) -> Array:
    """``p(log τ[k] | Λ) ∝ prior × τ[k]^-labels exp(-‖Λ[:, k]‖² / 2τ[k]²)``."""
    (labels, directions), squares = loadings.shape, (loadings**2).sum(0)

    def log_density(value: Array) -> Array:
        prior = normal_log_density(value, median_log_loading_sd(directions), LOG_LOADING_SD)
        return prior - labels * value - squares * jnp.exp(-2 * value) / 2

    return randomness.update_scalars(log_density, current, (2 * labels + 1) ** -0.5)
