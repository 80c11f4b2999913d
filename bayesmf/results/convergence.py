"""How each engine's run went, in words."""

from typing import TYPE_CHECKING

import numpy as np

from bayesmf.results.diagnostics import disagreement

if TYPE_CHECKING:
    from bayesmf.results.fit import Fit


def describe_run(fit: "Fit") -> str:
    settings, report, stats = fit._settings, fit.report, fit._posterior.sample_stats
    if fit.method == "em":
        objective = report["objective"]
        return f"EM, parameters at a point: log density {objective[-1]:,.1f}; {settings.draws:,} draws of the states"
    if fit.method == "svi":
        return (
            f"SVI, {len(report['elbo']):,} steps: ELBO {np.nanmean(report['elbo'][-100:]):,.1f}, "
            f"Pareto k {report['pareto_k']:.2f}; {settings.chains * settings.draws:,} draws"
        )
    run = f"{settings.chains} chains × {settings.draws:,} draws after {settings.warmup:,} of warmup"
    run += f", seed {settings.seed}"
    if fit.method == "gibbs":
        return f"Gibbs, {run}" + (f"; {report['thin']} sweeps a draw" if report["thin"] > 1 else "")
    return (
        f"NUTS, {run}: {stats['diverging'].sum()} divergences, {stats['n_steps'].mean():.0f} leapfrog steps a "
        f"draw, tree depth up to {stats['tree_depth'].max()}"
    )


def problems(fit: "Fit") -> list[str]:
    """Each reason not to trust the fit, with what to try."""
    found, stats = [disagreement(fit.diagnostics)], fit._posterior.sample_stats
    if not fit.report.get("converged", True):
        found.append(
            f"{fit.method.upper()} was still improving when it reached its limit of steps. Go on with init= this "
            'fit, try lower ranks, or use method="gibbs".'
        )
    if "diverging" in stats and stats["diverging"].any():
        found.append(
            f"NUTS diverged in {stats['diverging'].sum()} of {stats['diverging'].size:,} draws, so it may have "
            'missed part of the posterior. Roots near 1 and weak blocks cause that; method="gibbs" copes with both.'
        )
    return [message for message in found if message]


def restart_note(fit: "Fit") -> list[str]:
    if "pilot_log_density" not in fit.report:
        return []
    return [
        f"Halfway through warmup the chains were still apart (R-hat {fit.report['pilot_rhat']:.2f}; log densities "
        f"within {np.ptp(fit.report['pilot_log_density']):,.0f}), so all were dispersed afresh about the best."
    ]
