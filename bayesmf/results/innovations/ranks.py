"""The ranks that each draw's correlations imply."""

import numpy as np
import xarray as xr

from bayesmf.models.components.correlation import LOW_RANK, Side
from bayesmf.results.innovations.record import InnovationsRecord
from bayesmf.results.innovations.variables import informed_labels
from bayesmf.runtime.batches import evenly_spaced, take

DRAWS = 1000
# A side has no factor unless some eigenvalue is so many times the next.
LEAST_RATIO = 1.5


def rank_probabilities(record: InnovationsRecord) -> xr.DataArray:
    count = len(record.draws.path)
    sides = take(record.draws.correlations, evenly_spaced(min(count, DRAWS), count))
    rows, cols = (
        _ranks(side, informed) for side, informed in zip(sides, informed_labels(record), strict=True)
    )
    table = rows.T @ cols / len(rows)
    coords = {"row_rank": np.arange(table.shape[0]), "col_rank": np.arange(table.shape[1])}
    return xr.DataArray(table, coords, tuple(coords), "probability")


def _ranks(side: Side, informed: np.ndarray) -> np.ndarray:
    """(draw, rank), which is 1 at the largest ratio of neighbouring eigenvalues (Ahn and Horenstein 2013)."""
    root, size = side.root[:, informed].astype(float), int(informed.sum())
    if size == 1:
        return np.tile([0.0, 1.0], (len(root), 1))
    values = np.linalg.eigvalsh(root.mT @ root)[:, ::-1] + side.unique[:, informed].mean(1, keepdims=True)
    most = min(size - 1, LOW_RANK - 1)
    ratios = np.column_stack([np.full(len(root), LEAST_RATIO), values[:, :most] / values[:, 1 : most + 1]])
    return np.eye(most + 1)[ratios.argmax(1)]
