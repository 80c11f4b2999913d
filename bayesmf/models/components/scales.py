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
from scipy.special import gammaincc, gammaln

from bayesmf.models.laws import Law
from bayesmf.models.randomness import accepts, move_locally
from bayesmf.runtime.batches import AnyArray

LEAST_PRECISION = 1 / 16
EXPONENT_MEANS, EXPONENT_SD = np.array([0.3, 0.5]), 0.3
# The prior of 1 / df is uniform up to the first. The second stands for normal tails.
HEAVIEST_TAIL, NORMAL_TAIL = 0.4, 1e-6
# Of the inverse gamma prior of the variance between the series' log scales.
SPREAD_SHAPE, SPREAD_RATE = 2.0, 0.25
# Under a distribution of the user's, the site of the typical scale itself takes the place of that of its log.
TYPICAL_SCALE = "priors_noise_scale"


class Scales(NamedTuple):
    """The fields are the sites."""

    log_noise_scale: AnyArray  # (series,)
    log_scale_mean: AnyArray
    log_scale_variance: AnyArray
    volatility_exponents: AnyArray  # (2,)
    inverse_df: AnyArray

    def log_sizes(self, covariates: AnyArray) -> AnyArray:
        """(…, series, time)."""
        flat = self.volatility_exponents.astype(covariates.dtype) @ covariates.reshape(2, -1)
        log_scale = self.log_noise_scale.astype(covariates.dtype)
        return log_scale[..., None] + flat.reshape(*flat.shape[:-1], *covariates.shape[1:])

    def shifted(self, logs: np.ndarray) -> "Scales":
        return self._replace(log_noise_scale=self.log_noise_scale + logs)

    def times(self, factor: np.ndarray) -> "Scales":
        """With one ``factor`` for all the series of a draw. Their mean stays as drawn, within its prior's bounds."""
        return self.shifted(np.log(factor)[:, None])

    def period_sd(self) -> np.ndarray:
        """The root of the expectation of 1 / precision, with the precision stopped at `LEAST_PRECISION`."""
        shape = 0.5 / self.inverse_df
        stopped = (1 - gammaincc(shape, shape * LEAST_PRECISION)) / LEAST_PRECISION
        return np.sqrt(stopped + shape / (shape - 1) * gammaincc(shape - 1, shape * LEAST_PRECISION))

    def mean_period_scale(self) -> np.ndarray:
        """The expectation of 1 / √precision, likewise."""
        shape = 0.5 / self.inverse_df
        stopped = (1 - gammaincc(shape, shape * LEAST_PRECISION)) / np.sqrt(LEAST_PRECISION)
        unbounded = np.sqrt(shape) * np.exp(gammaln(shape - 0.5) - gammaln(shape))
        return stopped + unbounded * gammaincc(shape - 0.5, shape * LEAST_PRECISION)


class ScalePrior(NamedTuple):
    log_mean: float
    log_sd: float
    volatile: bool
    heavy_tails: bool
    law: Law | None = None  # of the typical scale, in place of the log-normal

    def sample(self, series: int, shift: Array | float = 0.0) -> Scales:
        """The site of the log scales is theirs less ``shift``."""
        if self.law is None:
            mean = numpyro.sample("log_scale_mean", dist.Normal(self.log_mean, self.log_sd))
        else:
            mean = jnp.log(numpyro.sample(TYPICAL_SCALE, self.law.distribution()))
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
        sites = {name: value for name, value in scales._asdict().items() if name not in fixed}
        if self.law is not None:
            sites[TYPICAL_SCALE] = np.exp(sites.pop("log_scale_mean"))
        return sites

    def from_sites(self, sites: dict[str, np.ndarray]) -> Scales:
        if self.law is not None:
            sites = sites | {"log_scale_mean": np.log(sites[TYPICAL_SCALE])}
        leading = sites["log_scale_mean"].shape
        fixed = {"volatility_exponents": np.zeros((*leading, 2)), "inverse_df": np.full(leading, NORMAL_TAIL)}
        return Scales(*((fixed | sites)[name] for name in Scales._fields))

    def sample_precisions(self, inverse_df: AnyArray, periods: int) -> AnyArray:
        """Before `LEAST_PRECISION` is applied."""
        if not self.heavy_tails:
            return jnp.ones(periods)
        half_df = 0.5 / inverse_df
        return numpyro.sample("period_precision", dist.Gamma(half_df, half_df).expand([periods]).to_event(1))


class _Point(NamedTuple):
    """A place in the sampler's coordinates, and what it has worked out there. The chains are on the first axis."""

    level: np.ndarray  # (series,): the mean over time of the log size
    exponents: np.ndarray
    tail: np.ndarray  # 1 / df
    squares: np.ndarray  # (series, time): of the errors, divided by those of the volatility about the level
    shares: np.ndarray  # (series, time): z² / (df + z²), for the standardised errors z
    density: np.ndarray  # (series,): the log likelihood, and the log prior of the scale
    slope: np.ndarray  # (series,): its derivative in the level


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
        mean = log_scale.mean(1)
        if prior.law is not None:  # a chain must start where its prior allows
            mean = mean.clip(*np.log(prior.law.quantiles[::2]))
        scales = Scales(log_scale, mean, np.ones(chains), exponents, tail)
        for stride in np.geomspace(0.1 * np.sqrt(self.counts.sum()), 1, 20):
            scales = self.step(rng, scales, errors, stride)
        return scales

    def step(self, rng: np.random.Generator, scales: Scales, errors: np.ndarray, stride: float = 0) -> Scales:
        """A ``stride`` is for the start: it lengthens the random walk, and accepts the other proposals."""
        exponents = scales.volatility_exponents.copy()
        level, squares = (
            scales.log_noise_scale + exponents @ self.means,
            errors**2 * self._divisors(exponents),
        )
        point = self._point(scales, level, exponents, scales.inverse_df, squares)
        point = self._move_levels(rng, scales, point, bool(stride))
        if self.prior.volatile:
            point = self._move_exponents(rng, scales, point, errors, bool(stride))
        level, tail = point.level, point.tail
        if self.prior.heavy_tails:
            level, tail = self._move_tail(rng, scales, point, max(stride, 1))
        log_scale = level - point.exponents @ self.means
        return Scales(log_scale, *self._pool(rng, log_scale, scales), point.exponents, tail)

    def _point(
        self, pool: Scales, level: np.ndarray, exponents: np.ndarray, tail: np.ndarray, squares: np.ndarray
    ) -> _Point:
        """Of ``pool`` it takes only the mean and the variance of the log scales, as do the moves."""
        shares = squares * (tail[:, None] * np.exp(-2 * level)).astype(np.float32)[..., None]
        df, variance = 1 / tail[:, None], pool.log_scale_variance[:, None]
        away = level - exponents @ self.means - pool.log_scale_mean[:, None]
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df) / 2
        density = self.counts * (constant - level) - (df + 1) / 2 * np.log1p(shares).sum(2)
        shares /= 1 + shares
        slope = (df + 1) * shares.sum(2) - self.counts - away / variance
        return _Point(level, exponents, tail, squares, shares, density - away**2 / (2 * variance), slope)

    def _move_levels(self, rng: np.random.Generator, pool: Scales, old: _Point, always: bool) -> _Point:
        """Each series by itself."""
        precision = self.counts * _information(old.tail)[:, None] + 1 / pool.log_scale_variance[:, None]

        def scoring_step(point: _Point) -> np.ndarray:
            return point.level + np.clip(point.slope / precision, -1, 1)

        normal = rng.standard_normal(old.level.shape)
        proposal = scoring_step(old) + normal / np.sqrt(precision)
        new = self._point(pool, proposal, old.exponents, old.tail, old.squares)
        back = (old.level - scoring_step(new)) ** 2 * precision
        return _merged(old, new, accepts(rng, new.density - old.density + (normal**2 - back) / 2) | always)

    def _move_exponents(
        self, rng: np.random.Generator, pool: Scales, old: _Point, errors: np.ndarray, always: bool
    ) -> _Point:
        """With the levels held, of which the exponents are nearly independent."""
        mean, variance = pool.log_scale_mean[:, None], pool.log_scale_variance[:, None]
        precision = _information(old.tail)[:, None, None] * self.cross + np.eye(2) / EXPONENT_SD**2
        root = np.linalg.cholesky(np.linalg.inv(precision + self.means @ self.means.T / variance[..., None]))

        def scoring_step(point: _Point) -> np.ndarray:
            slope = point.shares.reshape(len(root), -1) @ self.centred.reshape(2, -1).T
            slope = slope * (1 / point.tail + 1)[:, None]
            slope += (point.level - point.exponents @ self.means - mean) / variance @ self.means.T
            slope -= (point.exponents - EXPONENT_MEANS) / EXPONENT_SD**2
            return point.exponents + (root @ root.mT @ slope[..., None])[..., 0].clip(-0.3, 0.3)

        def log_density(point: _Point) -> np.ndarray:
            return point.density.sum(1) - (((point.exponents - EXPONENT_MEANS) / EXPONENT_SD) ** 2).sum(1) / 2

        normal = rng.standard_normal(old.exponents.shape)
        proposal = scoring_step(old) + (root @ normal[..., None])[..., 0]
        new = self._point(pool, old.level, proposal, old.tail, errors**2 * self._divisors(proposal))
        back = np.linalg.solve(root, (old.exponents - scoring_step(new))[..., None])[..., 0]
        log_ratio = log_density(new) - log_density(old) + (normal**2 - back**2).sum(1) / 2
        return _merged(old, new, accepts(rng, log_ratio) | always)

    def _move_tail(
        self, rng: np.random.Generator, pool: Scales, old: _Point, stride: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new levels and 1 / df."""
        step = stride * 2.2 / np.sqrt(self.counts.sum()) * rng.normal(size=len(old.tail))
        step *= (old.tail + step > NORMAL_TAIL) & (old.tail + step < HEAVIEST_TAIL)
        new = self._point(pool, old.level - 0.85 * step[:, None], old.exponents, old.tail + step, old.squares)
        moves = accepts(rng, (new.density - old.density).sum(1))
        return np.where(moves[:, None], new.level, old.level), np.where(moves, new.tail, old.tail)

    def _divisors(self, exponents: np.ndarray) -> np.ndarray:
        flat = (-2 * exponents).astype(np.float32) @ self.centred.reshape(2, -1)
        return np.exp(flat, out=flat).reshape(len(exponents), *self.centred.shape[1:])

    def _pool(
        self, rng: np.random.Generator, log_scale: np.ndarray, old: Scales
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean is normal, unless its prior is the user's. The variance is inverse gamma."""
        (chains, series), prior, variance = log_scale.shape, self.prior, old.log_scale_variance
        if prior.law is None:
            precision = series / variance + prior.log_sd**-2
            centre = (log_scale.sum(1) / variance + prior.log_mean / prior.log_sd**2) / precision
            mean = centre + rng.standard_normal(chains) / np.sqrt(precision)
        else:
            mean = _move_mean(rng, old.log_scale_mean, log_scale.mean(1), variance / series, prior.law)
        rate = SPREAD_RATE + ((log_scale - mean[:, None]) ** 2).sum(1) / 2
        return mean, rate / rng.standard_gamma(SPREAD_SHAPE + series / 2, chains)


def _move_mean(
    rng: np.random.Generator, mean: np.ndarray, average: np.ndarray, variance: np.ndarray, law: Law
) -> np.ndarray:
    """``p(mean | rest) ∝ N(average; mean, variance) × law(exp(mean)) exp(mean)``."""
    nodes, logs = np.log(law.table[0]), law.table[1]

    def log_density(candidates: np.ndarray) -> np.ndarray:
        own = candidates[..., 0]
        fit = -((own - average[:, None]) ** 2) / (2 * variance[:, None])
        return fit + own + np.interp(own, nodes, logs, -np.inf, -np.inf)

    step = 2 * (1 / variance + law.log_spread**-2) ** -0.5
    return move_locally(rng, mean[:, None], log_density, step[:, None, None])[:, 0]


def _information(tail: np.ndarray) -> np.ndarray:
    """Fisher's, of one Student variate about its log scale."""
    return 2 / (1 + 3 * tail)


def _merged(old: _Point, new: _Point, moves: np.ndarray) -> _Point:
    """``old`` is overwritten where it ``moves``, since the tables are too large to copy."""
    for kept, proposed in zip(old, new, strict=True):
        if kept is not proposed:
            kept[moves] = proposed[moves]
    return old
