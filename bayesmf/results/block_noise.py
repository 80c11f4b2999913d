"""The future innovations of one block of a split panel, drawn so that they are joint with the other blocks'.

All blocks draw the same scores of the split side, and each adds noise of its own. The factors then replace the
innovations' corner, which is a sum over all blocks. So a first pass adds up `corners_of` each block.
"""

from dataclasses import dataclass

import numpy as np

from bayesmf.models.components.factor_innovations import FactorInnovations
from bayesmf.models.plan import Draws
from bayesmf.results.record import BLOCK_BATCH, InnovationsRecord
from bayesmf.statespace.correlation import Normals, lines_of, table_of
from bayesmf.statespace.system import States, Table

SCORES, NOISE, UNOBSERVED = 1, 2, 3


def generator_for(record: InnovationsRecord, first: int, stream: int) -> np.random.Generator:
    """For the batch of draws that begins at ``first``."""
    assert record.part is not None
    block = 0 if stream == SCORES else record.part.first
    return np.random.default_rng([record.settings.seed, record.part.periods, first, stream, block])


def opposite_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Neighbouring draws have opposite ones, which takes most of the Monte Carlo error out of a mean."""
    normals = rng.standard_normal(((shape[0] + 1) // 2, *shape[1:])).repeat(2, 0)[: shape[0]]
    normals[1::2] *= -1
    return normals


def noise_of(record: InnovationsRecord, draws: Draws, first: int, periods: int) -> Table:
    """With the correlations of the whole panel."""
    assert record.part is not None
    side = record.part.side
    own, other = draws.correlations[side], draws.correlations[1 - side]
    (count, labels, axes), samples = own.root.shape, other.unique.shape[1] * periods
    if not periods:
        return np.zeros((count, labels * other.unique.shape[1], 0))
    lines = own.root @ opposite_normals(generator_for(record, first, SCORES), (count, axes, samples))
    lines += np.sqrt(own.unique)[..., None] * opposite_normals(
        generator_for(record, first, NOISE), lines.shape
    )
    lines = other.colour(lines_of(table_of(lines, side, periods), 1 - side))
    return table_of(lines, 1 - side, periods).reshape(count, -1, periods)


def corners_of(record: InnovationsRecord, which: np.ndarray, periods: int) -> States:
    parts = []
    for first in range(0, len(which), BLOCK_BATCH):
        draws = record.draws.some(which[first : first + BLOCK_BATCH])
        projection = draws.correlations.projection(record.model.ranks["factors"])
        parts.append(projection.mT @ noise_of(record, draws, first, periods))
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockInnovations(FactorInnovations):
    """For one draw of the future, with no cell given."""

    noise: Table
    corners: States

    def shocks(self, normal: Normals, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [self.noise, normal((shape[0], self.common.root.shape[1], shape[2]))]

    def colour(self, shocks: list[np.ndarray], past: States | None) -> Table:
        path = self.common.path(shocks[1], past)[:, : self.loadings.shape[2]]
        return shocks[0] + self.loadings @ (path - self.corners)
