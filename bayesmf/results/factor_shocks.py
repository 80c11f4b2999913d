"""The shocks of the factors, identified recursively.

Within a block the factors are taken row by row, so the strongest is first. A factor's shock is the part of its
innovation that those of the earlier factors do not explain. Different blocks are independent in the model.
"""

import numpy as np
from jaxtyping import Float

from bayesmf.models.components.blocks import common_of
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.parameters import State, state_size
from bayesmf.results.record import InnovationsRecord, Record

# A block, and a row and a column of its matrix.
Factor = tuple[str, int, int]


def ranks_of(record: Record) -> dict[str, tuple[int, int]]:
    """By block, in the order of the system's state, and without any noise spikes."""
    return {name: getattr(record.model, name) for name in sorted(record.model.ranks)}


def factors_of(record: Record) -> list[Factor]:
    return [(name, i, j) for name, ranks in ranks_of(record).items() for i, j in np.ndindex(ranks)]


def shock_directions(record: Record) -> Float[np.ndarray, "draw shock factor"]:
    """Each factor's shock, as a unit vector among the independent shocks of the system's common part.

    If the factors' innovations are ``G shocks`` and ``G' = QR``, then R' is the Cholesky factor of their covariance,
    and Q holds the directions.
    """
    if isinstance(record, InnovationsRecord):
        roots = record.draws.dynamics.innovation_root
    else:
        parameters, none = record.draws.parameters, np.zeros(0, int)
        identity = np.tile(np.eye(state_size(parameters.blocks)), (record.count, 1, 1))
        to_factors = without_spikes(State(parameters, identity), record.model).path.mT
        roots = to_factors @ common_of(parameters.blocks, none, none).root
    directions, triangle = np.linalg.qr(roots.mT)
    return directions * np.sign(np.linalg.diagonal(triangle))[:, None]
