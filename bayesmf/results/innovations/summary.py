"""The summary's tables. A factor's share is that of the variance of a series' standardised innovations.

Each block of a split panel works out the whole tables, so its record must have all the labels.
"""

import numpy as np
import pandas as pd

from bayesmf.models.components.own_dynamics import DRIFT, LEVEL
from bayesmf.models.plan import Draws, Plan
from bayesmf.results.record import InnovationsRecord
from bayesmf.results.summary import factors, tables
from bayesmf.results.summary.commonality import SHARED_INNOVATIONS, by_label
from bayesmf.results.summary.display import REGULAR
from bayesmf.runtime.batches import evenly_spaced
from bayesmf.runtime.split import Split
from bayesmf.statespace.filters import Filters, filters_of
from bayesmf.statespace.linalg import kron


@tables.tables_of.register
def _tables_of(record: InnovationsRecord) -> tuple[pd.DataFrame, ...]:
    plan, count = record.plan, len(record.draws.path)
    draws = plan.split.kept(record.draws.some(evenly_spaced(min(count, tables.DRAWS_USED), count)))
    shares, by_factor = _shares(draws, plan)
    lasting = _lasting_effects(filters_of(plan.systems, plan.design)[0])
    trends = plan.split.kept(shares * np.minimum(lasting**2, 1)[draws.setting])
    dynamics = {"factors: largest root": np.abs(np.linalg.eigvals(draws.dynamics.transition)).max(1)}
    dynamics["lasting effect of each innovation"] = plan.split.mean(
        np.median(lasting[draws.setting][:, ~plan.absent], 1)
    )
    if plan.prior.heavy_tails:
        dynamics["degrees of freedom"] = 1 / draws.scales.inverse_df
    return (
        _variance(record, draws, shares, trends),
        tables.intervals(dynamics),
        _common(record, draws, shares, trends),
        _factor_table(record, draws, by_factor),
    )


def _lasting_effects(filters: Filters) -> np.ndarray:
    """Of an innovation under each setting."""
    return (
        filters.gains[-1, :, LEVEL] + filters.gains[-1, :, DRIFT] * filters.design[-1, DRIFT]
    ) / filters.sds[-1]


def _means(split: Split, shares: np.ndarray, axis: int) -> np.ndarray:
    """Without the series that are left out of the model."""
    sums, counts = split.total((np.nansum(shares, axis), np.isfinite(shares).sum(axis)))
    return sums / np.where(counts > 0, counts, np.nan)


def _shares(draws: Draws, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Of all factors (draw, series), and each factor's of the panel (factor, draw).

    Even independent series have variance in the corner. So, as in probabilistic PCA (Tipping and Bishop 1999), an
    axis counts only by what it has beyond the mean of those outside, or beyond the weakest if none is outside.
    """
    split, totals = plan.split, plan.split.kept(draws.variances(plan.ranks))
    sides = (side.loadings(rank) for side, rank in zip(draws.correlations, plan.ranks, strict=True))
    gram, total = split.total((kron(*(own.mT @ own for own in sides)), totals.sum(1)))
    lengths, outside = np.linalg.cholesky(gram).mT, split.whole(len(plan.values)) - gram.shape[1]
    corner = lengths @ (draws.path @ draws.path.mT) @ lengths.mT / draws.path.shape[2]
    values, vectors = np.linalg.eigh(corner)
    noise = ((total - values.sum(1)) / outside if outside else values[:, 0])[:, None]
    turn = np.linalg.solve(lengths, vectors) * np.sqrt(np.maximum(values - noise, 0))[:, None]
    shares = split.kept(
        np.where(plan.absent, np.nan, ((draws.correlations.loadings(plan.ranks) @ turn) ** 2).sum(2) / totals)
    )
    each = np.maximum(np.linalg.diagonal(corner) - noise, 0)
    return shares, each.T * _means(split, shares, 1) / np.maximum(each.sum(1), 1e-12)


def _variance(
    record: InnovationsRecord, draws: Draws, shares: np.ndarray, trends: np.ndarray
) -> pd.DataFrame:
    split = record.plan.split
    # The regular part is predictable, so it is a share of the changes, and has none of the innovations.
    parts = {
        "factors": shares,
        "trends": trends,
        REGULAR: split.kept(_regular_shares(record, draws) + 0 * shares),
    }
    means = {name: _means(split, part, 1) for name, part in parts.items()}
    return tables.intervals(means | {"noise": 1 - means["factors"]})


def _regular_shares(record: InnovationsRecord, draws: Draws) -> np.ndarray:
    plan, steps = record.plan, np.diff(record.plan.design[:, DRIFT:], axis=0)
    coefficients = record.final_states(draws)[..., DRIFT:]
    fixed = np.vecdot(coefficients @ (steps.T @ steps), coefficients)
    return np.minimum(fixed / np.maximum((np.diff(plan.values) ** 2).sum(1), 1e-300), 1)


def _common(record: InnovationsRecord, draws: Draws, shares: np.ndarray, trends: np.ndarray) -> pd.DataFrame:
    frames, split = {}, record.plan.split
    for axis, (dim, side) in enumerate(zip(record.y.dims[1:], draws.correlations, strict=True)):
        factors, lasting = (
            split.kept(_means(split.along(1 - axis), own.reshape(-1, *record.plan.shape), 2 - axis))
            for own in (shares, trends)
        )
        common = np.maximum(factors, 1 - 1 / side.precision_diagonal())
        low, high = np.quantile(common, [0.05, 0.95], axis=0)
        columns = {
            "factors": factors.mean(0),
            SHARED_INNOVATIONS: (common - factors).mean(0),
            "common": common.mean(0),
        }
        table = pd.DataFrame(columns | {"5%": low, "95%": high, "trends": lasting.mean(0)})
        frames[dim] = pd.DataFrame(split.along(axis).joined(table.to_numpy(), 0), columns=table.columns)
    return by_label(record, frames)


def _factor_table(record: InnovationsRecord, draws: Draws, shares: np.ndarray) -> pd.DataFrame:
    plan, (times, *labels) = record.plan, (record.y.get_index(dim) for dim in record.y.dims)

    def named(side: int) -> list[str | None]:
        split, present = plan.split, (~plan.absent).reshape(plan.shape).sum(1 - side)
        informed = split.along(side).joined(split.along(1 - side).total(present), 0) > 0
        loadings = split.along(side).joined(draws.correlations[side].loadings(plan.ranks[side]), 1)
        return [
            factors.signed_labels(labels[side][informed], own)
            for own in np.moveaxis(loadings[:, informed], 2, 0)
        ]

    rows, cols = named(0), named(1)
    paths = (draws.path / np.sqrt(draws.precisions)[:, None]).mean(0)
    lines = {
        f"factors[{i}, {j}]": factors.factor_line(share, rows[i], cols[j], times[1:], path)
        for (i, j), share, path in zip(np.ndindex(plan.ranks), shares, paths, strict=True)
    }
    return factors.as_table(lines)
