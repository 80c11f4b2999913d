"""How much of each row's and each column's movement is common.

A series' movement is the variance of its changes between observations, once its own drift, season and regressors
are removed. Levels would not do, as a trend has no variance. The blocks' parts of it are common. So is the part of
the idiosyncratic component whose innovations the other rows explain in the same period, or for a column the other
columns. Shares are taken for each series and then averaged, so no series counts for more because of its unit.
"""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.parameters import State, state_slices
from bayesmf.models.specification import spikes_of
from bayesmf.results.record import Record
from bayesmf.runtime.batches import take
from bayesmf.statespace.linalg import by_series, kron

SHARED_INNOVATIONS = "surprises"  # its released name in the tables


def series_shares(record: Record, draws: State) -> dict[str, np.ndarray]:
    """Each part's share (draw, row, col) of the movement. NaN marks a series with under two changes."""
    problem, movement = record.problem, _movement_of(record)
    spikes, corners, variances = spikes_of(record.model), without_spikes(draws, record.model), []
    for index in range(len(draws.path)):
        draw = take(draws, index)
        whole = _block_signals(draw)
        parts = dict(whole)
        if spikes:
            parts |= _block_signals(take(corners, index))
            parts[SHARED_INNOVATIONS] = whole["factors"] - parts["factors"]
        parts["noise"] = problem.y - problem.regressors @ by_series(draw.parameters.coefficients)
        parts["noise"] -= sum(whole.values())
        variances.append([movement(part) for part in parts.values()])
    stacked = np.reshape(variances, (len(variances), len(parts), *problem.shape[1:]))
    total = stacked.sum(1)
    return {name: stacked[:, k] / np.where(total > 0, total, np.nan) for k, name in enumerate(parts)}


def common_shares(record: Record, draws: State, shares: dict[str, np.ndarray]) -> pd.DataFrame:
    """A line for each row and each column: the mean share of each common part, their sum, and its 90% interval."""
    sides, tables = {side.axis: side for side in sides_of(draws.parameters)}, {}
    for axis, dim in enumerate(record.y.dims[1:]):
        parts = {name: mean_over(share, 2 - axis) for name, share in shares.items()}
        noise = parts.pop("noise")
        if sides:
            explained = sides[axis].explained_by_others() if axis in sides else 0.0
            parts[SHARED_INNOVATIONS] = parts.get(SHARED_INNOVATIONS, 0.0) + explained * noise
        common = sum(parts.values(), 0 * noise)
        low, high = np.quantile(common, [0.05, 0.95], axis=0)
        columns = {name: part.mean(0) for name, part in parts.items()}
        tables[dim] = pd.DataFrame(columns | {"common": common.mean(0), "5%": low, "95%": high})
    return by_label(record, tables)


def by_label(record: Record, tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """The rows' table above the columns'."""
    labels = [label for dim in tables for label in record.y.get_index(dim)]
    # pandas' own constructors would unpack labels that are tuples, and turn integers beside floats into floats.
    codes, unique = pd.factorize(np.fromiter(labels, object))
    levels = [list(tables), pd.Index(unique, dtype=object, tupleize_cols=False)]
    return pd.concat(tables).set_axis(pd.MultiIndex(levels, [np.repeat([0, 1], record.y.shape[1:]), codes]))


def mean_over(share: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """As ``nanmean``, without its warning about a row in which nothing moves."""
    return np.ma.masked_invalid(share).mean(axis).filled(np.nan)


def _block_signals(draw: State) -> dict[str, np.ndarray]:
    blocks = draw.parameters.blocks
    return {
        name: draw.path[:, where] @ kron(blocks[name].row.loadings, blocks[name].col.loadings).T
        for name, where in reversed(state_slices(blocks).items())
    }


def _movement_of(record: Record) -> Callable[[np.ndarray], np.ndarray]:
    """The variance of the changes in values (time, series), read only when and as each series is published.

    A change spans the series' most usual step, so that neither a gap nor a coarser frequency distorts it.
    """
    seen = by_series(record.y.notnull().to_numpy()) & record.problem.pattern.observed
    time, series = np.arange(len(seen))[:, None], np.arange(seen.shape[1])
    latest = np.maximum.accumulate(np.where(seen, time, -len(seen)))
    gaps = np.where(seen[1:] & (latest[:-1] >= 0), time[1:] - latest[:-1], 0)
    tally = np.bincount((gaps * len(series) + series).ravel(), minlength=seen.size).reshape(seen.shape)
    steps = 1 + tally[1:].argmax(0)
    earlier = np.maximum(time - steps, 0)
    used = seen & seen[earlier, series] & (time >= steps)
    counts = np.where(used.sum(0) > 1, used.sum(0), np.nan)
    widths = np.tile(record.anchor.scaling.measurement.widths, record.y.shape[1])

    def movement(values: np.ndarray) -> np.ndarray:
        if widths.max() > 1:
            totals = np.pad(values, ((1, 0), (0, 0))).cumsum(0)
            values = (totals[1:] - totals[np.maximum(time + 1 - widths, 0), series]) / widths
        changes = used * (values - values[earlier, series])
        return (used * (changes - changes.sum(0) / counts) ** 2).sum(0) / counts

    return movement
