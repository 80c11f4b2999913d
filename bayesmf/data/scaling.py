"""Row × column scales, which remove units and keep a panel's Kronecker structure."""

import numpy as np
import scipy

# Changes this small beside a series' level, or beside its slope, are rounding error.
_LEVEL_ROUNDING = 1e-13
_SLOPE_ROUNDING = 1e-4


def separable_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positive (row_scale, col_scale) whose outer product is the typical size of each series' changes.

    Their logs are the additive fit to the log standard deviations of the changes between consecutive
    observations. Series without such a deviation (constant, linear, seen twice or less) only settle, by
    their magnitude, what the others leave open. So the product follows any change of a row's or a column's
    unit, unless zeros and gaps alone link that row or column to the rest.
    """
    values = np.asarray(values, dtype=np.float64)
    if values.ndim != 3:
        raise ValueError(f"values must have the shape (time, row, col), not {values.shape}.")
    # Row by row, so that the temporaries stay a fraction of the panel.
    sizes = np.array([_log_sizes(values[:, i]) for i in range(values.shape[1])])
    row_effects, col_effects = _fit_in_turn(sizes[:, 0], sizes[:, 1])
    return np.exp(row_effects), np.exp(col_effects)


def additive_fit(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares (row_effects, col_effects) for ``table[i, j] ≈ row_effects[i] + col_effects[j]``.

    NaN cells are left out. The column effects average zero, within each part of the table that shares no
    row or column with the rest. An empty row gets the other rows' mean effect, and an empty column zero.
    """
    table = np.asarray(table, dtype=np.float64)
    if table.ndim != 2:
        raise ValueError(f"table must have the shape (row, col), not {table.shape}.")
    return _fit_in_turn(table)


def _log_sizes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `series`, the log deviation of its changes and its log magnitude, or NaN."""
    seen = ~np.isnan(series)
    level = np.abs(series).max(axis=0, where=seen, initial=0.0)
    series = series / np.where(level > 0, level, 1.0)  # squares of 1e200 would overflow
    periods = np.arange(len(series))[:, None]
    previous = np.maximum.accumulate(np.where(seen, periods, -1), axis=0)[:-1]
    paired = seen[1:] & (previous >= 0)
    changes = np.where(paired, series[1:] - np.take_along_axis(series, previous, axis=0), 0.0)
    gaps = np.where(paired, periods[1:] - previous, 0)
    slope = changes.sum(axis=0) / np.maximum(gaps.sum(axis=0), 1)
    # As in a random walk with drift, a change over a gap has mean and variance in proportion to the gap.
    squares = ((changes - slope * gaps) ** 2 / np.maximum(gaps, 1)).sum(axis=0)
    deviation = np.sqrt(squares / np.maximum(paired.sum(axis=0) - 1, 1))
    varies = deviation > _LEVEL_ROUNDING + _SLOPE_ROUNDING * np.abs(slope)
    magnitude = np.where(np.abs(slope) > _LEVEL_ROUNDING, np.abs(slope), 1.0)
    log_level = np.log(np.where(level > 0, level, np.nan))
    return log_level + np.log(np.where(varies, deviation, np.nan)), log_level + np.log(magnitude)


def _fit_in_turn(*tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The additive fit to the first table; each later one decides only what is still undetermined.

    Rows and columns are the nodes of a graph and cells its edges. With a row's effect and minus a column's
    as heights, a cell measures a difference of heights, and each connected group can still move as one.
    """
    n_rows, n_cols = tables[0].shape
    heights, groups = np.zeros(n_rows + n_cols), np.arange(n_rows + n_cols)
    for table in tables:
        rows, cols = np.nonzero(np.isfinite(table) & (groups[:n_rows, None] != groups[n_rows:]))
        misfit = table[rows, cols] - heights[rows] + heights[n_rows + cols]
        moves, merged = _fit_differences(groups[rows], groups[n_rows + cols], misfit, groups.max() + 1)
        heights, groups = heights + moves[groups], merged[groups]
    cols_in_group = np.bincount(groups[n_rows:], minlength=len(groups))
    heights -= (np.bincount(groups[n_rows:], heights[n_rows:], len(groups)) / cols_in_group.clip(1))[groups]
    row_effects, linked = heights[:n_rows], cols_in_group[groups[:n_rows]] > 0
    row_effects[~linked] = row_effects[linked].mean() if linked.any() else 0.0
    return row_effects, -heights[n_rows:]


def _fit_differences(
    upper: np.ndarray, lower: np.ndarray, differences: np.ndarray, n_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares x for ``x[upper] - x[lower] ≈ differences``, and each node's connected group."""
    sparse = scipy.sparse
    edges = sparse.csr_matrix((np.ones(len(upper)), (upper, lower)), shape=(n_nodes, n_nodes))
    _, groups = sparse.csgraph.connected_components(edges, directed=False)
    pinned = np.zeros(n_nodes)
    pinned[np.unique(groups, return_index=True)[1]] = 1.0
    normal_matrix = (sparse.csgraph.laplacian(edges + edges.T) + sparse.diags(pinned)).tocsc()
    totals = np.bincount(upper, differences, n_nodes) - np.bincount(lower, differences, n_nodes)
    return sparse.linalg.spsolve(normal_matrix, totals.astype(np.float64), permc_spec="MMD_AT_PLUS_A"), groups
