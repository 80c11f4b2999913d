"""The tables and the notes of a summary, from a fit's draws."""

from functools import singledispatch

import numpy as np
import pandas as pd

from bayesmf.models.components.autoregression import Noise
from bayesmf.models.components.registry import block_components
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.parameters import State, state_slices
from bayesmf.models.specification import spikes_of
from bayesmf.results import convergence
from bayesmf.results.record import Record
from bayesmf.results.summary.commonality import common_shares, series_shares
from bayesmf.results.summary.display import REGULAR, Summary
from bayesmf.results.summary.factors import factor_table
from bayesmf.runtime.batches import some_of
from bayesmf.statespace.linalg import by_series, kron

# Enough for two digits of a median and of a 90% interval.
DRAWS_USED = 200
# The common shares visit every cell in every draw, so a large panel gives them fewer draws.
CELLS_VISITED, FEWEST_DRAWS = 5_000_000, 10


def summarise(record: Record, diagnostics: pd.DataFrame) -> Summary:
    return summary_of(record, diagnostics, tables_of(record), float(record.y.isnull().mean()))


def summary_of(
    record: Record, diagnostics: pd.DataFrame, tables: tuple[pd.DataFrame, ...], missing: float
) -> Summary:
    """It reads neither the record's draws nor its data."""
    y = record.y
    times = y.get_index(y.dims[0]).astype(str)
    sizes = " × ".join(f"{size} {dim}" for dim, size in y.sizes.items())
    header = {
        "Data": f"{sizes}, {times[0]} to {times[-1]}, {missing:.1%} missing",
        "Model": record.model.options(),
        "Method": convergence.describe_run(record),
    }
    variance, dynamics, common, factors = tables
    warnings = (*convergence.restart_note(record), *convergence.problems(record, diagnostics))
    notes = (*record.notes, *warnings)
    chains = _condense(diagnostics, list(record.model.ranks))
    in_levels = record.model.factors_in != "innovations"
    return Summary(header, variance, dynamics, chains, notes, common, factors, in_levels, warnings)


@singledispatch
def tables_of(record: Record) -> tuple[pd.DataFrame, ...]:
    """The summary's ``variance``, ``dynamics``, ``common`` and ``factors``."""
    count = np.clip(CELLS_VISITED // record.y.size, FEWEST_DRAWS, DRAWS_USED)
    few, draws = (some_of(record.draws, min(record.count, own)) for own in (count, DRAWS_USED))
    shares, dynamics = _describe_draws(record, draws)
    common = common_shares(record, few, series_shares(record, few))
    return intervals(shares), intervals(dynamics), common, factor_table(record, draws, shares)


def _describe_draws(record: Record, draws: State) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """By line, the draws of the variance shares and of the dynamics."""
    problem, regressors = record.problem, record.anchor.regressors
    parameters, path = without_spikes(draws, record.model)
    fitted, last = problem.pattern.observed.any(0), np.flatnonzero(problem.pattern.observed.any(1))[-1]

    def variance_of_changes(loadings: np.ndarray, columns: np.ndarray) -> np.ndarray:
        changes, loadings = np.diff(columns[..., : last + 1, :], axis=-2), loadings[:, fitted]
        return ((loadings.mT @ loadings) * (changes.mT @ changes)).sum((1, 2)) / last

    variances: dict[str, np.ndarray] = {}
    dynamics: dict[str, np.ndarray] = {}
    for name, where in reversed(state_slices(parameters.blocks).items()):
        row, col = parameters.blocks[name]
        variances[name] = variance_of_changes(kron(row.loadings, col.loadings), path[..., where])
        dynamics |= block_components()[name].summary_lines(parameters.blocks[name])
    if len(regressors.parts) > 1:
        # The part of the mean that is known is a line, and counts as one more regressor.
        step = regressors.known(np.ones(1)) - regressors.known(np.zeros(1))
        slopes = np.broadcast_to(step, parameters.coefficients[:, :1].shape)
        variances[REGULAR] = variance_of_changes(
            by_series(np.hstack([parameters.coefficients, slopes])).mT,
            np.column_stack([problem.regressors, np.arange(len(problem.y))]),
        )

    variances["noise"] = Noise.variance_of_changes(parameters, fitted)
    dynamics |= Noise.summary_lines(parameters, fitted)
    for scale in parameters.scales:
        variances["noise"] *= scale.cut(slice(last + 1)).variance_ratio(problem)
        dynamics |= scale.summary_lines()
    if spikes_of(record.model):
        row, col = draws.parameters.blocks["factors"]
        wide = draws.path[..., state_slices(draws.parameters.blocks)["factors"]]
        variances["noise"] += (
            variance_of_changes(kron(row.loadings, col.loadings), wide) - variances["factors"]
        )
    total = sum(variances.values())
    return {name: part / total for name, part in variances.items()}, dynamics


def _condense(diagnostics: pd.DataFrame, blocks: list[str]) -> pd.DataFrame:
    """One line for each block, one for the other parameters, and two for the forecasts."""

    def group(name: str) -> str:
        head = name.split("_")[0]
        forecasts = {"forecast_mean": "forecast means", "forecast_sd": "forecast spreads"}
        return head if head in blocks else forecasts.get(name, "other parameters")

    return diagnostics.groupby(group, sort=False).agg({"max_rhat": "max", "min_ess_bulk": "min"})


def intervals(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    lines = {name: np.quantile(values, [0.5, 0.05, 0.95]) for name, values in draws.items()}
    return pd.DataFrame.from_dict(lines, orient="index", columns=["median", "5%", "95%"])
