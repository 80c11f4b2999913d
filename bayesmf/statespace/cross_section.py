"""The correlation of one period's innovations, applied to arrays (time, series) without being formed.

All but `draw` works in NumPy as in JAX.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

# By axis of the table, B and d of a side ``BB' + diag(d²)``. A side that is left out is the identity.
Sides = dict[int, tuple[Array, Array]]


class CrossSection:
    """``A (Ωr ⊗ Ωc) A + Z'Z``, where Z is ``patterns`` and the diagonal A makes the whole a correlation matrix."""

    def __init__(self, sides: Sides, patterns: Any, table: tuple[int, ...]) -> None:
        self.sides, self.patterns, self.table = sides, patterns, table
        self.share = (1 - (patterns**2).sum(0)) ** 0.5
        self.side_corrections = {
            axis: _correction(shared.T, shared.T / own**2) for axis, (shared, own) in sides.items()
        }
        self.correction = _correction(patterns, self._solve_product(patterns))

    def solve(self, cells: Any) -> Any:
        return self._solve_product(cells) - cells @ self.correction.T @ self.correction

    def precision_diagonal(self) -> Array:
        def apply(axis: int, vectors: Array) -> Array:
            return vectors * (self.sides[axis][1] ** -2 - (self.side_corrections[axis] ** 2).sum(0))

        return self._by_side(self.share[None] ** -2, apply) - (self.correction**2).sum(0)

    def draw(self, periods: int, normal: Callable[..., Array]) -> Array:
        """Each side maps white noise with one more entry for each direction, by ``[B, diag(d)]``."""
        extra = [self.sides[axis][0].shape[1] if axis in self.sides else 0 for axis in (0, 1)]
        table = normal(periods, self.table[0] + extra[0], self.table[1] + extra[1])
        for axis, (shared, own) in self.sides.items():
            common, alone = jnp.split(jnp.moveaxis(table, 1 + axis, 2), [extra[axis]], 2)
            table = jnp.moveaxis(common @ shared.T + alone * own, 2, 1 + axis)
        return self.share * table.reshape(periods, -1) + normal(periods, len(self.patterns)) @ self.patterns

    def _solve_product(self, cells: Array) -> Array:
        def apply(axis: int, vectors: Array) -> Array:
            correction = self.side_corrections[axis]
            return vectors / self.sides[axis][1] ** 2 - vectors @ correction.T @ correction

        return self._by_side(cells / self.share, apply) / self.share

    def _by_side(self, cells: Array, apply: Callable[[int, Array], Array]) -> Array:
        table = cells.reshape(len(cells), *self.table)
        for axis in self.sides:
            table = apply(axis, table.swapaxes(1 + axis, 2)).swapaxes(1 + axis, 2)
        return table.reshape(cells.shape)


def _correction(patterns: Array, solved: Array) -> Array:
    """G, with ``(M + Z'Z)⁻¹ = M⁻¹ - G'G`` by Woodbury's identity, from Z and ``Z M⁻¹``."""
    if not patterns.size:
        return patterns
    library = solved.__array_namespace__()
    return library.linalg.solve(
        library.linalg.cholesky(library.eye(len(patterns)) + patterns @ solved.T), solved
    )
