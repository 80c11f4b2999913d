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
