"""The size of each series' innovations: a scale, the exponents of its volatility, and the weight of the tails.

    innovation[n, t] = exp(log_noise_scale[n] + exponents · covariates[n, t]) Z[n, t] / √precision[t]

Z is standard normal, and a period's precision is Gamma(df / 2, df / 2), so that each series on its own has Student
innovations. In the model the precision stops at `LEAST_PRECISION`, so that a series in logs has a finite mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.special import gammaln

from bayesmf.conditionals.candidates import accepts

LEAST_PRECISION = 1 / 16
EXPONENT_MEANS, EXPONENT_SD = np.array([0.3, 0.5]), 0.3
# The prior of 1 / df is uniform up to the first. The second stands for normal tails.
HEAVIEST_TAIL, NORMAL_TAIL = 0.4, 1e-6
# Of the inverse gamma prior of the variance between the series' log scales.
SPREAD_SHAPE, SPREAD_RATE = 2.0, 0.25


class Scales(NamedTuple):
    """The fields are the sites."""

    log_noise_scale: np.ndarray  # (series,)
    log_scale_mean: np.ndarray
    log_scale_variance: np.ndarray
    volatility_exponents: np.ndarray  # (2,)
    inverse_df: np.ndarray

    def log_sizes(self, covariates: np.ndarray) -> np.ndarray:
        """(…, series, time)."""
        flat = self.volatility_exponents.astype(covariates.dtype) @ covariates.reshape(2, -1)
        log_scale = self.log_noise_scale.astype(covariates.dtype)
        return log_scale[..., None] + flat.reshape(*flat.shape[:-1], *covariates.shape[1:])


class ScalePrior(NamedTuple):
    log_mean: float
    log_sd: float
    volatile: bool
    heavy_tails: bool

    def sample(self, series: int, shift: Array | float = 0.0) -> Scales:
        """The site of the log scales is theirs less ``shift``."""
        mean = numpyro.sample("log_scale_mean", dist.Normal(self.log_mean, self.log_sd))
        variance = numpyro.sample("log_scale_variance", dist.InverseGamma(SPREAD_SHAPE, SPREAD_RATE))
        law = dist.Normal(mean - shift, jnp.sqrt(variance)).expand([series]).to_event(1)
        log_scale = numpyro.sample("log_noise_scale", law) + shift
        exponents, tail = jnp.zeros(2), jnp.asarray(NORMAL_TAIL)
        if self.volatile:
            law = dist.Normal(EXPONENT_MEANS, EXPONENT_SD).to_event(1)
            exponents = numpyro.sample("volatility_exponents", law)
        if self.heavy_tails:
            tail = numpyro.sample("inverse_df", dist.Uniform(0, HEAVIEST_TAIL))
        return Scales(log_scale, mean, variance, exponents, tail)

    def to_sites(self, scales: Scales) -> dict[str, np.ndarray]:
        fixed = ["volatility_exponents"] * (not self.volatile) + ["inverse_df"] * (not self.heavy_tails)
        return {name: value for name, value in scales._asdict().items() if name not in fixed}

    def from_sites(self, sites: dict[str, np.ndarray]) -> Scales:
        leading = sites["log_scale_mean"].shape
        fixed = {"volatility_exponents": np.zeros((*leading, 2)), "inverse_df": np.full(leading, NORMAL_TAIL)}
        return Scales(*((fixed | sites)[name] for name in Scales._fields))

    def sample_precisions(self, inverse_df: Array, periods: int) -> Array:
        """Before `LEAST_PRECISION` is applied."""
        if not self.heavy_tails:
            return jnp.ones(periods)
        half_df = 0.5 / inverse_df
        return numpyro.sample("period_precision", dist.Gamma(half_df, half_df).expand([periods]).to_event(1))


class ScaleSampler:
    """Draws the scales given standardised errors (chain, series, time), taking those as independent Student variates.

    The scales and the exponents get Fisher-scoring proposals (Gamerman 1997), and the tails a random walk. A move of
    the last two shifts the scales along the ridge of the likelihood.
    """

    def __init__(self, prior: ScalePrior, covariates: np.ndarray, scored: np.ndarray) -> None:
        self.prior, self.counts = prior, scored.sum(1)
        self.means = (covariates * scored).sum(2) / np.maximum(self.counts, 1)
        self.centred = ((covariates - self.means[..., None]) * scored).astype(np.float32)
        flat = self.centred.reshape(2, -1).astype(float)
        self.cross = flat @ flat.T

    def start(self, rng: np.random.Generator, errors: np.ndarray) -> Scales:
        """Each chain climbs from a draw of the prior, by the means of the proposals."""
        chains, prior = len(errors), self.prior
        exponents = prior.volatile * rng.normal(EXPONENT_MEANS, EXPONENT_SD / 2, (chains, 2))
        tail = rng.uniform(0.05, 0.3, chains) if prior.heavy_tails else np.full(chains, NORMAL_TAIL)
        sizes = (np.abs(errors).sum(2) + 1e-6 + (self.counts == 0)) / np.maximum(self.counts, 1)
        log_scale = np.log(sizes) - exponents @ self.means
        scales = Scales(log_scale, log_scale.mean(1), np.ones(chains), exponents, tail)
        for stride in np.geomspace(0.1 * np.sqrt(self.counts.sum()), 1, 20):
            scales = self.step(rng, scales, errors, stride)
        return scales

    def step(self, rng: np.random.Generator, scales: Scales, errors: np.ndarray, stride: float = 0) -> Scales:
        """A ``stride`` is for the start: it lengthens the random walk, and accepts the other proposals."""
        squares = errors**2 * self._divisors(scales.volatility_exponents)
        level = scales.log_noise_scale + scales.volatility_exponents @ self.means
        exponents, tail = scales.volatility_exponents, scales.inverse_df
        mean, variance = scales.log_scale_mean[:, None], scales.log_scale_variance[:, None]
        information = (2 / (1 + 3 * tail))[:, None]

        def score(level: np.ndarray, exponents: np.ndarray, tail: np.ndarray, squares: np.ndarray) -> tuple:
            """Each series' log density; its derivative in the level; and that of each cell in its log size."""
            ratio = squares * (tail[:, None] * np.exp(-2 * level)).astype(np.float32)[..., None]
            df, away = 1 / tail[:, None], level - exponents @ self.means - mean
            constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df) / 2
            density = self.counts * (constant - level) - (df + 1) / 2 * np.log1p(ratio).sum(2)
            ratio /= 1 + ratio
            slope = (df + 1) * ratio.sum(2) - self.counts - away / variance
            return density - away**2 / (2 * variance), slope, ratio

        density, slope, ratio = score(level, exponents, tail, squares)
        precision = self.counts * information + 1 / variance
        normal = rng.standard_normal(level.shape)
        proposal = level + np.clip(slope / precision, -1, 1) + normal / np.sqrt(precision)
        new = score(proposal, exponents, tail, squares)
        back = (level - proposal - np.clip(new[1] / precision, -1, 1)) ** 2 * precision
        moves = accepts(rng, new[0] - density + (normal**2 - back) / 2) | bool(stride)
        level, density = np.where(moves, proposal, level), np.where(moves, new[0], density)
        ratio[moves] = new[2][moves]
        total = density.sum(1)

        if self.prior.volatile:
            precision = information[..., None] * self.cross + np.eye(2) / EXPONENT_SD**2
            precision += self.means @ self.means.T / variance[..., None]
            root = np.linalg.cholesky(np.linalg.inv(precision))

            def scoring_step(exponents: np.ndarray, ratio: np.ndarray) -> np.ndarray:
                slope = (1 / tail + 1)[:, None] * (
                    ratio.reshape(len(tail), -1) @ self.centred.reshape(2, -1).T
                )
                slope += (level - exponents @ self.means - mean) / variance @ self.means.T
                slope -= (exponents - EXPONENT_MEANS) / EXPONENT_SD**2
                return exponents + (root @ root.mT @ slope[..., None])[..., 0].clip(-0.3, 0.3)

            normal = rng.standard_normal(exponents.shape)
            proposal = scoring_step(exponents, ratio) + (root @ normal[..., None])[..., 0]
            new_squares = errors**2 * self._divisors(proposal)
            new = score(level, proposal, tail, new_squares)
            back = np.linalg.solve(root, (exponents - scoring_step(proposal, new[2]))[..., None])[..., 0]
            prior = ((exponents - EXPONENT_MEANS) ** 2 - (proposal - EXPONENT_MEANS) ** 2) / EXPONENT_SD**2
            moves = accepts(rng, new[0].sum(1) - total + (prior + normal**2 - back**2).sum(1) / 2) | bool(
                stride
            )
            total = np.where(moves, new[0].sum(1), total)
            exponents = np.where(moves[:, None], proposal, exponents)
            squares[moves] = new_squares[moves]

        if self.prior.heavy_tails:
            step = max(stride, 1) * 2.2 / np.sqrt(self.counts.sum()) * rng.standard_normal(len(tail))
            inside = (tail + step > NORMAL_TAIL) & (tail + step < HEAVIEST_TAIL)
            step = np.where(inside, step, 0.0)
            shifted = level - 0.85 * step[:, None]
            moves = accepts(rng, score(shifted, exponents, tail + step, squares)[0].sum(1) - total)
            level, tail = np.where(moves[:, None], shifted, level), tail + moves * step
        log_scale = level - exponents @ self.means
        return Scales(log_scale, *self._pool(rng, log_scale, variance[:, 0]), exponents, tail)

    def _divisors(self, exponents: np.ndarray) -> np.ndarray:
        flat = (-2 * exponents).astype(np.float32) @ self.centred.reshape(2, -1)
        return np.exp(flat, out=flat).reshape(len(exponents), *self.centred.shape[1:])

    def _pool(
        self, rng: np.random.Generator, log_scale: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean is normal, and the variance inverse gamma."""
        (chains, series), prior = log_scale.shape, self.prior
        precision = series / variance + prior.log_sd**-2
        centre = (log_scale.sum(1) / variance + prior.log_mean / prior.log_sd**2) / precision
        mean = rng.normal(centre, precision**-0.5)
        rate = SPREAD_RATE + ((log_scale - mean[:, None]) ** 2).sum(1) / 2
        return mean, rate / rng.standard_gamma(SPREAD_SHAPE + series / 2, chains)
