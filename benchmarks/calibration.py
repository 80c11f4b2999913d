"""Simulation-based calibration of the Gibbs sampler, on a small model with trends, factors, AR noise and gaps.

python -m benchmarks.calibration

Parameters and panels come from the prior. If the sampler is right, each true value's rank among its
posterior draws is uniform. One anchor fixes the prior, which would otherwise be scaled to each panel.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayesmf as bmf

REPLICATIONS, BINS = 200, 10
PRIORS = bmf.Priors(
    intercept_sd=1.0, innovation_log_sd=1.1, noise_log_sd=0.5, noise_pacf_sd=0.5, loading_sd=0.5
)
MODEL = bmf.MatrixFactorModel(
    factors=(2, 1), trends=(1, 1), noise_lags=1, drift=False, volatility=None, priors=PRIORS
)


def ranks(replications: int, chains: int = 2, draws: int = 25, thin: int = 6) -> dict[str, np.ndarray]:
    """For each variable, the ranks (replication, scalar), spread to be uniform on (0, 1)."""
    template = bmf.simulate((30, 5, 4), factors=(2, 1), noise_lags=1, missing=0.1).y
    options = {"chains": chains, "draws": draws, "warmup": 80, "thin": thin, "progress": False}
    found: dict[str, list[np.ndarray]] = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        first, rng = MODEL.fit(template, **options), np.random.default_rng(0)
        simulated = first.predictive(replications)
        for k in range(replications):
            y = simulated.prior_predictive["observed"][0, k].drop_vars(["chain", "draw"])
            posterior = MODEL.fit(y, anchor=first.anchor, seed=k + 1, **options).idata.posterior
            for name, values in posterior.data_vars.items():
                below = (values.to_numpy() < simulated.prior[name].to_numpy()[0, k]).sum((0, 1)).reshape(-1)
                found.setdefault(name, []).append((below + rng.random(below.shape)) / (chains * draws + 1))
    return {name: np.array(values) for name, values in found.items()}


def uniformity(values: np.ndarray, bins: int = BINS) -> np.ndarray:
    """The chi-squared test's p-value for each scalar."""
    return stats.chisquare(((values * bins).astype(int) == np.arange(bins)[:, None, None]).sum(1)).pvalue


def main() -> None:
    found = ranks(REPLICATIONS)
    tests = {name: uniformity(values) for name, values in found.items()}
    lines = {name: (len(p), p.min(), np.mean(np.abs(found[name] - 0.5) < 0.45)) for name, p in tests.items()}
    print(pd.DataFrame(lines, ["scalars", "smallest p", "90% coverage"]).T.round(4))
    every = np.concatenate(list(tests.values()))
    print(
        f"{np.mean(every < 0.05):.1%} of {len(every)} tests reject at 5%; the smallest p is {every.min():.2g}"
    )


if __name__ == "__main__":
    main()
