"""The law of the standardised innovations, given the correlations and the factors' dynamics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayesmf.models.components.factors import MEAN_PERSISTENCE, FactorDynamics, MeanSmoother, lagged
from bayesmf.statespace.correlation import Correlations, Normals
from bayesmf.statespace.system import Common, Innovations, Lines, States, Table


@dataclass(frozen=True, eq=False)
class FactorInnovations(Innovations):
    """The factors' piece of the system: ``Z = R F + noise outside that corner``, with ``F = P'Z``.

    Minus the log density is half of ``Σₜ Z[t]' (Σ⁻¹ - P P') Z[t] + |root' (F[t] - Φ F[t - 1] - M[t])|²``. In it the
    slow mean M is ``mean``, or if that is None is integrated out from the sample's start.
    """

    correlation: Correlations
    loadings: Float[np.ndarray, "draw series factor"]
    projection: Float[np.ndarray, "draw series factor"]
    dynamics: FactorDynamics
    mean: np.ndarray | float | None = 0.0

    @cached_property
    def common(self) -> Common:
        """With the state (F, M)."""
        root, transition = self.dynamics.innovation_root, self.dynamics.transition
        steps, zero = self.dynamics.mean_step[:, None, None] * root, 0 * root
        fading = zero + MEAN_PERSISTENCE * np.eye(root.shape[1])
        return Common(
            np.concatenate([self.loadings, 0 * self.loadings], 2),
            np.block([[transition, fading], [zero, fading]])[:, None],
            np.block([[root, steps], [zero, steps]]),
            np.ones((1, 1, 1)),
        )

    def shocks(self, normal: Normals, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [*super().shocks(normal, shape), normal((shape[0], self.common.root.shape[1], shape[2]))]

    def shocks_along(self, weights: Table) -> list[np.ndarray]:
        return [*super().shocks_along(weights), self.common.shocks_along(weights)]

    def colour(self, shocks: list[np.ndarray], past: States | None) -> Table:
        path = self.common.path(shocks[1], past)[:, : self.loadings.shape[2]]
        return shocks[0] + self.loadings @ (path - self.projection.mT @ shocks[0])

    def state_after(self, innovations: Table) -> States:
        last = self.projection.mT @ innovations[..., -1:]
        return np.concatenate([last, 0 * last], 1)

    def covariance(self, series: np.ndarray, weights: Lines) -> np.ndarray:
        corner = self.loadings[:, series]
        outside = (self.correlation.entries(series) - corner @ corner.mT) * (weights @ weights.mT)
        return outside + self.common.covariance(series, weights)

    def carried(self, series: np.ndarray, weights: Lines, earlier: np.ndarray) -> np.ndarray:
        first = self.common.on_impulses(self.common.loadings[:, series, :, None] * weights[:, :, None])[
            ..., 0
        ]
        return (
            first[..., : self.loadings.shape[2]] @ self.dynamics.transition @ self.projection[:, earlier].mT
        )

    def first_variances(self) -> np.ndarray:
        return 1 - (self.loadings**2).sum(2) + self.common.first_variances()

    def gradient(self, innovations: Table) -> Table:
        return super().gradient(innovations) + self.projection @ self.path_gradient(
            self.projection.mT @ innovations
        )

    def gradient_at(self, series: np.ndarray, innovations: Table, start: int = 0) -> Table:
        """Some series of `gradient`, from period ``start`` on."""
        common = (
            self.projection[:, series] @ self.path_gradient(self.projection.mT @ innovations)[..., start:]
        )
        return self.correlation.solve_at(series, innovations[..., start:]) + common

    def of_rows(self, rows: np.ndarray) -> "FactorInnovations":
        """For gradients and curvatures in these rows alone, as if all else were zero."""
        cols = self.correlation.col.unique.shape[-1]
        series = (cols * rows[:, None] + np.arange(cols)).ravel()
        sides = self.correlation.given_other_rows(rows)
        return FactorInnovations(sides, self.loadings[:, series], self.projection[:, series], self.dynamics)

    def path_gradient(self, path: States) -> States:
        """Of what the factors' dynamics add to minus the log density."""
        residuals, root = self.dynamics.residuals(path), self.dynamics.precision_root
        by_factor = root @ (
            root.mT @ (residuals - (self._smoothed(residuals) if self.mean is None else self.mean))
        )
        by_factor[..., :-1] -= self.dynamics.transition.mT @ by_factor[..., 1:]
        return by_factor - path

    def curvature(self, series: np.ndarray, changes: Lines) -> np.ndarray:
        (distinct, places), root = np.unique(series, return_inverse=True), self.dynamics.precision_root
        projection = self.projection[:, distinct]
        now, before = projection @ root, projection @ self.dynamics.transition.mT @ root
        within = self.correlation.entries(distinct, inverse=True) - projection @ projection.mT
        within += now @ now.mT + before @ before.mT
        across = (now @ before.mT).take(places, 1).take(places, 2) * (changes @ lagged(changes).mT)
        last = before[:, places] * changes[..., -1:]  # no period follows these
        result = within.take(places, 1).take(places, 2) * (changes @ changes.mT)
        result -= across + across.mT + last @ last.mT
        if self.mean is None:
            shocks = (
                now[:, places, :, None] * changes[:, :, None]
                - before[:, places, :, None] * lagged(changes)[:, :, None]
            )
            smoothed = self._smoothed(shocks.reshape(len(shocks), -1, shocks.shape[3]))
            result -= shocks.reshape(*shocks.shape[:2], -1) @ smoothed.reshape(*shocks.shape[:2], -1).mT
        return result

    def _smoothed(self, residuals: np.ndarray) -> np.ndarray:
        return MeanSmoother(self.dynamics.mean_ratio, residuals.shape[-1]).means(residuals)
