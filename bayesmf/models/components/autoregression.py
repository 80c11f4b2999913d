"""Each series' noise is a stationary autoregression, written by its partial autocorrelations.

Any values in (-1, 1) give a stationary law (Barndorff-Nielsen and Schou 1973), so their inverse hyperbolic
tangents are free, and can be pooled. The NumPyro sites are the two pools.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmf.models.component import Component, Description, Variables
from bayesmf.models.likelihood import noise_weights, spans_of
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.parameters import NOISE_PACF, NOISE_SCALE, Parameters, Window, pacf_of
from bayesmf.models.pooling import Effects, Pool, PooledQuantity, shift_side, stretch
from bayesmf.models.priors import shown, shown_scale
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.models.specification import Specification, spikes_of
from bayesmf.statespace.autoregressions import Autoregressions
from bayesmf.statespace.lags import indicator, materialise, sum_lags
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.noise import levinson
from bayesmf.statespace.spans import first_innovations, lag_products
from bayesmf.statespace.system import System

# Near a unit root the likelihood is flat. If rows or columns could be tied closely in persistence, one that
# differs would have a second mode there, with the others.
PERSISTENCE_SPREAD_FLOOR = 1.0

# Only the first two partial autocorrelations come near ±1, and the second seldom. It has this share of the sweeps.
SECOND_LAG_SHARE = 1 / 4


class Noise(Component):
    name = "noise"
    result_names = ("noise_lag*", "noise_scale*", "noise_pacf*")

    @classmethod
    def describe(cls, model: Specification) -> Description:
        priors, lags = model.priors, model.noise_lags
        law = {0: "white noise", "auto": "AR, lags chosen from the data"}.get(lags, f"AR({lags})")
        lines = {"own scale *": shown_scale(priors, "noise_scale", priors.noise_log_sd)}
        if lags:
            sd = shown(priors, "noise_pacf_sd")
            lines["atanh own pacf *"] = (
                f"atanh noise_persistence at lag 1, else Normal(0, {sd})"
                if "noise_persistence" in priors.laws
                else f"Normal(atanh {priors.noise_persistence:g} at lag 1, else 0; {sd})"
            )
        if spikes := spikes_of(model):
            law += f"; and white noise that shares the factors' loadings, with {spikes} more directions"
        return Description("E", f"idiosyncratic: {law}", lines)

    @classmethod
    def pooled_priors(cls, model: Specification) -> dict[str, list[PooledQuantity]]:
        priors, lags = model.priors.numbers, model.noise_order
        first = PooledQuantity(
            "noise_pacf_1",
            np.arctanh(priors.noise_persistence),
            priors.noise_pacf_sd,
            PERSISTENCE_SPREAD_FLOOR,
        )
        later = [PooledQuantity(f"noise_pacf_{lag}", 0.0, priors.noise_pacf_sd) for lag in range(2, lags + 1)]
        return {
            NOISE_SCALE: [PooledQuantity("log_noise_scale", np.log(priors.noise_scale), priors.noise_log_sd)],
            NOISE_PACF: [first, *later][:lags],
        }

    @staticmethod
    def system(draws: Parameters, window: Window) -> System:
        """Its piece of the system, to which the others are added. It starts in its stationary law."""
        rows, cols = np.divmod(window.series, draws.log_noise_scale.shape[2])
        own = Autoregressions.of(pacf_of(draws.atanh_pacf[..., rows, cols]).swapaxes(0, 1))
        scale = draws.noise_scale(draws.log_noise_scale[:, rows, cols])
        return System(own, np.broadcast_to(scale[..., None], (*scale.shape, len(window.periods))))

    @staticmethod
    def variables(draws: Parameters, scaling: Scaling, cells: tuple[Hashable, ...]) -> Variables:
        return {
            "noise_scale": (cells, draws.noise_scale() * scaling.scale),
            "noise_pacf": (("noise_lag", *cells), pacf_of(draws.atanh_pacf)),
        }

    @staticmethod
    def variance_of_changes(draws: Parameters, series: np.ndarray) -> np.ndarray:
        """For each draw, ``2 γ(0) (1 - ρ(1))`` summed over these series, before any scale term."""
        pacf = by_series(pacf_of(draws.atanh_pacf))[..., series]
        level = by_series(draws.noise_scale())[:, series] ** 2 / (1 - pacf**2).prod(1)
        return (2 * level * (1 - pacf[:, :1].sum(1))).sum(1)

    @staticmethod
    def summary_lines(draws: Parameters, series: np.ndarray) -> dict[str, np.ndarray]:
        pacf = by_series(pacf_of(draws.atanh_pacf))[..., series]
        return {"noise: median autocorrelation": np.median(pacf[:, 0], axis=1)} if pacf.size else {}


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
        products = lag_products(noise, spans, problem.pattern, noise_weights(parameters))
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
        polynomial, precision = levinson(pacf)
        starts, weights = first_innovations(polynomial, self.first), self.first_weights * precision[:-1]
        gains = sum_lags(lambda lag: polynomial[:, lag], len(polynomial))
        rest = sum_lags(lambda lag: self.products[lag] * polynomial[-1, lag], len(polynomial))
        terms = (
            jnp.concatenate([weights * starts**2, rest * polynomial[-1]]),
            jnp.concatenate([weights * starts * gains[:-1], self.sums * polynomial[-1] * gains[-1]]),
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
        """M: near ``pacf``, the cells with all their lags give a lag polynomial c the log-likelihood ``-c' M c / 2``.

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


def update_scale(
    parameters: Parameters, squares: Array, count: Array, effects: Effects, randomness: Randomness
) -> Parameters:
    """``p(x | rest) ∝ N(x; effects) × σ^-count exp(-squares / 2σ²)`` for each series, where ``σ² = floor² + exp(2x)``.

    ``squares`` is its sum of squared innovations, over ``count`` cells.
    """
    mean, sd = by_series(effects.mean[0]), effects.sd[0]

    def log_density(value: Array) -> Array:
        scale = parameters.noise_scale(value)
        return -count * jnp.log(scale) - squares / scale**2 / 2 + normal_log_density(value, mean, sd)

    current = parameters.log_noise_scale
    drawn = randomness.update_scalars(log_density, by_series(current), (2 * count + sd**-2) ** -0.5)
    return parameters._replace(log_noise_scale=drawn.reshape(current.shape))


def draw_noise_law(
    parameters: Parameters,
    noise: Array,
    problem: Problem,
    effects: dict[str, Effects],
    move_lags: Callable[[Array, Effects, NoiseLikelihood], tuple[Array, Effects]],
    randomness: Randomness,
) -> tuple[Parameters, Array]:
    """Given the noise over whole spans: the partial autocorrelations, the intercept, then the scale.

    The first come from the `NoiseLikelihood`, with the intercept integrated out. ``move_lags`` updates those after the
    second. White noise has only its scale drawn. Returns the noise about the new intercept too.
    """
    pattern, lags, table = problem.pattern, len(parameters.atanh_pacf), problem.shape[1:]
    count = pattern.span.sum(0)
    if not lags:
        squares = (noise_weights(parameters) * indicator(pattern.span) * noise**2).sum(0)
        return update_scale(parameters, squares, count, effects[NOISE_SCALE], randomness), noise

    likelihood, own = NoiseLikelihood.of(noise, parameters, problem), effects[NOISE_PACF]
    atanh_pacf = by_series(parameters.atanh_pacf)
    log_spreads = jnp.asarray(parameters.log_spreads[NOISE_PACF])
    if lags > 1:
        atanh_pacf, own = move_lags(atanh_pacf, own, likelihood)
    lag = (randomness.uniform() < SECOND_LAG_SHARE * (lags > 1)).astype(int)
    pool = jax.tree.map(lambda leaf: jnp.asarray(leaf)[lag], problem.prior.pools[NOISE_PACF])
    atanh_pacf, log_spread, form = _update_lag(
        atanh_pacf, lag, own.part(lag[None]), log_spreads[lag, 0], pool, likelihood, randomness
    )

    precision, linear = likelihood.intercept_change(form)
    change = linear / precision + randomness.normal(len(count)) / jnp.sqrt(precision)
    parameters = parameters._replace(
        atanh_pacf=atanh_pacf.reshape(lags, *table),
        log_spreads=parameters.log_spreads | {NOISE_PACF: log_spreads.at[lag, 0].set(log_spread)},
        coefficients=jnp.asarray(parameters.coefficients).at[0].add(change.reshape(table)),
    )
    squares = jnp.maximum(form[0] - change * (2 * form[1] - change * form[2]), 0.0)
    parameters = update_scale(parameters, squares, count, effects[NOISE_SCALE], randomness)
    return parameters, noise - change * pattern.span


def _update_lag(
    atanh_pacf: Array,
    lag: Array,
    effects: Effects,
    log_spread: Array,
    pool: Pool,
    likelihood: NoiseLikelihood,
    randomness: Randomness,
) -> tuple[Array, Array, Array]:
    """One of the first two lags: for each series, then with its effects, then with its spread of series.

    Returns all lags, the log of that spread, and the likelihood's form.
    """
    here, mean = (jnp.arange(len(atanh_pacf)) == lag)[:, None], by_series(effects.mean[0])
    # The form is a parabola in one partial autocorrelation, so three points fix it.
    knots = jnp.where(here, np.array([-0.5, 0.0, 0.5])[:, None, None], pacf_of(atanh_pacf))
    below, middle, above = jax.vmap(likelihood.form)(knots)[:, :, None]
    slope, curvature = above - below, 2 * (above + below - 2 * middle)

    def form(pacf: Array) -> Array:
        return middle + pacf * (slope + curvature * pacf)

    def log_likelihood(value: Array) -> Array:
        pacf, power = pacf_of(value), jnp.minimum(lag + 1, likelihood.cells)
        determinant = math.prod(jnp.where(power > k, 1 - pacf**2, 1.0) for k in range(2))
        return likelihood.from_form(form(pacf), determinant)

    # The width may depend on the effects, which stay as they are, but not on the value itself.
    information = likelihood.cells * (1 - pacf_of(mean) ** 2) + 1
    drawn = randomness.update_scalars(
        lambda value: log_likelihood(value) + normal_log_density(value, mean, effects.sd),
        jnp.asarray(atanh_pacf)[lag],
        (information + effects.sd**-2) ** -0.5,
    )
    for axis in (0, 1):
        drawn, effects = shift_side(drawn, effects, axis, log_likelihood, randomness)
    drawn, log_spread = stretch(drawn, effects, log_spread, pool, log_likelihood, randomness)
    return jnp.where(here, drawn, atanh_pacf), log_spread, form(pacf_of(drawn))[:, 0]
