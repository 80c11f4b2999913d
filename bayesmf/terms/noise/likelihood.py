"""Each series' likelihood of its partial autocorrelations, from moments of its noise. Series are the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.core.parameters import Parameters, by_series
from bayesmf.core.problem import Problem
from bayesmf.core.system import spans_of
from bayesmf.statespace.lags import materialise, sum_lags
from bayesmf.statespace.noise import levinson
from bayesmf.statespace.spans import first_innovations


class NoiseLikelihood(NamedTuple):
    """With P the precision of the noise e at unit scale, a `form` is ``e'Pe``, ``e'P1`` and ``1'P1``.

    The intercept's change is normal, with precision ``h = 1'P1 / σ² + 1 / sd²`` and linear term
    ``g = e'P1 / σ² - intercept / sd²``. Near a unit root the intercept and the noise's level are hard to tell apart,
    so that change is integrated out. This leaves ``|P|^(1/2) h^(-1/2) exp(-e'Pe / 2σ² + g² / 2h)``, where
    ``|P| = Π (1 - ρ[k]²)^min(k, cells)``.
    """

    # Weighted sums over the cells that have all their lags: of products of the noise and its lags, of those, and of 1.
    products: Array
    sums: Array
    total: Array
    # A span's first cells have fewer lags.
    first: Array
    first_weights: Array
    cells: Array
    variance: Array
    intercept: Array
    prior_precision: Array

    @classmethod
    def of(cls, noise: Array, parameters: Parameters, problem: Problem) -> "NoiseLikelihood":
        spans = spans_of(parameters, problem.pattern)
        design = jnp.stack([*(column * spans.roots for column in spans.with_lags(noise.T)), spans.roots], 1)
        products = jnp.moveaxis(design @ design.mT, 0, 2)
        return materialise(
            cls(
                products[:-1, :-1],
                products[-1, :-1],
                products[-1, -1],
                spans.first_values(noise),
                spans.first_roots**2,
                problem.pattern.span.sum(0),
                by_series(parameters.noise_scale()) ** 2,
                by_series(parameters.coefficients[0]),
                by_series(problem.prior.intercept_sd) ** -2,
            )
        )

    def at(self, pacf: Array) -> Array:
        """The log-likelihood."""
        powers = jnp.minimum(np.arange(1, len(pacf) + 1)[:, None], self.cells)
        return (powers * jnp.log(1 - pacf**2)).sum(0) / 2 + self.from_form(self.form(pacf), 1.0)

    def form(self, pacf: Array) -> Array:
        taps, precision = levinson(pacf)
        starts, weights = first_innovations(taps, self.first), self.first_weights * precision[:-1]
        gains = sum_lags(lambda lag: taps[:, lag], len(taps))
        rest = sum_lags(lambda lag: self.products[lag] * taps[-1, lag], len(taps))
        terms = (
            jnp.concatenate([weights * starts**2, rest * taps[-1]]),
            jnp.concatenate([weights * starts * gains[:-1], self.sums * taps[-1] * gains[-1]]),
            jnp.concatenate([weights * gains[:-1] ** 2, (self.total * gains[-1] ** 2)[None]]),
        )
        return jnp.stack([term.sum(0) for term in terms])

    def from_form(self, form: Array, determinant: Array | float) -> Array:
        """The log-likelihood, where ``determinant`` is P's, or the factor of it that varies."""
        precision, linear = self.intercept_change(form)
        return (linear**2 / precision - form[0] / self.variance + jnp.log(determinant / precision)) / 2

    def intercept_change(self, form: Array) -> tuple[Array, Array]:
        """h and g."""
        return (
            jnp.abs(form[2]) / self.variance + self.prior_precision,
            form[1] / self.variance - self.intercept * self.prior_precision,
        )

    def moments(self, pacf: Array) -> Array:
        """M, such that near ``pacf`` the cells with all their lags have the log-likelihood ``-taps' M taps / 2``.

        The intercept, known from its prior and the first cell, can take up the lags' means, except near a unit root.
        M does not depend on the intercept's current value, as nothing may where that is integrated out.
        """
        start = self.first_weights[0] * (1 - pacf**2).prod(0) / self.variance
        precision = start + self.prior_precision
        means = self.sums / jnp.where(self.total > 0, self.total, 1.0)
        offsets = means - (start * self.first[0] - self.prior_precision * self.intercept) / precision
        weight = self.total / (self.variance + self.total * (1 - pacf).prod(0) ** 2 / precision)
        centred = self.products - self.sums[:, None] * means
        return centred / self.variance + weight * offsets[:, None] * offsets
