"""How each engine's run went, in words."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.models.specification import or_lower_ranks
from bayesmf.results import next_periods, variables
from bayesmf.results.diagnostics import FORECASTS, RHAT_LIMIT, diagnose, disagreement, forecast_rhat
from bayesmf.results.record import Record

# The largest R-hat and the smallest effective sample size at which chains may stop. These are the worst of hundreds of
# cells, so even independent draws would miss the usual 1.01.
FORECAST_LIMITS, OTHER_LIMITS = (1.02, 400), (1.04, 100)
# SVI is not to be trusted if its standard deviations are a smaller share than this of the posterior's.
LEAST_SPREAD = 0.75

_diagnosed: WeakKeyDictionary[Record, pd.DataFrame] = WeakKeyDictionary()


def diagnostics_of(record: Record) -> pd.DataFrame:
    if record not in _diagnosed:
        _diagnosed[record] = _diagnose(record)
    return _diagnosed[record].copy()


def _diagnose(record: Record) -> pd.DataFrame:
    if record.settings.method in ("em", "svi"):
        return diagnose({})
    return diagnose(diagnosed_variables(record))


def has_settled(diagnostics: pd.DataFrame) -> bool:
    """Whether further draws would add little."""
    limits = np.where(diagnostics.index.isin(FORECASTS)[:, None], FORECAST_LIMITS, OTHER_LIMITS)
    return not ((diagnostics["max_rhat"] > limits[:, 0]) | (diagnostics["min_ess_bulk"] < limits[:, 1])).any()


def diagnosed_variables(record: Record) -> dict[str, xr.DataArray]:
    draws = variables.labelled_draws(record, record.posterior, brief=True)
    named = {str(name): values for name, values in draws.items()}
    return named | {"forecast_mean": next_periods.means(record), "forecast_sd": next_periods.sds(record)}


def with_report(record: Record, **entries: np.ndarray) -> Record:
    """With more in its report. The draws are the same, so their diagnostics are not worked out again."""
    longer = replace(record, posterior=record.posterior._replace(report=record.posterior.report | entries))
    _diagnosed[longer] = diagnostics_of(record)
    return longer


def describe_run(record: Record) -> str:
    settings, report, stats = record.settings, record.posterior.report, record.posterior.sample_stats
    if settings.method == "em":
        objective = report["objective"]
        return f"EM, parameters at a point: log density {objective[-1]:,.1f}; {settings.draws:,} draws of the states"
    if settings.method == "svi":
        # A saved fit may hold NaN, where its release could not estimate k.
        pareto = "" if np.isnan(report["pareto_k"]) else f", Pareto k {report['pareto_k']:.2f}"
        spread = f", spread {report['spread']:.2f}" if "spread" in report else ""
        return (
            f"SVI, {len(report['elbo']):,} steps: ELBO {np.nanmean(report['elbo'][-25:]):,.1f}"
            f"{pareto}{spread}; {settings.chains * settings.draws:,} draws"
        )
    if settings.method == "samples":
        return f"Draws of another sampler, {settings.chains} × {settings.draws:,}"
    run = f"{settings.chains} chains × {settings.draws:,} draws after {settings.warmup:,} of warmup"
    run += f", seed {settings.seed}"
    if settings.method == "gibbs":
        return f"Gibbs, {run}" + (f"; {report['thin']} sweeps a draw" if report["thin"] > 1 else "")
    return (
        f"NUTS, {run}: {stats['diverging'].sum()} divergences, {stats['n_steps'].mean():.0f} leapfrog steps a "
        f"draw, tree depth up to {stats['tree_depth'].max()}"
    )


def problems(record: Record, diagnostics: pd.DataFrame) -> list[str]:
    """Each reason not to trust the fit, with what to try."""
    method = record.settings.method.upper()
    in_levels, stats = record.model.factors_in == "levels", record.posterior.sample_stats
    remedy = _stacking(record, diagnostics)
    if record.settings.method == "samples" and (diagnostics["max_rhat"] > RHAT_LIMIT).any():
        remedy = (
            "Run the sampler for longer, from the model's init_values. fit.diagnostics lists every variable."
        )
    found = [disagreement(diagnostics, remedy, in_levels)]
    if not record.posterior.report.get("converged", True):
        found.append(
            f'{method} was still improving when it reached its limit of steps. Use method="gibbs"'
            + ", or pass this fit as init= to go on" * in_levels
            + f"{or_lower_ranks(record.model)}."
        )
    if (spread := record.posterior.report.get("spread", 1.0)) < LEAST_SPREAD:
        found.append(
            f"SVI's intervals for some correlations or scales have at most {spread:.0%} of their proper width. "
            "Go on to MCMC with model.fit(y, init=fit)."
        )
    if record.posterior.report.get("missed_mode"):
        found.append(
            "There is another mode as good as the one that these draws describe: the trends and factors fit the "
            "data equally well if they follow another group of series. No chain went there, so the intervals leave "
            "that doubt out. Raise the ranks, so that the model can follow both groups."
        )
    if "diverging" in stats and stats["diverging"].any():
        advice = (
            'Roots near 1 and weak blocks cause that; method="gibbs" copes with both.'
            if in_levels
            else 'Try a longer warmup, or method="gibbs", which cannot diverge but samples only the cut posterior.'
        )
        found.append(
            f"NUTS diverged in {stats['diverging'].sum()} of {stats['diverging'].size:,} draws, so it may have "
            f"missed part of the posterior. {advice}"
        )
    return [message for message in found if message]


def _stacking(record: Record, diagnostics: pd.DataFrame) -> str | None:
    report = record.posterior.report
    if "mode_weights" not in report:
        return None
    shares = []
    for mode, weight in enumerate(report["mode_weights"]):
        chains = np.flatnonzero(report["chain_modes"] == mode)
        shares.append(f"{weight:.2f} for chain{'s' * (len(chains) > 1)} {', '.join(map(str, chains))}")
    within = report["mode_rhat"].max()
    return (
        f"They found {len(shares)} different modes, and were stacked: predictions weigh each mode by how well it "
        f"predicts one period ahead ({'; '.join(shares)}). The forecasts' R-hat is {forecast_rhat(diagnostics):.2f} "
        f"across all chains, and up to {report['mode_forecast_rhat'].max():.2f} within a mode. "
        + (
            f"Even within a mode some R-hat is {within:.2f}, so the chains may be only slow: try thin=10. "
            if within > RHAT_LIMIT
            else ""
        )
        + "The loadings, idata and the summary's tables mix the modes without weights, so read one mode's chains at "
        "a time. There may be modes that no chain found; other ranks may leave only one."
    )


def restart_note(record: Record) -> list[str]:
    report = record.posterior.report
    if "pilot_log_density" not in report:
        return []
    return [
        f"Halfway through the warmup the chains still disagreed (R-hat {report['pilot_rhat']:.2f}), and some fitted "
        f"the data clearly worse, by up to {np.ptp(report['pilot_log_density']):,.0f} in log density. All were "
        "restarted near the best one."
    ]
