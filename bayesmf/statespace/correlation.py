"""The correlation of one period's innovations, applied without being formed. It takes NumPy's arrays or JAX's."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayesmf.runtime.batches import AnyArray
from bayesmf.runtime.split import WHOLE, Split
from bayesmf.statespace.linalg import kron

Operator = Callable[[np.ndarray], np.ndarray]
# Gives standard normals of a shape.
Normals = Callable[[tuple[int, ...]], np.ndarray]


class CorrelationMatrix(NamedTuple):
    """The correlation matrix ``root root' + diag(unique)``, with the strongest of the root's axes first.

    A block of a split panel has some of the labels, and then needs ``whole_strengths``. It cannot solve or colour.
    """

    root: np.ndarray  # (…, label, axis)
    unique: np.ndarray  # (…, label); zero if the root is square
    whole_strengths: np.ndarray | None = None  # (…, axis)

    @classmethod
    def of_factors(
        cls, loadings: np.ndarray, unique: np.ndarray, labels: Split = WHOLE
    ) -> "CorrelationMatrix":
        """The correlations of the covariance ``loadings loadings' + diag(unique)``."""
        xp, standard = loadings.__array_namespace__(), loadings / unique[..., None] ** 0.5
        strengths, axes = (own[..., ::-1] for own in xp.linalg.eigh(labels.total(standard.mT @ standard)))
        variances = (loadings**2).sum(-1) + unique
        root = loadings @ axes / variances[..., None] ** 0.5
        return cls(root, unique / variances, None if labels.side is None else strengths)

    @property
    def is_dense(self) -> bool:
        return self.root.shape[-1] == self.root.shape[-2]

    def matrix(self) -> np.ndarray:
        return self.root @ self.root.mT + self.unique[..., None] * np.eye(self.unique.shape[-1])

    def loadings(self, rank: int) -> np.ndarray:
        """R, for which R' Σ⁻¹ R = I."""
        if self.is_dense:
            return self.root[..., :rank]
        return (self.root * (1 + 1 / self.strengths()[..., None, :]) ** 0.5)[..., :rank]

    def projection(self, rank: int) -> np.ndarray:
        """Σ⁻¹ R, whose transpose takes the innovations to the factors."""
        if self.is_dense:
            return self.solve(self.loadings(rank))
        return self.loadings(rank) / self.unique[..., None] / (1 + self.strengths()[..., None, :rank])

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Σ⁻¹ values."""
        if self.is_dense:
            axes = self.root / (self.root**2).sum(-2, keepdims=True)
            return axes @ axes.mT @ values
        assert self.whole_strengths is None
        axes = self.root / self.unique[..., None]
        return values / self.unique[..., None] - axes / (1 + self.strengths()[..., None, :]) @ (
            axes.mT @ values
        )

    def precision_columns(self, labels: np.ndarray) -> np.ndarray:
        """Those of Σ⁻¹."""
        return self.solve(1.0 * (np.arange(self.unique.shape[-1])[:, None] == labels))

    def precision_diagonal(self) -> np.ndarray:
        if self.is_dense:
            return ((self.root / (self.root**2).sum(-2, keepdims=True)) ** 2).sum(-1)
        axes = self.root / self.unique[..., None]
        return 1 / self.unique - (axes**2 / (1 + self.strengths()[..., None, :])).sum(-1)

    def sum_of_squares(self, labels: Split = WHOLE) -> np.ndarray:
        """Of all entries."""
        diagonal = (self.unique * (2 * (self.root**2).sum(-1) + self.unique)).sum(-1)
        gram, diagonal = labels.total((self.root.mT @ self.root, diagonal))
        return (gram**2).sum((-2, -1)) + diagonal

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.root @ (self.root.mT @ values) + self.unique[..., None] * values

    def log_determinant(self, labels: Split = WHOLE) -> np.ndarray:
        xp = self.root.__array_namespace__()
        if self.is_dense:
            return xp.log((self.root**2).sum(-2)).sum(-1)
        return labels.total(xp.log(self.unique).sum(-1)) + xp.log1p(self.strengths()).sum(-1)

    def colour(self, normals: np.ndarray) -> np.ndarray:
        """A square root of Σ times the normals."""
        if self.is_dense:
            return self.root @ normals
        sds, strengths = self.unique[..., None] ** 0.5, self.strengths()[..., None, :]
        return sds * normals + self.root / (1 + (1 + strengths) ** 0.5) @ ((self.root / sds).mT @ normals)

    def aligned(self, directions: np.ndarray, labels: Split = WHOLE) -> "CorrelationMatrix":
        """With the signs of the first axes those of the ``directions``. The likelihood does not fix them."""
        xp, rank = self.root.__array_namespace__(), directions.shape[-1]
        signs = xp.where(
            labels.total((self.root[..., :rank] * directions).sum(-2, keepdims=True)) < 0, -1.0, 1.0
        )
        return self._replace(root=xp.concat([self.root[..., :rank] * signs, self.root[..., rank:]], axis=-1))

    def strengths(self) -> np.ndarray:
        """Of a root that is not square: the variance along each axis, in multiples of the unique one."""
        if self.whole_strengths is not None:
            return self.whole_strengths
        return (self.root**2 / self.unique[..., None]).sum(-2)


def lines_of(table: np.ndarray, side: int) -> np.ndarray:
    """(…, label, sample), from (…, row, col, time)."""
    facing = table.swapaxes(-2, -3) if side else table
    return facing.reshape(*facing.shape[:-2], -1)


def table_of(lines: np.ndarray, side: int, periods: int) -> np.ndarray:
    """The inverse of `lines_of`."""
    facing = lines.reshape(*lines.shape[:-1], -1, periods)
    return facing.swapaxes(-2, -3) if side else facing


def along_rows(operator: Operator, values: np.ndarray) -> np.ndarray:
    """Apply a function of matrices (…, label, sample) to values (…, row, col, time)."""
    result = operator(values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1]))
    return result.reshape(*result.shape[:-1], *values.shape[-2:])


def on_both_sides(row: Operator, col: Operator, values: np.ndarray) -> np.ndarray:
    return along_rows(col, along_rows(row, values).swapaxes(-2, -3)).swapaxes(-2, -3)


class Correlations(NamedTuple):
    """Its methods take and return values (…, series, time)."""

    row: CorrelationMatrix
    col: CorrelationMatrix

    def loadings(self, ranks: tuple[int, int]) -> np.ndarray:
        """(…, series, factor)."""
        return kron(self.row.loadings(ranks[0]), self.col.loadings(ranks[1]))

    def projection(self, ranks: tuple[int, int]) -> np.ndarray:
        return kron(self.row.projection(ranks[0]), self.col.projection(ranks[1]))

    def solve(self, values: AnyArray) -> AnyArray:
        return on_both_sides(self.row.solve, self.col.solve, self._as_table(values)).reshape(values.shape)

    def solve_at(self, series: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Some series of `solve`, at the cost of their rows alone."""
        rows, cols = np.divmod(series, self.col.root.shape[-2])
        used, places = np.unique(rows, return_inverse=True)
        weights = self.row.precision_columns(used).mT
        solved = on_both_sides(lambda own: weights @ own, self.col.solve, self._as_table(values))
        return solved[..., places, cols, :]

    def given_other_rows(self, rows: np.ndarray) -> "Correlations":
        """The covariance that these rows have left. Its inverse is their part of the whole precision."""
        values, vectors = np.linalg.eigh(self.row.precision_columns(rows)[..., rows, :])
        return self._replace(row=CorrelationMatrix(vectors / np.sqrt(values)[..., None, :], 0 * values))

    def colour(self, normals: AnyArray) -> AnyArray:
        return on_both_sides(self.row.colour, self.col.colour, self._as_table(normals)).reshape(normals.shape)

    def draw(self, normal: Normals, shape: tuple[int, ...]) -> np.ndarray:
        return self.colour(normal(shape))

    def times(self, values: np.ndarray) -> np.ndarray:
        return on_both_sides(self.row.times, self.col.times, self._as_table(values)).reshape(values.shape)

    def among(self, series: np.ndarray) -> "Correlations":
        """Of these series alone, as the rows of one column."""
        values, vectors = np.linalg.eigh(self.entries(series))
        ones = np.ones((len(values), 1))
        row = CorrelationMatrix(vectors * np.sqrt(values)[:, None], 0 * values)
        return Correlations(row, CorrelationMatrix(ones[..., None], 0 * ones))

    def entries(self, series: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Of the correlation matrix of all series, or of its inverse, among some series."""
        parts = []
        for side, labels in zip(self, np.divmod(series, self.col.root.shape[-2]), strict=True):
            used, places = np.unique(labels, return_inverse=True)
            if inverse:
                among = side.precision_columns(used)[..., used, :]
            else:
                root = side.root[..., used, :]
                among = root @ root.mT + side.unique[..., used, None] * np.eye(len(used))
            parts.append(among.take(places, -1).take(places, -2))
        return parts[0] * parts[1]

    def log_determinant(self) -> np.ndarray:
        rows, cols = (side.root.shape[-2] for side in self)
        return cols * self.row.log_determinant() + rows * self.col.log_determinant()

    def _as_table(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-2], *(side.root.shape[-2] for side in self), values.shape[-1])


class Independent:
    def draw(self, normal: Normals, shape: tuple[int, ...]) -> np.ndarray:
        return normal(shape)

    def times(self, values: np.ndarray) -> np.ndarray:
        return values

    solve = times

    def entries(self, series: np.ndarray, inverse: bool = False) -> np.ndarray:
        return series[:, None] == series


class Blended:
    """``A product A + residual' residual``, where the diagonal A makes the whole a correlation matrix."""

    def __init__(self, product: Correlations, residual: Float[np.ndarray, "rank series"]) -> None:
        self.product = product
        self.residual = residual
        self.share = np.sqrt(1 - (residual**2).sum(0))[:, None]

    def draw(self, normal: Normals, shape: tuple[int, ...]) -> np.ndarray:
        more = normal((shape[0], len(self.residual), shape[2]))
        return self.share * self.product.draw(normal, shape) + self.residual.T @ more

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.share * self.product.times(self.share * values) + self.residual.T @ (
            self.residual @ values
        )

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.product.solve(values / self.share) / self.share - self._correction.mT @ (
            self._correction @ values
        )

    def entries(self, series: np.ndarray, inverse: bool = False) -> np.ndarray:
        own, sign = (self._correction if inverse else self.residual)[..., series], 1 - 2 * inverse
        shares = (self.share[series] * self.share[series].T) ** sign
        return self.product.entries(series, inverse) * shares + sign * own.mT @ own

    @cached_property
    def _correction(self) -> np.ndarray:
        """G, such that the residual part takes G'G from the inverse, by Woodbury's identity."""
        columns = np.broadcast_to(
            self.residual.T / self.share, (len(self.product.row.root), *self.residual.T.shape)
        )
        solved = self.product.solve(columns) / self.share
        return np.linalg.solve(
            np.linalg.cholesky(np.eye(len(self.residual)) + self.residual @ solved), solved.mT
        )


Correlation = Independent | Correlations | Blended
