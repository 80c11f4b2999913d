"""The linear-Gaussian system that every prediction conditions. In NumPy, for a batch of draws.

    panel - mean = level blocks + each series' own filter of (sizes × innovations)

Each component of the model supplies one piece. The system maps independent shocks to cells, and gives the cells'
covariance and their precision without forming either for all of them. It starts from zero unless it is given a `Start`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float

from bayesmf.statespace.correlation import Correlation, Independent, Normals

Table = Float[np.ndarray, "draw series time"]
States = Float[np.ndarray, "draw state time"]
# For each of some cells, weights on the periods of its own series.
Lines = Float[np.ndarray, "draw cell time"]


class OwnFilters(Protocol):
    """Each series' causal filter from its errors to its values, and the inverse."""

    @property
    def memory(self) -> int | None:
        """How many past values an error involves, if not all."""

    def part(self, series: np.ndarray | slice, periods: slice) -> Self: ...

    def whiten(self, values: Table) -> Table: ...

    def whiten_transposed(self, weights: Table) -> Table: ...

    def colour(self, errors: Table, state: np.ndarray | float = 0.0) -> Table: ...

    def colour_transposed(self, weights: Table) -> Table: ...


class Common(NamedTuple):
    """Level blocks ``loadings x[t]``, with ``x[t] = Σ_l transitions[l] x[t - 1 - l] + root (sizes × shocks)[t]``."""

    loadings: Float[np.ndarray, "draw series state"]
    transitions: Float[np.ndarray, "draw lag state state"]
    root: Float[np.ndarray, "draw state state"]
    sizes: Float[np.ndarray, "#draw #state #time"]

    def path(self, shocks: States, past: States | None = None) -> States:
        """``past`` has the values of the last periods before it, as many as there are lags."""
        count, lags, states, _ = self.transitions.shape
        past = np.zeros((count, states, lags)) if past is None else past
        path = np.concatenate([past, self.root @ (self.sizes * shocks)], -1)
        stacked = np.moveaxis(self.transitions[:, ::-1], 1, 3).reshape(count, states, states * lags)
        for time in range(lags, path.shape[-1]):
            path[..., time] += (stacked @ path[..., time - lags : time].reshape(count, states * lags, 1))[
                ..., 0
            ]
        return path[..., lags:]

    def on_impulses(self, weights: np.ndarray) -> np.ndarray:
        """From ``weights`` (draw, cell, state, time) on the path, which it overwrites, to those on its innovations."""
        for time in reversed(range(weights.shape[-1])):
            for lag in range(min(self.transitions.shape[1], time)):
                weights[..., time - 1 - lag] += weights[..., time] @ self.transitions[:, lag]
        return weights

    def on_shocks(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `path`, for the same arrays."""
        return self.root.mT[:, None] @ self.on_impulses(weights) * self.sizes[:, None]

    def shocks_along(self, weights: Table) -> States:
        return self.on_shocks((self.loadings.mT @ weights)[:, None])[:, 0]

    def covariance(self, series: np.ndarray, weights: Lines) -> np.ndarray:
        slopes = self.on_shocks(self.loadings[:, series, :, None] * weights[:, :, None])
        flat = slopes.reshape(*slopes.shape[:2], -1)
        return flat @ flat.mT

    def first_variances(self) -> np.ndarray:
        return ((self.loadings @ self.root * self.sizes[:, None, :, 0]) ** 2).sum(-1)


@dataclass(frozen=True, eq=False)
class Innovations:
    """The law of the standardised innovations Z: white in time, and correlated across series.

    Factors in the innovations add their part to each method.
    """

    correlation: Correlation

    def shocks(self, normal: Normals, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [self.correlation.draw(normal, shape)]

    def shocks_along(self, weights: Table) -> list[np.ndarray]:
        return [self.correlation.times(weights)]

    def colour(self, shocks: list[np.ndarray], past: States | None) -> Table:
        return shocks[0]

    def state_after(self, innovations: Table) -> States | None:
        """The ``past`` that `colour` needs to go on after these."""
        return None

    def covariance(self, series: np.ndarray, weights: Lines) -> np.ndarray:
        return self.correlation.entries(series) * (weights @ weights.mT)

    def carried(self, series: np.ndarray, weights: Lines, earlier: np.ndarray) -> np.ndarray | float:
        """(draw, cell, earlier): the cells' answer to an innovation of those series in the period before."""
        return 0.0

    def first_variances(self) -> np.ndarray | float:
        return 1.0

    def gradient(self, innovations: Table) -> Table:
        """Of minus the log density."""
        return self.correlation.solve(innovations)

    def curvature(self, series: np.ndarray, changes: Lines) -> np.ndarray:
        """The precision of coordinates that each add a line of ``changes`` to the last innovations of a series."""
        return self.correlation.entries(series, inverse=True) * (changes @ changes.mT)


class Shocks(NamedTuple):
    innovations: list[np.ndarray]
    blocks: States | None


class Start(NamedTuple):
    """The states after the period before the first."""

    own: Float[np.ndarray, "draw series state"]
    factors: States


class System(NamedTuple):
    own: OwnFilters
    sizes: Table
    innovations: Innovations = Innovations(Independent())
    blocks: Common | None = None
    # Of Student innovations, whose random weights are not in the sizes until `with_weights` puts them there.
    df: Float[np.ndarray, " draw"] | None = None

    @property
    def is_correlated(self) -> bool:
        return not isinstance(self.innovations.correlation, Independent)

    def during(self, periods: slice) -> "System":
        blocks = self.blocks and self.blocks._replace(sizes=self.blocks.sizes[..., periods])
        return self._replace(
            own=self.own.part(slice(None), periods), sizes=self.sizes[..., periods], blocks=blocks
        )

    def scaled(self, multipliers: np.ndarray) -> "System":
        return self._replace(sizes=self.sizes * multipliers)

    def with_weights(self, rng: np.random.Generator, innovations: Table | None = None) -> "System":
        """Each weight is ``Gamma((df + 1) / 2, rate (df + z²) / 2)`` given its innovation z, or else from its prior."""
        if self.df is None:
            return self
        df, known = self.df[:, None, None], innovations is not None
        rate = df if innovations is None else df + innovations**2
        return self.scaled(np.sqrt(rate / rng.chisquare(df + known, self.sizes.shape)))

    def standardised(self, values: Table) -> Table:
        """The innovations of ``values``, from which the blocks' part must be gone."""
        return self.own.whiten(values) / self.sizes

    def shocks(self, normal: Normals | None) -> Shocks:
        """A draw; without ``normal``, zeros."""
        normal, (count, _, periods) = normal or np.zeros, self.sizes.shape
        own = self.innovations.shocks(normal, self.sizes.shape)
        return Shocks(
            own, None if self.blocks is None else normal((count, self.blocks.root.shape[1], periods))
        )

    def shocks_along(self, weights: Table) -> Shocks:
        """Those that give each cell its covariance with the sum of the cells under these ``weights``."""
        own = self.innovations.shocks_along(self.sizes * self.own.colour_transposed(weights))
        return Shocks(own, None if self.blocks is None else self.blocks.shocks_along(weights))

    def block_values(self, shocks: Shocks) -> Table | float:
        if self.blocks is None or shocks.blocks is None:
            return 0.0
        return self.blocks.loadings @ self.blocks.path(shocks.blocks)

    def values(self, shocks: Shocks, start: Start | None = None) -> Table:
        errors = self.sizes * self.innovations.colour(shocks.innovations, start and start.factors)
        return self.own.colour(errors, start.own if start else 0.0) + self.block_values(shocks)

    def first_variances(self) -> Float[np.ndarray, "draw series"]:
        own = self.own.colour(self.sizes[..., :1])[..., 0] ** 2 * self.innovations.first_variances()
        return own + (0.0 if self.blocks is None else self.blocks.first_variances())

    def gradient(self, innovations: Table) -> Table:
        """Of minus the log density, in the values that have these innovations. The blocks' part is held."""
        return self.own.whiten_transposed(self.innovations.gradient(innovations) / self.sizes)
