"""The ranks that each draw's innovations imply.

The correlation matrices themselves would not do. Each is estimated after whitening the other side, which all but
hides a weak factor. So each side is looked at through the other's leading axes, as in the projected estimator of Yu,
He, Kong and Zhang (2022).
"""

import numpy as np
import xarray as xr

from bayesmf.models.plan import Draws
from bayesmf.results.innovations.variables import informed_labels
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import evenly_spaced

RANK_DRAWS, HIGHEST_RANK, ROUNDS = 200, 8, 3
# A factor's eigenvalue is so many times the largest that noise of the size of the later ones would give.
MARGIN = 1.5


def rank_probabilities(record: InnovationsRecord) -> xr.DataArray:
    count, (rows, cols) = len(record.draws.path), informed_labels(record)

    def batch(draws: Draws, first: int) -> np.ndarray:
        rng = np.random.default_rng([record.settings.seed, first])
        panels = record.innovations(draws).reshape(len(draws.path), *record.plan.shape, -1)
        return np.array([draw_ranks(rng, panel[rows][:, cols]) for panel in panels])

    ranks = record.in_batches(evenly_spaced(RANK_DRAWS, count), record.plan.values.size, batch)
    table = np.zeros([_highest(int(own.sum())) + 1 for own in (rows, cols)])
    np.add.at(table, tuple(ranks.T), 1 / RANK_DRAWS)
    coords = {"row_rank": np.arange(table.shape[0]), "col_rank": np.arange(table.shape[1])}
    return xr.DataArray(table, coords, tuple(coords), "probability")


def draw_ranks(rng: np.random.Generator, innovations: np.ndarray) -> tuple[int, int]:
    """Of one panel (row, col, time). Where neither side has a factor, or only one has, both ranks are zero."""
    sides, ranks, axes = (innovations, innovations.swapaxes(0, 1)), [0, 0], np.eye(innovations.shape[1])
    for turn in range(2 * ROUNDS):
        projected = (axes.T @ sides[turn % 2]).reshape(len(sides[turn % 2]), -1)
        size, count = projected.shape
        values, vectors = np.linalg.eigh(projected @ projected.T)
        # Given its axis, the posterior of a variance is a scaled inverse chi-squared.
        values = values[::-1][: min(size, count)] / rng.chisquare(count, min(size, count))
        noise = np.cumsum(values[:0:-1])[::-1] / (size - np.arange(1, len(values)))
        stands_out = values[:-1] > MARGIN * (1 + np.sqrt(size / count)) ** 2 * noise
        ranks[turn % 2] = int(np.flatnonzero(stands_out[: _highest(size)]).max(initial=-1)) + 1 + (size == 1)
        # One axis more at first, so that a factor which the other side has not found yet can show.
        axes = vectors[:, -max(ranks[turn % 2] + (turn < 2), 1) :]
    return (ranks[0], ranks[1]) if all(ranks) else (0, 0)


def _highest(size: int) -> int:
    return int(np.clip(size - 1, 1, HIGHEST_RANK))
