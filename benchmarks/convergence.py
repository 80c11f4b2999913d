"""Convergence and coverage of factors in the levels, on the reference workload.

python -m benchmarks.convergence
"""

import arviz as az
import numpy as np

from benchmarks import reference

SEEDS = 20


def main() -> None:
    signal, hidden, rhat, ess = [], [], [], []
    for seed in range(SEEDS):
        sim = reference.simulation(seed)
        fit = reference.model().fit(sim.y, seed=seed, progress=False)
        if seed == 0:
            print("ArviZ on the whole posterior of seed 0:", end=" ")
            print(f"R-hat {max(float(v.max()) for v in az.rhat(fit.idata).data_vars.values()):.4f},", end=" ")
            print(f"bulk ESS {min(float(v.min()) for v in az.ess(fit.idata).data_vars.values()):.0f}")
        rhat.append(fit.diagnostics["max_rhat"].max())
        ess.append(fit.diagnostics["min_ess_bulk"].min())
        low, high = fit.signal().quantile([0.05, 0.95]).to_numpy()
        signal.append(np.mean((low <= sim.signal) & (sim.signal <= high)))
        low, high = fit.impute().quantile([0.05, 0.95]).to_numpy()
        hidden.append(((low <= sim.complete) & (sim.complete <= high)).to_numpy()[np.isnan(sim.y)].mean())
        print(
            f"Seed {seed}: R-hat {rhat[-1]:.4f}, ESS {ess[-1]:.0f}, coverage {signal[-1]:.4f}, {hidden[-1]:.4f}",
            flush=True,
        )
    print(f"Over {SEEDS} seeds: R-hat at most {max(rhat):.4f}, bulk ESS at least {min(ess):.0f}")
    for name, shares in (("true signal", signal), ("hidden cells", hidden)):
        print(f"90% bands cover {np.mean(shares):.2%} ± {np.std(shares) / SEEDS**0.5:.2%} of the {name}")


if __name__ == "__main__":
    main()
