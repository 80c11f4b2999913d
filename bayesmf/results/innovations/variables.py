"""The draws under their public names, and the parts of the signal."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmf.estimators import varimax
from bayesmf.inference.settings import Posterior
from bayesmf.models.component import Variables
from bayesmf.models.components.own_dynamics import DRIFT, LEVEL
from bayesmf.models.plan import Draws
from bayesmf.results import cells, correlation, variables
from bayesmf.results.innovations.coefficients import coefficient_sampler
from bayesmf.results.prediction import SeriesSampler
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import take
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace.correlation import CorrelationMatrix

# The diagnostics look at the correlations among so many labels of a side.
LABELS_DIAGNOSED = 12


@cells.signal_sampler.register
def _signal_sampler(
    record: InnovationsRecord, which: np.ndarray | slice, columns: np.ndarray, blocks: list[str]
) -> SeriesSampler:
    plan, draws, filters = record.plan, record.draws.some(which), record.past[0]
    regressors = record.anchor.regressors.matrix(record.exog.to_numpy(), record.y.get_index(record.y.dims[0]))
    rows, cols = (side.loadings(rank) for side, rank in zip(draws.correlations, plan.ranks, strict=True))
    whole = record.filters_over(record.exog.to_numpy(), 0) if len(regressors) > plan.periods else filters
    plan.final_states, plan.volatility  # noqa: B018 (before the threads, or each would work them out)
    coefficients = coefficient_sampler(record, which) if columns.any() else None

    def common(row: int, col: int) -> np.ndarray:
        """The factors' part of the innovations, through the series' filter. Its permanent part is the trend."""
        series = row * plan.shape[1] + col
        setting, loadings = (
            draws.setting[:, series],
            (rows[:, row, :, None] * cols[:, col, None]).reshape(len(rows), 1, -1),
        )
        sizes = (
            draws.scales.log_noise_scale[:, series, None]
            + draws.scales.volatility_exponents @ plan.volatility[0][:, series, 1:]
        )
        errors = (loadings @ draws.path)[:, 0] * np.exp(sizes) / np.sqrt(draws.precisions)
        errors = np.pad(errors, ((0, 0), (1, len(regressors) - plan.periods)))
        values, state = whole.colour(setting, errors)
        if blocks == ["trends"]:
            gains = whole.gains[:, setting]
            drift = (gains[..., DRIFT].T * errors).cumsum(1) * whole.design[:, DRIFT]
            values = (
                (gains[..., LEVEL].T * errors).cumsum(1)
                + drift
                - state[:, DRIFT, None] * whole.design[:, DRIFT]
            )
        else:
            values -= state[:, DRIFT:] @ whole.design[:, DRIFT:].T
        return (values - values[:, : plan.periods].mean(1, keepdims=True)).T

    def series(row: int, col: int) -> np.ndarray:
        values = common(row, col) if blocks else np.zeros((len(regressors), len(rows)))
        if coefficients is not None:
            values += regressors[:, columns] @ coefficients(row * plan.shape[1] + col)[:, columns].T
        return values

    return series


def nearest_kronecker(matrices: np.ndarray, ranks: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """By Van Loan and Pitsianis (1993). The first has a positive trace, and the identity's norm."""
    (rows, cols), count = ranks, len(matrices)
    table = matrices.reshape(count, rows, cols, rows, cols).swapaxes(2, 3).reshape(count, rows**2, cols**2)
    left = np.linalg.svd(table)[0][..., 0]
    left *= np.where(left[:, :: rows + 1].sum(1, keepdims=True) < 0, -1, 1) * np.sqrt(rows)
    return left.reshape(count, rows, rows), (left[:, None] @ table).reshape(count, cols, cols) / rows


def informed_labels(record: InnovationsRecord) -> list[np.ndarray]:
    """The rows and the columns with some data. The correlations of any other are those of the prior."""
    present = ~record.plan.absent.reshape(record.plan.shape)
    return [np.asarray(present.any(axis)) for axis in (1, 0)]


@variables.loading_variables.register
def _loading_variables(record: InnovationsRecord, block: str, rotate: bool) -> Variables:
    return factor_variables(record, record.draws, block, rotate)


def factor_variables(record: InnovationsRecord, draws: Draws, block: str, rotate: bool) -> Variables:
    """The trends that the factors imply are their running sums, with loadings in the data's units."""
    ranks, dims, scaling = record.plan.ranks, record.y.dims, record.anchor.scaling
    path = np.pad(draws.path.mT.astype(float), ((0, 0), (1, len(record.y) - record.plan.periods), (0, 0)))
    path, root = path.reshape(*path.shape[:2], *ranks), draws.dynamics.innovation_root
    transitions, covariances = (
        nearest_kronecker(draws.dynamics.transition, ranks),
        nearest_kronecker(root @ root.mT, ranks),
    )
    named: Variables = {}
    turns, units = [], (scaling.row_scale, scaling.col_scale)
    for axis, (label, informed) in enumerate(zip(("row", "col"), informed_labels(record), strict=True)):
        loadings = draws.correlations[axis].loadings(ranks[axis]).astype(float) * informed[:, None]
        turn, own = varimax(loadings.mean(0))[1] if rotate else np.eye(ranks[axis]), f"{block}_{label}"
        named[label] = (
            (dims[1 + axis], own),
            loadings @ turn * (units[axis][:, None] if block == "trends" else 1),
        )
        named[f"{label}_transition"] = (
            (f"{block}_lag", own, f"{own}_from"),
            (turn.T @ transitions[axis] @ turn)[:, None],
        )
        named[f"{label}_cov"] = (own, f"{own}_with"), turn.T @ covariances[axis] @ turn
        turns.append(turn)
    path = turns[0].T @ path @ turns[1] if rotate else path
    if block == "trends":
        path[:, 1 : record.plan.periods] *= usual_step(record, draws)[..., None, None]
        path = path.cumsum(1)
    return named | {"path": ((dims[0], f"{block}_row", f"{block}_col"), path)}


def usual_step(record: InnovationsRecord, draws: Draws) -> np.ndarray:
    """(draw, time): how far a unit of Z moves the typical series for good, in its row's and column's units."""
    filters, scaling = record.past[0], record.anchor.scaling
    lasting = filters.gains[-1, :, LEVEL] + filters.gains[-1, :, DRIFT] * filters.design[-1, DRIFT]
    sizes = np.exp(
        draws.scales.log_noise_scale + draws.scales.volatility_exponents @ record.plan.volatility[0].mean(2)
    )
    steps = (np.abs(lasting)[draws.setting] * sizes * np.ravel(scaling.own_scale))[:, ~record.plan.absent]
    return steps.mean(1, keepdims=True) / np.sqrt(draws.precisions)


def parameter_variables(record: InnovationsRecord, draws: Draws, brief: bool) -> Variables:
    """Those that a draw of the prior has too."""
    plan, scaling, dims, scales = record.plan, record.anchor.scaling, record.y.dims, draws.scales
    titles = {"path": "factors", "row": "factors_row_loadings", "col": "factors_col_loadings"}
    own = factor_variables(record, draws, "factors", False)
    named = {titles.get(key, f"factors_{key}"): value for key, value in own.items()}
    if plan.ranks[0] == 1:
        del named["factors_row_transition"], named["factors_row_cov"]
    named["factors_mean_ratio"] = (), draws.dynamics.mean_ratio
    sizes = scales.log_noise_scale + scales.volatility_exponents @ plan.volatility[0].mean(2)
    sds = record.filters_over(record.exog.to_numpy(), plan.periods - 1).sds[0][draws.setting]
    sizes = np.exp(sizes) * sds * np.sqrt(draws.variances(plan.ranks))
    named["noise_scale"] = dims[1:], sizes.reshape(-1, *plan.shape) * scaling.scale
    if plan.prior.law:
        named["priors_noise_scale"] = (), np.exp(scales.log_scale_mean)
    if plan.prior.volatile:
        named["volatility_recent"], named["volatility_lasting"] = (
            ((), own) for own in scales.volatility_exponents.T
        )
    if plan.prior.heavy_tails:
        named["df"] = (), 1 / scales.inverse_df
    for label, side, informed in zip(
        ("row", "col"), draws.correlations, informed_labels(record), strict=True
    ):
        shown = np.flatnonzero(informed)[:LABELS_DIAGNOSED]
        root, upper = side.root[:, shown].astype(float), np.triu_indices(len(shown), 1)
        pairs, name = (root @ root.mT)[:, *upper], f"noise_{label}_correlation"
        named[name] = ((f"{name}_pair",), pairs) if brief else ((), pairs.sum(1) / max(pairs.shape[1], 1))
    if brief:
        del named["factors"]
    return named


@variables.labelled_draws.register
def _labelled_draws(record: InnovationsRecord, posterior: Posterior, brief: bool = False) -> xr.Dataset:
    named, regressors = parameter_variables(record, record.draws, brief), record.anchor.regressors
    if not brief:
        each = in_threads(coefficient_sampler(record, slice(None)), range(len(record.plan.values)))
        coefficients = np.stack(each, -1).reshape(*each[0].shape, *record.plan.shape)
        for part in regressors.parts:
            own = coefficients[:, regressors.owners == part.name]
            named |= part.variables(own, record.anchor.scaling, record.y.dims[1:], brief)
        named["own_dynamics"] = record.y.dims[1:], record.draws.setting.reshape(-1, *record.plan.shape)
    dataset = as_dataset(named, record, posterior.chains)
    return dataset.assign_coords(
        {dim: own for dim, own in _pair_labels(record).items() if dim in dataset.dims}
    )


def _pair_labels(record: InnovationsRecord) -> dict[str, list[str]]:
    """Of the correlations that the diagnostics look at, so that a warning can name the two rows or columns."""
    pairs = {}
    for side, dim, informed in zip(("row", "col"), record.y.dims[1:], informed_labels(record), strict=True):
        shown = record.y.get_index(dim)[informed][:LABELS_DIAGNOSED]
        pairs[f"noise_{side}_correlation_pair"] = [
            f"{one} and {other}" for one, other in combinations(shown, 2)
        ]
    return pairs


def as_dataset(named: Variables, record: InnovationsRecord, chains: int) -> xr.Dataset:
    return variables.as_dataset({name: own for name, own in named.items() if own[1].size}, record, chains)


class _SideDraws(NamedTuple):
    side: CorrelationMatrix

    def matrices(self) -> np.ndarray:
        matrices = CorrelationMatrix(self.side.root.astype(float), self.side.unique.astype(float)).matrix()
        sds = np.sqrt(np.linalg.diagonal(matrices))  # one, but for the rounding of what was stored
        return matrices / sds[..., None] / sds[:, None]

    def mean_matrix(self) -> np.ndarray:
        count = len(self.side.root)
        parts = (
            _SideDraws(take(self.side, slice(first, first + 20))).matrices() for first in range(0, count, 20)
        )
        return np.asarray(sum(part.sum(0) for part in parts)) / count


@correlation.correlated_sides.register
def _correlated_sides(record: InnovationsRecord) -> dict[int, _SideDraws]:
    return dict(enumerate(map(_SideDraws, record.draws.correlations)))
