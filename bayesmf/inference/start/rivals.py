"""Other modes that are as good as the one that the chains start from. R-hat cannot see a mode that no chain visits."""

import numpy as np
from scipy.linalg import subspace_angles

from bayesmf.core.multipliers import NOISE_FLOOR
from bayesmf.core.parameters import BlockParameters, Blocks, State, kron
from bayesmf.core.problem import Problem
from bayesmf.core.system import fitted_values
from bayesmf.estimators import projected
from bayesmf.estimators.misfit import unchecked
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.runtime.compiling import compiled

# A mode is as good as the best if its log density is within this: a twentieth of the probability, at equal widths.
TIED_WITHIN = 3.0
# Modes are distinct if one has a direction at this angle, in radians, to all of the other's.
DISTINCT_ANGLE = np.pi / 4
# So many draws show where the chains have been.
COMPARED_DRAWS = 40

_fitted_values = compiled(fitted_values)


def challengers(best: State, problem: Problem) -> list[State]:
    """For each block, the best state with that block turned to what the state leaves unexplained."""
    left = np.where(problem.pattern.observed, problem.y - np.asarray(_fitted_values(best, problem)), 0.0)
    left += NOISE_FLOOR * np.random.default_rng(0).standard_normal(left.shape)  # for full rank
    turned, blocks = [], best.parameters.blocks
    for name, (row, col) in blocks.items():
        with unchecked():
            found = projected(left.reshape(problem.shape), (row.loadings.shape[1], col.loadings.shape[1]))
        block = BlockParameters(
            row._replace(loadings=found.row_loadings.to_numpy()),
            col._replace(loadings=found.col_loadings.to_numpy()),
        )
        turned.append(State(best.parameters._replace(blocks=blocks | {name: block}), best.path))
    return turned


def angle(first: Blocks, second: Blocks) -> float:
    """The largest between the spaces of series that two sets of blocks span."""
    spans = (
        np.hstack([kron(np.asarray(row.loadings), np.asarray(col.loadings)) for row, col in blocks.values()])
        for blocks in (first, second)
    )
    return float(subspace_angles(*spans).max())


def was_missed(rival: Blocks, draws: Blocks, count: int) -> bool:
    """Whether the ``count`` draws keep together and away from the rival. A weak block's draws go everywhere."""
    some = [take(draws, draw) for draw in evenly_spaced(COMPARED_DRAWS, count)]
    spread = np.median([angle(some[0], other) for other in some[1:]])
    return min(angle(rival, draw) for draw in some) > max(DISTINCT_ANGLE, 2 * spread)
