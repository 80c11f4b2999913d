"""The correlation of the innovations in the default model, which is that across rows times that across columns.

Each side's correlation is that of a covariance matrix. Up to `LONGEST_DENSE` labels this is inverse Wishart with
p + 1 + ν degrees of freedom about an equicorrelation ρ, and ν and ρ are learnt. A longer side is of low rank plus a
diagonal. The loadings of the factors are the principal axes of these correlations, so no loading is latent.

In the cut posterior each period's innovations are matrix normal, divided by the root of its precision. The diagonals
are then dropped. So the correlations do not suffer if the series' scales are off, nor the scales if the correlation is
not quite a Kronecker product. Data are (…, row, col, time). What has no random generator takes NumPy's arrays or JAX's.

In a split panel, a side's ``labels`` are spread over the blocks, if it has a low rank, or else its ``samples`` are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit, gammaln

from bayesmf.models.randomness import bartlett_factor, move_locally
from bayesmf.runtime.batches import AnyArray
from bayesmf.runtime.split import WHOLE, Split
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations, lines_of, on_both_sides, table_of

LONGEST_DENSE, LOW_RANK = 64, 8
# Of log ν and logit ρ.
SHRINKAGE_MEANS, SHRINKAGE_SDS = np.array([np.log(20.0), -1.5]), np.array([1.5, 1.5])
# Of a long side: its normal loadings, and its inverse gamma diagonal.
LOADING_SD, UNIQUE_SHAPE, UNIQUE_RATE = 0.3, 2.0, 1.0

SIDES = "row", "col"
# The power of a late period's likelihood, and the number of the period that has half of it.
POWER, LEARNING_PERIODS = 0.6, 5

# All that a side's conditional takes from the data. Its natural parameters are linear in them.
Statistics = tuple[np.ndarray, ...]


class DenseCovariance(NamedTuple):
    """The fields are the sites, after the side's name."""

    precision_root: np.ndarray  # lower triangular
    shrinkage: np.ndarray  # log ν and logit ρ

    @classmethod
    def sample(cls, name: str, size: int) -> "DenseCovariance":
        law = dist.Normal(SHRINKAGE_MEANS, SHRINKAGE_SDS).to_event(1)
        shrinkage = numpyro.sample(f"{name}_shrinkage", law)
        strength, share = jnp.exp(shrinkage[0]), jax.nn.sigmoid(shrinkage[1])
        inverse = (jnp.eye(size) - share / (1 - share + size * share)) / (strength * (1 - share))
        law = dist.WishartCholesky(size + 1 + strength, scale_tril=jnp.linalg.cholesky(inverse))
        return cls(numpyro.sample(f"{name}_precision_root", law), shrinkage)

    @classmethod
    def start(
        cls, rng: np.random.Generator, estimate: CorrelationMatrix, trust: np.ndarray
    ) -> "DenseCovariance":
        covariance = trust * estimate.matrix() + (1 - trust) * np.eye(estimate.unique.shape[-1])
        shrinkage = rng.normal(SHRINKAGE_MEANS, SHRINKAGE_SDS / 2, (len(covariance), 2))
        return cls(np.linalg.cholesky(np.linalg.inv(covariance)), shrinkage)

    def whiten(self, values: np.ndarray, labels: Split = WHOLE) -> np.ndarray:
        return self.precision_root.mT @ values

    def log_determinant(self) -> np.ndarray:
        xp = self.shrinkage.__array_namespace__()
        return -2 * xp.log(xp.linalg.diagonal(self.precision_root)).sum(-1)

    def correlation(self, labels: Split = WHOLE) -> CorrelationMatrix:
        xp = self.shrinkage.__array_namespace__()
        root = xp.linalg.inv(self.precision_root).mT
        root /= xp.linalg.vector_norm(root, axis=-1, keepdims=True)
        values, vectors = xp.linalg.eigh(root @ root.mT)
        return CorrelationMatrix(
            (vectors * xp.sqrt(xp.maximum(values, 1e-12))[..., None, :])[..., ::-1], 0 * values
        )

    def statistics(
        self, rng: np.random.Generator, data: np.ndarray, labels: Split = WHOLE, samples: Split = WHOLE
    ) -> Statistics:
        """Of ``data`` (chain, label, sample)."""
        return samples.total((data @ data.mT,))

    def redraw(self, rng: np.random.Generator, statistics: Statistics, count: float) -> "DenseCovariance":
        """Given data of effective size ``count``: ν and ρ without the matrix, and then that."""
        (scatter,), size = statistics, self.precision_root.shape[-1]
        steps = np.arange(size) / 2
        values, vectors = np.linalg.eigh(scatter)
        values, overlaps = np.maximum(values, 0)[:, None], vectors.sum(1)[:, None] ** 2

        def log_density(shrinkage: np.ndarray) -> np.ndarray:
            df, diagonal, common = _wishart(shrinkage, size)
            shifted = values + diagonal[..., None]
            before = size * np.log(diagonal) + np.log1p(size * common / diagonal)
            after = np.log(shifted).sum(-1) + np.log1p(common * (overlaps / shifted).sum(-1))
            gammas = gammaln((df[..., None] + count) / 2 - steps) - gammaln(df[..., None] / 2 - steps)
            prior = (((shrinkage - SHRINKAGE_MEANS) / SHRINKAGE_SDS) ** 2).sum(-1)
            return gammas.sum(-1) + (df * before - (df + count) * after - prior) / 2

        shrinkage = move_locally(rng, self.shrinkage, log_density, 2.5 / np.sqrt(size))
        df, diagonal, common = _wishart(shrinkage, size)
        scatter = scatter + diagonal[:, None, None] * np.eye(size) + common[:, None, None]
        root = np.linalg.cholesky(np.linalg.inv(scatter)) @ bartlett_factor(rng, df + count, size)
        return DenseCovariance(root, shrinkage)

    def scaling_density(self) -> tuple[np.ndarray, np.ndarray]:
        """(a, b): multiplying the precision by c changes the log prior by a log c - b c."""
        size, root = self.precision_root.shape[-1], self.precision_root
        df, diagonal, common = _wishart(self.shrinkage, size)
        return df * size / 2, (diagonal * (root**2).sum((1, 2)) + common * (root.sum(1) ** 2).sum(1)) / 2


def _wishart(shrinkage: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The degrees of freedom, and the multiples of I and of 11' in the scale matrix."""
    strength = np.exp(shrinkage[..., 0])
    return size + 1 + strength, strength * expit(-shrinkage[..., 1]), strength * expit(shrinkage[..., 1])


class LowRankCovariance(NamedTuple):
    """The fields are the sites, after the side's name."""

    common_root: np.ndarray
    unique_variance: np.ndarray

    @classmethod
    def sample(cls, name: str, size: int) -> "LowRankCovariance":
        root = dist.Normal(0, LOADING_SD).expand([size, LOW_RANK]).to_event(2)
        unique = dist.InverseGamma(UNIQUE_SHAPE, UNIQUE_RATE).expand([size]).to_event(1)
        return cls(
            numpyro.sample(f"{name}_common_root", root), numpyro.sample(f"{name}_unique_variance", unique)
        )

    @classmethod
    def start(
        cls, rng: np.random.Generator, estimate: CorrelationMatrix, trust: np.ndarray
    ) -> "LowRankCovariance":
        root, variances = estimate.root * np.sqrt(trust / 2), (estimate.root**2).sum(2) + estimate.unique
        return cls(root + rng.normal(0, 0.05, root.shape), (1 + trust[..., 0] * (variances - 1)) / 2)

    def whiten(self, values: np.ndarray, labels: Split = WHOLE) -> np.ndarray:
        xp, (sds, standard) = self.common_root.__array_namespace__(), self._standardised()
        gram, sums = labels.total((standard.mT @ standard, (standard / sds).mT @ values))
        strengths, axes = xp.linalg.eigh(gram)
        roots = (1 + strengths[..., None, :]) ** 0.5
        return values / sds - standard @ (axes / (roots * (1 + roots)) @ axes.mT) @ sums

    def log_determinant(self) -> np.ndarray:
        xp, standard = self.common_root.__array_namespace__(), self._standardised()[1]
        return xp.log(self.unique_variance).sum(-1) + xp.log1p(
            xp.linalg.eigvalsh(standard.mT @ standard)
        ).sum(-1)

    def correlation(self, labels: Split = WHOLE) -> CorrelationMatrix:
        return CorrelationMatrix.of_factors(self.common_root, self.unique_variance, labels)

    def statistics(
        self, rng: np.random.Generator, data: np.ndarray, labels: Split = WHOLE, samples: Split = WHOLE
    ) -> Statistics:
        """Of drawn scores, after a move that trades each axis' length against its scores' (Liu and Wu 1999)."""
        size, count, loadings = labels.whole(data.shape[1]), samples.whole(data.shape[2]), self.common_root
        weighted = loadings / self.unique_variance[..., None]

        def products(gram: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, ...]:
            root = np.linalg.cholesky(np.linalg.inv(np.eye(LOW_RANK) + gram))
            scores = root @ (root.mT @ sums + samples.own(rng).normal(size=sums.shape))
            return scores @ scores.mT, data @ scores.mT, np.vecdot(data, data)

        gram, sums, lengths = labels.total(
            (weighted.mT @ loadings, weighted.mT @ data, (loadings**2).sum(1).reshape(-1, 1))
        )
        scatter, cross, sizes = samples.total(products(gram, sums))
        squares = np.linalg.diagonal(scatter).reshape(-1, 1)

        def log_density(log_factor: np.ndarray) -> np.ndarray:
            factor = np.exp(2 * log_factor[..., 0])
            return ((size - count) * np.log(factor) - squares / factor - lengths * factor / LOADING_SD**2) / 2

        factors = np.exp(move_locally(rng, 0 * squares, log_density, count**-0.5)).reshape(len(data), 1, -1)
        return scatter / factors / factors.mT, cross / factors, sizes

    def redraw(self, rng: np.random.Generator, statistics: Statistics, count: float) -> "LowRankCovariance":
        """Each label's regression on the scores. A long side is never tempered, so ``count`` is that of its samples."""
        values, vectors = np.linalg.eigh(statistics[0])
        cross, unique = statistics[1] @ vectors, self.unique_variance[..., None]
        precision = values[:, None] / unique + LOADING_SD**-2
        turned = cross / unique / precision + rng.standard_normal(precision.shape) / np.sqrt(precision)
        left = statistics[2] + (turned * (values[:, None] * turned - 2 * cross)).sum(2)
        variances = (UNIQUE_RATE + left / 2) / rng.standard_gamma(UNIQUE_SHAPE + count / 2, left.shape)
        return LowRankCovariance(turned @ vectors.mT, variances)

    def _standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """The unique sds, and the root divided by them."""
        sds = self.unique_variance[..., None] ** 0.5
        return sds, self.common_root / sds


Covariance = DenseCovariance | LowRankCovariance


def covariance_type(size: int) -> type[DenseCovariance] | type[LowRankCovariance]:
    return DenseCovariance if size <= LONGEST_DENSE else LowRankCovariance


def period_powers(rows: int, cols: int, periods: int) -> np.ndarray:
    """Estimated innovations say less than true ones would, and least while the filters are still learning.

    Factor analysis has no conjugate draw under a power, so a panel with a long side goes without.
    """
    time = np.arange(1, periods + 1)
    return POWER * time / (time + LEARNING_PERIODS) if max(rows, cols) <= LONGEST_DENSE else np.ones(periods)


class Covariances(NamedTuple):
    row: Covariance
    col: Covariance

    @classmethod
    def sample(cls, shape: tuple[int, int]) -> "Covariances":
        return cls(
            *(covariance_type(size).sample(name, size) for name, size in zip(SIDES, shape, strict=True))
        )

    @classmethod
    def from_sites(cls, sites: dict[str, np.ndarray], shape: tuple[int, int]) -> "Covariances":
        kinds = zip(SIDES, map(covariance_type, shape), strict=True)
        return cls(*(kind(*(sites[f"{name}_{field}"] for field in kind._fields)) for name, kind in kinds))

    def to_sites(self) -> dict[str, np.ndarray]:
        pairs = zip(SIDES, self, strict=True)
        return {f"{name}_{field}": value for name, side in pairs for field, value in side._asdict().items()}

    @classmethod
    def start(
        cls, rng: np.random.Generator, estimates: Correlations, trust: float, split: Split = WHOLE
    ) -> "Covariances":
        """Each side's estimate keeps a random share of its correlations, which is at least ``trust``."""
        sides = []
        for side, estimate in enumerate(estimates):
            (chains, size), labels = estimate.unique.shape, split.along(side)
            kept = rng.uniform(trust, 0.9, (chains, 1, 1))
            sides.append(covariance_type(labels.whole(size)).start(labels.own(rng), estimate, kept))
        return cls(*sides)

    def correlations(self, directions: tuple[np.ndarray, np.ndarray], split: Split = WHOLE) -> Correlations:
        sides = zip(self, directions, map(split.along, (0, 1)), strict=True)
        return Correlations(
            *(split.kept(own.correlation(labels).aligned(axes, labels)) for own, axes, labels in sides)
        )

    def distances(self, innovations: AnyArray) -> AnyArray:
        """Each period's squared Mahalanobis distance."""
        return (on_both_sides(self.row.whiten, self.col.whiten, innovations) ** 2).sum((-3, -2))

    def draw_precisions(
        self, rng: np.random.Generator, innovations: np.ndarray, inverse_df: np.ndarray, powers: np.ndarray
    ) -> np.ndarray:
        """The periods' precisions alone, which are gamma."""
        rate = 1 / inverse_df[:, None] + powers * self.distances(innovations)
        return (
            rng.chisquare(1 / inverse_df[:, None] + innovations[0, ..., 0].size * powers, rate.shape) / rate
        )

    def redraw(
        self,
        rng: np.random.Generator,
        innovations: np.ndarray,
        precisions: np.ndarray,
        inverse_df: np.ndarray,
        powers: np.ndarray,
        blend: Callable[[str, Statistics], Statistics] = lambda side, statistics: statistics,
        split: Split = WHOLE,
    ) -> tuple["Covariances", np.ndarray]:
        """Each side given the other; the periods' precisions, which are gamma; and the three's common scale.

        Each period's normal density is raised to its one of the ``powers``. SVI has a ``blend``, which mixes a side's
        statistics with those of its earlier steps.
        """
        shape, periods = split.shape(innovations.shape[1:3]), innovations.shape[3]
        data = split.kept(innovations * np.sqrt(precisions * powers)[:, None, None])

        def whitened(covariance: Covariance, side: int, table: np.ndarray) -> np.ndarray:
            labels = split.along(side)
            return table_of(covariance.whiten(labels.kept(lines_of(table, side)), labels), side, periods)

        def redrawn(side: int, other: Covariance) -> tuple[Covariance, np.ndarray]:
            labels, lines = split.along(side), split.kept(lines_of(whitened(other, 1 - side, data), side))
            statistics = blend(SIDES[side], self[side].statistics(rng, lines, labels, split.along(1 - side)))
            return self[side].redraw(labels.own(rng), statistics, shape[1 - side] * powers.sum()), lines

        row = redrawn(0, self.col)[0]
        (col, by_col), (rows, cols), df = redrawn(1, row), shape, 1 / inverse_df[:, None]
        rate = df + split.total(_squares_by_period(col.whiten(by_col, split.along(1)), periods)) / precisions
        precisions = rng.chisquare(np.broadcast_to(df + rows * cols * powers, rate.shape)) / rate
        return Covariances(row, col)._rescaled(rng, precisions, df)

    def _rescaled(
        self, rng: np.random.Generator, precisions: np.ndarray, df: np.ndarray
    ) -> tuple["Covariances", np.ndarray]:
        """Only the priors say how the sides and the periods share one scale, so Gibbs steps alone move it slowly."""
        dense = {k: side for k, side in enumerate(self) if isinstance(side, DenseCovariance)}
        if not dense:
            return self, precisions
        shapes, rates = np.stack([side.scaling_density() for side in dense.values()], -1)[:, :, None]
        period_shape, period_rate = df * precisions.shape[1] / 2, df * precisions.sum(1, keepdims=True) / 2

        def move(start: np.ndarray, direction: np.ndarray, information: np.ndarray) -> np.ndarray:
            """Of the logs of the factors that multiply the sides' precisions."""

            def log_density(along: np.ndarray) -> np.ndarray:
                logs = start[:, None] + along * direction
                periods = -period_shape * logs.sum(-1) - period_rate * np.exp(-logs.sum(-1))
                return (shapes * logs - rates * np.exp(logs)).sum(-1) + periods

            step = 2 / np.sqrt(information)[..., None]
            return start + direction * move_locally(rng, 0 * start[:, :1], log_density, step)

        # One move is of the sides against each other, and one of a side against the periods.
        logs = np.zeros((len(df), len(dense)))
        if len(dense) == 2:
            logs = move(logs, np.array([1.0, -1.0]), shapes.sum(2))
        logs = move(logs, np.eye(len(dense))[0], shapes[..., 0] + period_shape)
        sides = list(self)
        for (k, side), factor in zip(dense.items(), np.exp(logs.T / 2), strict=True):
            sides[k] = side._replace(precision_root=side.precision_root * factor[:, None, None])
        return Covariances(*sides), precisions * np.exp(-logs.sum(1, keepdims=True))


def _squares_by_period(lines: np.ndarray, periods: int) -> np.ndarray:
    series = lines.reshape(len(lines), -1, periods)
    return np.einsum("cnt,cnt->ct", series, series)
