"""Simulation-based calibration of the Gibbs sampler, on small models with AR noise and gaps.

python -m benchmarks.calibration [DESIGN ...]

Parameters and panels come from the prior. If the sampler is right, each true value's rank among its
posterior draws is uniform. One anchor fixes the prior, which would otherwise be scaled to each panel. The
series' volatilities likewise keep the covariates of one panel, from which all others were drawn.
"""

import sys
import warnings
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import bayesmf as bmf
from bayesmf.models.components.series_volatility import SeriesVolatility

REPLICATIONS, BINS = 200, 10
PRIORS = bmf.Priors(
    intercept_sd=1.0, innovation_log_sd=1.1, noise_log_sd=0.5, noise_pacf_sd=0.5, loading_sd=0.5
)
PLAIN = bmf.MatrixFactorModel(drift=False, volatility=None, noise_correlation=None, priors=PRIORS)
OWN = replace(PLAIN, factors=None, trends=None, noise_lags=2, drift="recent", volatility="series")
DESIGNS = {
    "default": bmf.MatrixFactorModel(factors_in="innovations"),
    "blocks": replace(PLAIN, factors=(2, 1), trends=(1, 1), noise_lags=1),
    "own": OWN,
    "correlated": replace(OWN, noise_correlation="both"),
}
# The default's other variables are integrated out of its prior, or depend on the panel's own volatility.
INNOVATIONS_VARIABLES = [
    *(f"factors_{side}_{part}" for side in ("row", "col") for part in ("loadings", "transition")),
    *("noise_row_correlation", "noise_col_correlation", "volatility_recent", "volatility_lasting", "df"),
]


def ranks(
    model: bmf.MatrixFactorModel, replications: int, chains: int = 2, draws: int = 25, thin: int = 6
) -> dict[str, np.ndarray]:
    """For each variable, the ranks (replication, scalar), spread to be uniform on (0, 1)."""
    template = bmf.simulate((30, 5, 4), factors=(2, 1), noise_lags=1, missing=0.1).y
    options = {"chains": chains, "draws": draws, "warmup": 80, "thin": thin, "progress": False}
    found: dict[str, list[np.ndarray]] = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        first, rng = model.fit(template, **options), np.random.default_rng(0)
        simulated = first.predictive(replications)
        covariates = first._record.problem.covariates.get(SeriesVolatility.name)
        in_levels = model.factors_in == "levels"

        def fixed(_: bmf.MatrixFactorModel, scaled: np.ndarray, periods: int) -> np.ndarray:
            return covariates[np.minimum(np.arange(len(scaled)), len(covariates) - 1)]

        for k in range(replications):
            y = simulated.prior_predictive["observed"][0, k].drop_vars(["chain", "draw"])
            with patch.object(SeriesVolatility, "covariates", fixed) if in_levels else nullcontext():
                posterior = model.fit(y, anchor=first.anchor, seed=k + 1, **options).idata.posterior
            if model.drift == "recent":  # fixed by the anchor
                posterior = posterior.drop_vars("drift")
            if not in_levels:
                posterior = posterior[INNOVATIONS_VARIABLES]
            for name, values in posterior.data_vars.items():
                below = (values.to_numpy() < simulated.prior[name].to_numpy()[0, k]).sum((0, 1)).reshape(-1)
                found.setdefault(name, []).append((below + rng.random(below.shape)) / (chains * draws + 1))
    return {name: np.array(values) for name, values in found.items()}


def uniformity(values: np.ndarray, bins: int = BINS) -> np.ndarray:
    """The chi-squared test's p-value for each scalar."""
    return stats.chisquare(((values * bins).astype(int) == np.arange(bins)[:, None, None]).sum(1)).pvalue


def report(found: dict[str, np.ndarray]) -> None:
    tests = {name: uniformity(values) for name, values in found.items()}
    lines = {name: (len(p), p.min(), np.mean(np.abs(found[name] - 0.5) < 0.45)) for name, p in tests.items()}
    print(pd.DataFrame(lines, ["scalars", "smallest p", "90% coverage"]).T.round(4))
    every = np.concatenate(list(tests.values()))
    print(
        f"{np.mean(every < 0.05):.1%} of {len(every)} tests reject at 5%; the smallest p is {every.min():.2g}"
    )


if __name__ == "__main__":
    for design in sys.argv[1:] or DESIGNS:
        print(design, flush=True)
        report(ranks(DESIGNS[design], REPLICATIONS))
