"""Whether a fit's chains sit in different modes, and if so their weights."""

import numpy as np

from bayesmf.inference.levels import stacking
from bayesmf.inference.levels.one_step import is_filtered
from bayesmf.results.convergence import diagnosed_variables, diagnostics_of, with_report
from bayesmf.results.diagnostics import RHAT_LIMIT, diagnose, forecast_rhat
from bayesmf.results.record import Record

# Shorter chains cannot show that each has settled.
FEWEST_DRAWS = 100


def stacked(record: Record) -> Record:
    """With the modes and their weights in its report, if there are several. The draws stay as they are."""
    if not _can_stack(record):
        return record
    rhat = diagnostics_of(record)["max_rhat"]
    if (apart := rhat.index[rhat > RHAT_LIMIT]).empty:
        return record
    variables = diagnosed_variables(record)
    modes = stacking.group_chains((variables[name].to_numpy() for name in apart), record.posterior.chains)
    if not modes.any():
        return record
    densities = stacking.mode_densities(record.draws.parameters, record.problem, modes)
    if not np.isfinite(densities).all():
        return record
    within = [
        diagnose({name: values[modes == mode] for name, values in variables.items()})
        for mode in range(len(densities))
    ]
    return with_report(
        record,
        chain_modes=modes,
        mode_weights=stacking.stacking_weights(densities),
        mode_rhat=np.array([own["max_rhat"].max() for own in within]),
        mode_forecast_rhat=np.array([forecast_rhat(own) for own in within]),
    )


def _can_stack(record: Record) -> bool:
    """Only blocks have several modes, and the one-step filter integrates out no other states but a volatility."""
    settings, parameters = record.settings, record.draws.parameters
    return (
        settings.method == "gibbs"
        and settings.chains > 1
        and settings.draws >= FEWEST_DRAWS
        and bool(parameters.blocks)
        and all(map(is_filtered, parameters.scales))
    )
