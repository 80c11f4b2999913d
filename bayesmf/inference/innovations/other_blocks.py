"""What the other blocks of a split panel say of a block's unknown cells.

The split side is of low rank plus a diagonal, so given its scores its labels are independent. Drawing those scores
therefore lets all blocks draw their gaps at once. The factors' dynamics still tie the blocks together, but only by
about one part in the strength of an axis, and for that tie each block takes the others as they last were.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmf.models.components.factor_innovations import FactorInnovations
from bayesmf.models.plan import Draws, Plan
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations, lines_of, table_of
from bayesmf.statespace.system import States, Table


class OtherBlocks(NamedTuple):
    correlations: Correlations  # given the scores
    common: Table  # the scores' part of the innovations
    path: States  # the other blocks' part of the factors

    @classmethod
    def draw(cls, rng: np.random.Generator, plan: Plan, draws: Draws, innovations: Table) -> "OtherBlocks":
        """``scores | Z ~ N((I + Λ)⁻¹ root' D⁻¹ Z, (I + Λ)⁻¹ ⊗ the other side)``, with Λ the strengths."""
        split, side = plan.split, plan.split.side or 0
        own, other = draws.correlations[side], draws.correlations[1 - side]
        table = innovations.reshape(len(innovations), *plan.shape, -1)
        sums = split.total((own.root / own.unique[..., None]).mT @ lines_of(table, side))
        chains, labels, periods = len(sums), plan.shape[1 - side], innovations.shape[2]
        normals = other.colour(rng.standard_normal((chains, labels, sums.shape[1] * periods)))
        noise = lines_of(normals.reshape(chains, labels, -1, periods), 1)
        precisions = 1 + own.strengths()[..., None]
        common = table_of(own.root @ (sums / precisions + noise / np.sqrt(precisions)), side, periods)
        sides = [other, other]
        sides[side] = CorrelationMatrix(np.zeros((*own.unique.shape, 1)), own.unique)
        path = draws.path - draws.correlations.projection(plan.ranks).mT @ innovations
        return split.kept(cls(Correlations(*sides), common.reshape(innovations.shape), path))

    def given(self, law: FactorInnovations) -> tuple[FactorInnovations, Table]:
        """The block's law given the scores, and what they and the other blocks add to its gradient."""
        through_factors = law.projection @ replace(law, mean=0.0).path_gradient(self.path)
        return replace(law, correlation=self.correlations), through_factors - self.correlations.solve(
            self.common
        )
