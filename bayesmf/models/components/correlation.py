"""The correlation of the innovations, which is that across rows times that across columns.

Each side's correlation is that of a covariance matrix. Up to `LONGEST_DENSE` labels this is inverse Wishart with
p + 1 + ν degrees of freedom about an equicorrelation ρ, and ν and ρ are learnt. A longer side is of low rank plus a
diagonal. The loadings of the factors are the principal axes of these correlations, so no loading is latent.

Data are (…, row, col, time). What has no random generator takes NumPy's arrays or JAX's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit, gammaln

from bayesmf.conditionals.candidates import bartlett_factor, move_locally

LONGEST_DENSE, LOW_RANK = 64, 8
# Of log ν and logit ρ.
SHRINKAGE_MEANS, SHRINKAGE_SDS = np.array([np.log(20.0), -1.5]), np.array([1.5, 1.5])
# Of a long side: its normal loadings, and its inverse gamma diagonal.
LOADING_SD, UNIQUE_SHAPE, UNIQUE_RATE = 0.3, 2.0, 1.0


class Side(NamedTuple):
    """The correlation matrix ``root root' + diag(unique)``, with the strongest of the root's axes first."""

    root: np.ndarray  # (…, label, axis)
    unique: np.ndarray  # (…, label); zero if the root is square

    @property
    def is_dense(self) -> bool:
        return self.root.shape[-1] == self.root.shape[-2]

    def matrix(self) -> np.ndarray:
        return self.root @ self.root.mT + self.unique[..., None] * np.eye(self.unique.shape[-1])

    def loadings(self, rank: int) -> np.ndarray:
        """R, for which R' Σ⁻¹ R = I."""
        if self.is_dense:
            return self.root[..., :rank]
        return (self.root * (1 + 1 / self._strengths()[..., None, :]) ** 0.5)[..., :rank]

    def projection(self, rank: int) -> np.ndarray:
        """Σ⁻¹ R, whose transpose takes the innovations to the factors."""
        return self.solve(self.loadings(rank))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Σ⁻¹ values."""
        if self.is_dense:
            axes = self.root / (self.root**2).sum(-2, keepdims=True)
            return axes @ axes.mT @ values
        axes = self.root / self.unique[..., None]
        return values / self.unique[..., None] - axes / (1 + self._strengths()[..., None, :]) @ (
            axes.mT @ values
        )

    def log_determinant(self) -> np.ndarray:
        xp = self.root.__array_namespace__()
        if self.is_dense:
            return xp.log((self.root**2).sum(-2)).sum(-1)
        return xp.log(self.unique).sum(-1) + xp.log1p(self._strengths()).sum(-1)

    def colour(self, normals: np.ndarray) -> np.ndarray:
        """A square root of Σ times the normals."""
        if self.is_dense:
            return self.root @ normals
        sds, strengths = self.unique[..., None] ** 0.5, self._strengths()[..., None, :]
        return sds * normals + self.root / (1 + (1 + strengths) ** 0.5) @ ((self.root / sds).mT @ normals)

    def aligned(self, directions: np.ndarray) -> "Side":
        """With the signs of the first axes those of the ``directions``. The likelihood does not fix them."""
        xp, rank = self.root.__array_namespace__(), directions.shape[-1]
        signs = xp.where((self.root[..., :rank] * directions).sum(-2, keepdims=True) < 0, -1.0, 1.0)
        return self._replace(root=xp.concat([self.root[..., :rank] * signs, self.root[..., rank:]], axis=-1))

    def _strengths(self) -> np.ndarray:
        return (self.root**2 / self.unique[..., None]).sum(-2)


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
    def start(cls, rng: np.random.Generator, covariance: np.ndarray) -> "DenseCovariance":
        shrinkage = rng.normal(SHRINKAGE_MEANS, SHRINKAGE_SDS / 2, (len(covariance), 2))
        return cls(np.linalg.cholesky(np.linalg.inv(covariance)), shrinkage)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self.precision_root.mT @ values

    def log_determinant(self) -> np.ndarray:
        xp = self.shrinkage.__array_namespace__()
        return -2 * xp.log(xp.linalg.diagonal(self.precision_root)).sum(-1)

    def correlation(self) -> Side:
        xp = self.shrinkage.__array_namespace__()
        root = xp.linalg.inv(self.precision_root).mT
        root /= xp.linalg.vector_norm(root, axis=-1, keepdims=True)
        values, vectors = xp.linalg.eigh(root @ root.mT)
        return Side((vectors * xp.sqrt(xp.maximum(values, 1e-12))[..., None, :])[..., ::-1], 0 * values)

    def redraw(self, rng: np.random.Generator, data: np.ndarray, count: float) -> "DenseCovariance":
        """Given ``data`` (chain, label, sample) worth ``count`` samples: ν and ρ without the matrix, then that."""
        size = data.shape[1]
        scatter, steps = data @ data.mT, np.arange(size) / 2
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
        scatter += diagonal[:, None, None] * np.eye(size) + common[:, None, None]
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
    def start(cls, rng: np.random.Generator, covariance: np.ndarray) -> "LowRankCovariance":
        values, vectors = np.linalg.eigh(covariance)
        root = vectors[..., -LOW_RANK:] * np.sqrt(values[:, None, -LOW_RANK:] / 2)
        return cls(root + rng.normal(0, 0.05, root.shape), np.linalg.diagonal(covariance) / 2)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        sds, axes, strengths = self._canonical()
        roots, values = (1 + strengths[..., None, :]) ** 0.5, values / sds
        return values - axes / (roots * (1 + roots)) @ (axes.mT @ values)

    def log_determinant(self) -> np.ndarray:
        xp = self.common_root.__array_namespace__()
        return xp.log(self.unique_variance).sum(-1) + xp.log1p(self._canonical()[2]).sum(-1)

    def correlation(self) -> Side:
        (sds, axes, _), variances = self._canonical(), (self.common_root**2).sum(-1) + self.unique_variance
        return Side(sds * axes / variances[..., None] ** 0.5, self.unique_variance / variances)

    def redraw(self, rng: np.random.Generator, data: np.ndarray, count: float) -> "LowRankCovariance":
        """Bayesian factor analysis, with a move that trades each axis' length against its scores' (Liu and Wu 1999)."""
        (chains, size, _), identity = data.shape, np.eye(LOW_RANK)
        weighted = self.common_root / self.unique_variance[..., None]
        root = np.linalg.cholesky(np.linalg.inv(identity + weighted.mT @ self.common_root))
        scores = root @ (
            root.mT @ (weighted.mT @ data) + rng.standard_normal((chains, LOW_RANK, data.shape[2]))
        )
        squares, lengths = (scores**2).sum(2).reshape(-1, 1), (self.common_root**2).sum(1).reshape(-1, 1)

        def log_density(log_factor: np.ndarray) -> np.ndarray:
            factor = np.exp(2 * log_factor[..., 0])
            return ((size - count) * np.log(factor) - squares / factor - lengths * factor / LOADING_SD**2) / 2

        scores /= np.exp(move_locally(rng, 0 * squares, log_density, count**-0.5)).reshape(chains, -1, 1)
        values, vectors = np.linalg.eigh(scores @ scores.mT)
        cross, unique = data @ scores.mT @ vectors, self.unique_variance[..., None]
        precision = values[:, None] / unique + LOADING_SD**-2
        turned = rng.normal(cross / unique / precision, precision**-0.5)
        left = (data**2).sum(2) + (turned * (values[:, None] * turned - 2 * cross)).sum(2)
        variances = (UNIQUE_RATE + left / 2) / rng.standard_gamma(UNIQUE_SHAPE + count / 2, left.shape)
        return LowRankCovariance(turned @ vectors.mT, variances)

    def _canonical(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unique sds; the root divided by them, and turned to orthogonal axes; and those axes' squared lengths."""
        xp, sds = self.common_root.__array_namespace__(), self.unique_variance[..., None] ** 0.5
        values, vectors = xp.linalg.eigh((self.common_root / sds).mT @ (self.common_root / sds))
        return sds, (self.common_root / sds @ vectors)[..., ::-1], values[..., ::-1]


Covariance = DenseCovariance | LowRankCovariance


def covariance_type(size: int) -> type[DenseCovariance] | type[LowRankCovariance]:
    return DenseCovariance if size <= LONGEST_DENSE else LowRankCovariance
