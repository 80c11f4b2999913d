"""The two sides together, and their draw in the cut posterior.

There the innovations of each period are matrix normal, divided by the root of the period's precision. The sides are
covariances, whose diagonals are then dropped. So the correlations do not suffer if the series' scales are off, and
the scales do not suffer if the correlation is not quite a Kronecker product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesmf.conditionals.candidates import move_locally
from bayesmf.core.parameters import kron
from bayesmf.models.components.correlation import (
    LONGEST_DENSE,
    Covariance,
    DenseCovariance,
    Side,
    covariance_type,
)
from bayesmf.runtime.arrays import AnyArray

SIDES = "row", "col"
Operator = Callable[[np.ndarray], np.ndarray]
# The power of a late period's likelihood, and the number of the period that has half of it.
POWER, LEARNING_PERIODS = 0.6, 5


def period_powers(rows: int, cols: int, periods: int) -> np.ndarray:
    """Estimated innovations say less than true ones would, and least while the filters are still learning.

    Factor analysis has no conjugate draw under a power, so a panel with a long side goes without.
    """
    time = np.arange(1, periods + 1)
    return POWER * time / (time + LEARNING_PERIODS) if max(rows, cols) <= LONGEST_DENSE else np.ones(periods)


def along_rows(operator: Operator, values: np.ndarray) -> np.ndarray:
    """Apply a function of matrices (…, label, sample) to values (…, row, col, time)."""
    result = operator(values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1]))
    return result.reshape(*result.shape[:-1], *values.shape[-2:])


def on_both_sides(row: Operator, col: Operator, values: np.ndarray) -> np.ndarray:
    return along_rows(col, along_rows(row, values).swapaxes(-2, -3)).swapaxes(-2, -3)


class Correlations(NamedTuple):
    """Its methods take and return values (…, series, time)."""

    row: Side
    col: Side

    def loadings(self, ranks: tuple[int, int]) -> np.ndarray:
        """(…, series, factor)."""
        return kron(self.row.loadings(ranks[0]), self.col.loadings(ranks[1]))

    def projection(self, ranks: tuple[int, int]) -> np.ndarray:
        return kron(self.row.projection(ranks[0]), self.col.projection(ranks[1]))

    def solve(self, values: AnyArray) -> AnyArray:
        return on_both_sides(self.row.solve, self.col.solve, self._as_table(values)).reshape(values.shape)

    def colour(self, normals: AnyArray) -> AnyArray:
        return on_both_sides(self.row.colour, self.col.colour, self._as_table(normals)).reshape(normals.shape)

    def times(self, values: np.ndarray) -> np.ndarray:
        row, col = self.row.matrix(), self.col.matrix()
        return on_both_sides(row.__matmul__, col.__matmul__, self._as_table(values)).reshape(values.shape)

    def entries(self, series: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Of the correlation matrix of all series, or of its inverse, among some series."""
        parts = []
        for side, labels in zip(self, np.divmod(series, self.col.root.shape[-2]), strict=True):
            used, places = np.unique(labels, return_inverse=True)
            if inverse:
                among = side.solve(np.eye(side.root.shape[-2])[:, used])[..., used, :]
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
    def start(cls, rng: np.random.Generator, innovations: np.ndarray) -> "Covariances":
        """From the matrices of α-PCA (Chen and Fan 2023), each shrunk by a random amount."""
        sides = []
        for moment in second_moments(innovations):
            weight = rng.uniform(0.1, 0.9, (len(moment), 1, 1))
            shrunk = weight * moment + (1 - weight) * np.eye(moment.shape[-1])
            sides.append(covariance_type(moment.shape[-1]).start(rng, shrunk))
        return cls(*sides)

    def correlations(self, directions: tuple[np.ndarray, np.ndarray]) -> Correlations:
        return Correlations(
            *(own.correlation().aligned(axes) for own, axes in zip(self, directions, strict=True))
        )

    def distances(self, innovations: AnyArray) -> AnyArray:
        """Each period's squared Mahalanobis distance."""
        return (on_both_sides(self.row.whiten, self.col.whiten, innovations) ** 2).sum((-3, -2))

    def redraw(
        self,
        rng: np.random.Generator,
        innovations: np.ndarray,
        precisions: np.ndarray,
        inverse_df: np.ndarray,
        powers: np.ndarray,
    ) -> tuple["Covariances", np.ndarray]:
        """Each side given the other; the periods' precisions, which are gamma; and the three's common scale.

        Each period's normal density is raised to its one of the ``powers``.
        """
        chains, rows, cols, periods = innovations.shape
        data = innovations * np.sqrt(precisions * powers)[:, None, None]
        by_row = along_rows(self.col.whiten, data.swapaxes(1, 2)).swapaxes(1, 2)
        row = self.row.redraw(rng, by_row.reshape(chains, rows, -1), cols * powers.sum())
        by_col = along_rows(row.whiten, data).swapaxes(1, 2).reshape(chains, cols, -1)
        col = self.col.redraw(rng, by_col, rows * powers.sum())
        white = col.whiten(by_col).reshape(chains, -1, periods)
        df = 1 / inverse_df[:, None]
        rate = df + np.einsum("cnt,cnt->ct", white, white) / precisions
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


def second_moments(innovations: np.ndarray) -> list[np.ndarray]:
    """Of the rows and of the columns, with each period scaled alike so that no wild one decides."""
    even = innovations / np.sqrt((innovations**2).mean((-3, -2), keepdims=True) + 1e-12)
    tables = (own.reshape(*own.shape[:-2], -1) for own in (even, even.swapaxes(-2, -3)))
    return [table @ table.mT / table.shape[-1] for table in tables]
