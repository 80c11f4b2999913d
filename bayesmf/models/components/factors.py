"""The factors' dynamics: a matrix autoregression (Chen, Xiao and Yang 2021) about a slowly moving mean.

    vec F[t] = M[t] + Φ vec F[t - 1] + E[t],    E[t] ~ N(0, Σ),    Φ = A ⊗ B + D

The deviations D have a learnt size, so that one factor can lead another. M is a stationary autoregression with the
variance ``ratio × Σ``. It carries a common drift that no single series shows clearly. The prior is restricted to a
stable Φ. Paths are (…, factor, time), and start from zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints, transforms
from scipy.linalg import lapack
from scipy.special import gammaln

from bayesmf.models.randomness import bartlett_factor, move_locally, pick
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.linalg import kron

MEAN_PERSISTENCE = 0.98
# A = a I + noise and B = I + noise, with these standard deviations.
PERSISTENCE_SD, ROW_SD, COL_SD = 0.2, 0.1, 0.3
# The median and the log standard deviation of D's size, and of the ratio of M's variance to E's.
DEVIATION_SD, MEAN_RATIO = (0.03, 1.5), (0.01, 2.0)
# Σ is inverse Wishart about the identity. The same two figures for its prior sample size.
PRIOR_PERIODS = 20.0, 1.5
RATIO_TRIES, TRANSITION_TRIES = 5, 24
# The candidates for Φ's prior lie so many of their prior's standard deviations from their centre. Each sweep takes one.
REACHES = 0.3, 0.6, 1.0


class _Coefficients(constraints.Constraint):
    """Real vectors, measured in tenths for gradient samplers. NumPyro starts within ±2, where Φ is then stable."""

    event_dim = 1

    def __call__(self, value: Array) -> AnyArray:
        return constraints.real_vector(value)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple:
        return (), ((), {})


@transforms.biject_to.register(_Coefficients)
def _in_tenths(constraint: _Coefficients) -> transforms.Transform:
    return transforms.IndependentTransform(transforms.AffineTransform(0.0, 0.1), 1)


class _CoefficientLaw(dist.MultivariateNormal):
    support = _Coefficients()


class FactorDynamics(NamedTuple):
    """The fields are the sites, after "factors_"."""

    persistence: AnyArray
    row_transition: AnyArray
    col_transition: AnyArray
    deviation_sd: AnyArray
    mean_ratio: AnyArray
    precision_root: AnyArray  # the lower Cholesky factor of Σ⁻¹
    transition: AnyArray
    prior_periods: AnyArray

    @classmethod
    def sample(cls, ranks: tuple[int, int]) -> "FactorDynamics":
        def site(name: str, law: dist.Distribution) -> Array:
            return numpyro.sample(f"factors_{name}", law)

        size = ranks[0] * ranks[1]
        persistence = site("persistence", dist.Normal(0, PERSISTENCE_SD))
        row = site("row_transition", dist.Normal(persistence * jnp.eye(ranks[0]), ROW_SD).to_event(2))
        col = site("col_transition", dist.Normal(jnp.eye(ranks[1]), COL_SD).to_event(2))
        deviation_sd = site("deviation_sd", dist.LogNormal(np.log(DEVIATION_SD[0]), DEVIATION_SD[1]))
        ratio = site("mean_ratio", dist.LogNormal(np.log(MEAN_RATIO[0]), MEAN_RATIO[1]))
        periods = site("prior_periods", dist.LogNormal(np.log(PRIOR_PERIODS[0]), PRIOR_PERIODS[1]))
        scale = jnp.eye(size) / jnp.sqrt(periods)
        root = site("precision_root", dist.WishartCholesky(size + 1 + periods, scale_tril=scale))
        law = _CoefficientLaw(kron(row, col).T, precision_matrix=root @ root.T / deviation_sd**2)
        transition = site("transition", law.to_event(1)).T
        radius = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(lax.stop_gradient(transition)))).max()
        numpyro.factor("factors_stable", jnp.where(radius < 1, 0.0, -jnp.inf))
        return cls(persistence, row, col, deviation_sd, ratio, root, transition, periods)

    @classmethod
    def from_sites(cls, sites: dict[str, np.ndarray]) -> "FactorDynamics":
        own = cls(*(sites[f"factors_{name}"] for name in cls._fields))
        return own._replace(transition=own.transition.mT)

    def to_sites(self) -> dict[str, np.ndarray]:
        own = self._replace(transition=self.transition.mT)
        return {f"factors_{name}": value for name, value in own._asdict().items()}

    @classmethod
    def start(cls, rng: np.random.Generator, chains: int, ranks: tuple[int, int]) -> "FactorDynamics":
        size = ranks[0] * ranks[1]
        root = np.tile(np.eye(size), (chains, 1, 1))
        prior, ratios = _draw_transition_prior(rng, (chains,), ranks), _draw_ratios(rng, (chains,))
        return cls(*prior, ratios, root, 0 * root, rng.uniform(1, PRIOR_PERIODS[0], chains))

    @property
    def innovation_root(self) -> np.ndarray:
        return self.precision_root.__array_namespace__().linalg.inv(self.precision_root).mT

    @property
    def mean_step(self) -> np.ndarray:
        """The size of M's innovations, in multiples of E's."""
        return (self.mean_ratio * (1 - MEAN_PERSISTENCE**2)) ** 0.5

    def residuals(self, path: AnyArray) -> AnyArray:
        """M + E."""
        return path - self.transition @ lagged(path)

    def sample_mean(self, periods: int) -> Array:
        """M's site is its standardised innovations, of which the data say little."""
        law = dist.Normal().expand([self.transition.shape[0], periods]).to_event(2)
        steps = numpyro.sample("factors_mean_steps", law) * _step_sizes(periods) * self.mean_ratio**0.5

        def step(mean: Array, change: Array) -> tuple[Array, Array]:
            return (MEAN_PERSISTENCE * mean + change,) * 2

        return self.innovation_root @ lax.scan(step, 0 * steps[:, 0], steps.T)[1].T

    def mean_steps(self, mean: np.ndarray) -> np.ndarray:
        """The value of that site."""
        white = self.precision_root.mT @ (mean - MEAN_PERSISTENCE * lagged(mean))
        return white / _step_sizes(mean.shape[-1]) / np.sqrt(self.mean_ratio)[..., None, None]

    def log_density(self, path: Array, mean: Array) -> Array:
        white = self.precision_root.T @ (self.residuals(path) - mean)
        return (
            jax.scipy.stats.norm.logpdf(white).sum()
            + path.shape[1] * jnp.log(jnp.diag(self.precision_root)).sum()
        )

    def redraw(self, rng: np.random.Generator, path: np.ndarray) -> "FactorDynamics":
        """With M integrated out, the model is a conjugate multivariate regression.

        The ratio, the prior of Φ and the ratio again are chosen among their current values and candidates that
        are exchangeable with those under their priors, by the marginal likelihood. Σ and Φ are then normal inverse
        Wishart. That order makes the move
        reversible, so a chain whose Φ is unstable may keep its state. Last comes the prior sample size, given Σ.
        """
        (chains, size, periods), each = path.shape, np.arange(len(path))
        ranks = self.row_transition.shape[-1], self.col_transition.shape[-1]
        data = np.concatenate([lagged(path), path], 1)[:, None]
        ratios = np.column_stack([self.mean_ratio, _draw_ratios(rng, (chains, RATIO_TRIES))])
        smoother = MeanSmoother(ratios, periods)
        moments = data @ (data - smoother.means(data)).mT

        def choose_ratio(prior: list[np.ndarray]) -> tuple[np.ndarray, _Regression]:
            regression = _Regression(
                moments, periods, self.prior_periods, *(own[:, None] for own in prior[1:])
            )
            return pick(rng, regression.evidence - size * smoother.log_determinant / 2), regression

        reach = rng.choice(REACHES, (chains, 1))
        centre = _draw_transition_prior(rng, (chains, 1), ranks, [own[:, None] for own in self[:4]], reach)
        fresh = _draw_transition_prior(rng, (chains, TRANSITION_TRIES), ranks, centre, reach)
        priors = [np.concatenate([own[:, None], new], 1) for own, new in zip(self[:4], fresh, strict=True)]
        given = moments[each, choose_ratio(list(self[:4]))[0], None]
        chosen = pick(rng, _Regression(given, periods, self.prior_periods, *priors[1:]).evidence)
        prior = [own[each, chosen] for own in priors]
        chosen, regression = choose_ratio(prior)
        root = np.linalg.cholesky(np.linalg.inv(regression.scatter[each, chosen]))
        root = root @ bartlett_factor(rng, regression.df[:, 0], size)
        noise = np.linalg.cholesky(regression.covariance[each, chosen]) @ rng.standard_normal(root.shape)
        transition = (regression.coefficients[each, chosen] + noise @ np.linalg.inv(root)).mT
        new = *prior, ratios[each, chosen], root, transition, self.prior_periods
        stable = np.abs(np.linalg.eigvals(transition)).max(1) < 1
        kept = FactorDynamics(*(np.where(stable, own.T, old.T).T for own, old in zip(new, self, strict=True)))
        return kept._replace(prior_periods=kept._draw_prior_periods(rng))

    def _draw_prior_periods(self, rng: np.random.Generator) -> np.ndarray:
        size, trace = self.precision_root.shape[-1], (self.precision_root**2).sum((1, 2))[:, None]
        volume = 2 * np.log(np.linalg.diagonal(self.precision_root)).sum(1, keepdims=True)

        def log_density(logs: np.ndarray) -> np.ndarray:
            periods = np.exp(logs[..., 0])
            half_df, away = (size + 1 + periods) / 2, np.log(periods / PRIOR_PERIODS[0]) / PRIOR_PERIODS[1]
            gammas = gammaln(half_df[..., None] - np.arange(size) / 2).sum(-1)
            return half_df * (volume + size * np.log(periods / 2)) - gammas - (periods * trace + away**2) / 2

        return np.exp(move_locally(rng, np.log(self.prior_periods)[:, None], log_density, 3 / size)[:, 0])

    def draw_mean(self, rng: np.random.Generator, path: np.ndarray) -> np.ndarray:
        smoother = MeanSmoother(self.mean_ratio, path.shape[-1])
        noise = self.innovation_root @ smoother.noise(rng.standard_normal(path.shape))
        return smoother.means(self.residuals(path) + noise)


class MeanSmoother:
    """Given M + E, the precision of M is tridiagonal. One factorisation serves all the ``ratios``, end to end."""

    def __init__(self, ratios: np.ndarray, periods: int) -> None:
        self.shape, rho = (*ratios.shape, periods), MEAN_PERSISTENCE
        precisions = 1 / (ratios[..., None] * _step_sizes(periods) ** 2)
        following = np.concatenate([precisions[..., 1:], 0 * precisions[..., :1]], -1)
        diagonal, beside = 1 + precisions + rho**2 * following, -rho * following
        self.diagonal, self.beside, _ = lapack.dpttrf(diagonal.ravel(), beside.ravel()[:-1])
        # Of the covariance of M + E, where E has unit variance.
        self.log_determinant = np.log(self.diagonal.reshape(self.shape) / precisions).sum(-1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The expected M, given that M + E is ``values`` (…, path, time)."""
        paths = np.moveaxis(np.broadcast_to(values, (*self.shape[:-1], *values.shape[-2:])), -2, 0)
        solved = lapack.dpttrs(self.diagonal, self.beside, paths.reshape(len(paths), -1).T)[0]
        return np.moveaxis(solved.T.reshape(paths.shape), 0, -2)

    def noise(self, normals: np.ndarray) -> np.ndarray:
        """With the precision as its covariance, so that `means` makes of it an error of the posterior."""
        scaled = normals * np.sqrt(self.diagonal).reshape(self.shape)[..., None, :]
        return scaled + lagged(scaled * np.append(self.beside, 0).reshape(self.shape)[..., None, :])


class _Regression:
    """Of F on its lag, from their ``moments``, for each candidate of the prior."""

    def __init__(
        self,
        moments: np.ndarray,
        periods: int,
        prior_periods: np.ndarray,
        row: np.ndarray,
        col: np.ndarray,
        deviation_sd: np.ndarray,
    ) -> None:
        size = moments.shape[-1] // 2
        centre, weight = kron(row, col).mT, deviation_sd[..., None, None] ** -2
        precision = moments[..., :size, :size] + weight * np.eye(size)
        cross = moments[..., :size, size:] + weight * centre
        self.covariance, self.df = np.linalg.inv(precision), periods + size + 1 + prior_periods[:, None]
        self.coefficients = self.covariance @ cross
        self.scatter = moments[..., size:, size:] + weight * centre.mT @ centre - cross.mT @ self.coefficients
        self.scatter += prior_periods[:, None, None, None] * np.eye(size)
        volume = np.linalg.slogdet(precision / weight)[1]
        self.evidence = -(size * volume + self.df * np.linalg.slogdet(self.scatter)[1]) / 2


def lagged(path: np.ndarray) -> np.ndarray:
    return path.__array_namespace__().concat([0 * path[..., :1], path[..., :-1]], axis=-1)


def _step_sizes(periods: int) -> np.ndarray:
    """Of an autoregression with unit variance."""
    return np.where(np.arange(periods) == 0, 1.0, np.sqrt(1 - MEAN_PERSISTENCE**2))


def _draw_ratios(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.lognormal(np.log(MEAN_RATIO[0]), MEAN_RATIO[1], shape)


def _draw_transition_prior(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    ranks: tuple[int, int],
    near: Sequence[AnyArray] = (0.0, 0.0, 0.0, 1.0),
    reach: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """With a ``reach`` below one, a step from ``near`` that keeps the prior and is reversible (Cotter et al. 2013)."""

    def deviation(old: np.ndarray, sd: float, *sizes: int) -> np.ndarray:
        step = np.reshape(reach, (*np.shape(reach), *[1] * len(sizes)))
        return np.sqrt(1 - step**2) * old + step * rng.normal(0, sd, (*shape, *sizes))

    (rows, cols), (median, log_sd) = map(np.eye, ranks), DEVIATION_SD
    persistence = deviation(near[0], PERSISTENCE_SD)
    row = deviation(near[1] - np.multiply.outer(near[0], rows), ROW_SD, *rows.shape)
    col = cols + deviation(near[2] - cols, COL_SD, *cols.shape)
    size = median * np.exp(deviation(np.log(near[3] / median), log_sd))
    return persistence, row + np.multiply.outer(persistence, rows), col, size
