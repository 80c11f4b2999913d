"""The summary's tables. A factor's share is that of the variance of a series' standardised innovations."""

import numpy as np
import pandas as pd

from bayesmf.models.components.own_dynamics import DRIFT, LEVEL
from bayesmf.models.plan import Draws
from bayesmf.results.innovations.variables import informed_labels
from bayesmf.results.record import InnovationsRecord
from bayesmf.results.summary import factors, tables
from bayesmf.results.summary.commonality import SHARED_INNOVATIONS, by_label, mean_over
from bayesmf.results.summary.display import REGULAR
from bayesmf.runtime.batches import evenly_spaced
from bayesmf.statespace.correlation import CorrelationMatrix


@tables.tables_of.register
def _tables_of(record: InnovationsRecord) -> tuple[pd.DataFrame, ...]:
    plan, count = record.plan, len(record.draws.path)
    draws = record.draws.some(evenly_spaced(min(count, tables.DRAWS_USED), count))
    shares, by_factor = _shares(draws, plan.ranks, plan.absent)
    filters = record.past[0]
    lasting = (
        filters.gains[-1, :, LEVEL] + filters.gains[-1, :, DRIFT] * filters.design[-1, DRIFT]
    ) / filters.sds[-1]
    trends = shares * np.minimum(lasting**2, 1)[draws.setting]
    dynamics = {"factors: largest root": np.abs(np.linalg.eigvals(draws.dynamics.transition)).max(1)}
    dynamics["lasting effect of each innovation"] = np.median(lasting[draws.setting][:, ~plan.absent], 1)
    if plan.prior.heavy_tails:
        dynamics["degrees of freedom"] = 1 / draws.scales.inverse_df
    return (
        _variance(record, draws, shares, trends),
        tables.intervals(dynamics),
        _common(record, draws, shares, trends),
        _factor_table(record, draws, by_factor),
    )


def _shares(draws: Draws, ranks: tuple[int, int], absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of all factors (draw, series), and each factor's of the panel (factor, draw).

    Even independent series have variance in the corner. So, as in probabilistic PCA (Tipping and Bishop 1999), an
    axis counts only by what it has beyond the mean of those outside, or beyond the weakest if none is outside.
    """
    loadings, totals = draws.correlations.loadings(ranks), draws.variances(ranks)
    axes, lengths = np.linalg.qr(loadings)
    corner = lengths @ (draws.path @ draws.path.mT) @ lengths.mT / draws.path.shape[2]
    (values, vectors), outside = np.linalg.eigh(corner), loadings.shape[1] - loadings.shape[2]
    noise = ((totals.sum(1) - values.sum(1)) / outside if outside else values[:, 0])[:, None]
    common = ((axes @ vectors) ** 2 @ np.maximum(values - noise, 0)[..., None])[..., 0]
    shares, each = (
        np.where(absent, np.nan, common / totals),
        np.maximum(np.linalg.diagonal(corner) - noise, 0),
    )
    return shares, each.T * mean_over(shares, 1) / np.maximum(each.sum(1), 1e-12)


def _variance(
    record: InnovationsRecord, draws: Draws, shares: np.ndarray, trends: np.ndarray
) -> pd.DataFrame:
    plan, steps = record.plan, np.diff(record.plan.design[:, DRIFT:], axis=0)
    coefficients = record.final_states(draws)[..., DRIFT:]
    fixed = np.vecdot(coefficients @ (steps.T @ steps), coefficients)
    fixed = np.minimum(fixed / np.maximum((np.diff(plan.values) ** 2).sum(1), 1e-300), 1)
    # The regular part is predictable, so it is a share of the changes, and has none of the innovations.
    parts = {"factors": shares, "trends": trends, REGULAR: fixed + 0 * shares, "noise": 1 - shares}
    return tables.intervals({name: mean_over(part, 1) for name, part in parts.items()})


def _common(record: InnovationsRecord, draws: Draws, shares: np.ndarray, trends: np.ndarray) -> pd.DataFrame:
    frames = {}
    for axis, (dim, side) in enumerate(zip(record.y.dims[1:], draws.correlations, strict=True)):
        factors, lasting = (
            mean_over(own.reshape(-1, *record.plan.shape), 2 - axis) for own in (shares, trends)
        )
        size = side.root.shape[1]
        inverse = np.stack(
            [np.diag(CorrelationMatrix(*own).solve(np.eye(size))) for own in zip(*side, strict=True)]
        )
        common = np.maximum(factors, 1 - 1 / inverse)
        low, high = np.quantile(common, [0.05, 0.95], axis=0)
        columns = {
            "factors": factors.mean(0),
            SHARED_INNOVATIONS: (common - factors).mean(0),
            "common": common.mean(0),
        }
        frames[dim] = pd.DataFrame(columns | {"5%": low, "95%": high, "trends": lasting.mean(0)})
    return by_label(record, frames)


def _factor_table(record: InnovationsRecord, draws: Draws, shares: np.ndarray) -> pd.DataFrame:
    plan, (times, *labels) = record.plan, (record.y.get_index(dim) for dim in record.y.dims)
    sides = zip(draws.correlations, plan.ranks, labels, informed_labels(record), strict=True)
    rows, cols = (
        [
            factors.signed_labels(own[informed], axis[:, informed])
            for axis in np.moveaxis(side.loadings(rank), 2, 0)
        ]
        for side, rank, own, informed in sides
    )
    paths = (draws.path / np.sqrt(draws.precisions)[:, None]).mean(0)
    lines = {
        f"factors[{i}, {j}]": factors.factor_line(share, rows[i], cols[j], times[1:], path)
        for (i, j), share, path in zip(np.ndindex(plan.ranks), shares, paths, strict=True)
    }
    return factors.as_table(lines)
