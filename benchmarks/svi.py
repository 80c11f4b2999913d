"""SVI beside Gibbs: the wait for a fit and its forecast, and how far the forecasts lie apart.

python -m benchmarks.svi [innovations | levels] [--missing SHARE]

Each runs in a new process with an empty cache, and its time includes the imports.
"""

import argparse
import time

import numpy as np

from benchmarks import reference

SHAPE, HORIZON = (300, 30, 30), 4


def forecast(started: float, method: str, factors_in: str, missing: float) -> dict[str, object]:
    import bayesmf as bmf

    y = bmf.simulate(SHAPE, **reference.RANKS, noise_lags=1, missing=missing).y
    fit = bmf.MatrixFactorModel(factors_in=factors_in).fit(y, method, progress=False)
    prediction = fit.forecast(HORIZON)
    found = {"mean": prediction.mean().to_numpy().tolist(), "seconds": time.time() - started}
    return found | {"sd": prediction.std().to_numpy().tolist(), "run": repr(fit)}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("factors_in", nargs="?", default="innovations", choices=["innovations", "levels"])
    parser.add_argument("--missing", type=float, default=0.0)
    asked = parser.parse_args()
    gibbs, svi = (
        reference.in_fresh_process("svi", "forecast", method, asked.factors_in, asked.missing)
        for method in ("gibbs", "svi")
    )
    shifts = np.abs(np.subtract(svi["mean"], gibbs["mean"])) / gibbs["sd"]
    widths = np.quantile(np.divide(svi["sd"], gibbs["sd"]), [0.01, 0.5, 0.99])
    print(gibbs["run"], svi["run"], sep="\n")
    print(
        f"Gibbs {gibbs['seconds']:.1f} s, SVI {svi['seconds']:.1f} s: {svi['seconds'] / gibbs['seconds']:.2f}"
    )
    print(f"The means are apart by {shifts.mean():.3f} sd on average, and {shifts.max():.3f} at most")
    print(f"The sds over Gibbs's, at their first, middle and last percentile: {widths.round(2)}")


if __name__ == "__main__":
    main()
