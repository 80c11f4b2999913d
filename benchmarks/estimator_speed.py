"""Our estimators' time over that of mavats, on every method that the two share.

    pip install mavats==0.2.0a2
    OMP_NUM_THREADS=1 python -m benchmarks.estimator_speed [--sizes 50 300]

The two take turns, and each one's least CPU time counts. Our time includes building the signal, since the
peer's fit does. The last column is the difference between the answers: in signal, or in forecast for a MAR.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import mavats
import numpy as np

from bayesmf import estimators
from bayesmf.data import simulate

PERIODS, RANKS = 200, (3, 3)
SECONDS_PER_METHOD = 1.5  # no further round starts after this


def autoregressive_panel(size: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    row, col = 0.6 * np.eye(size) + rng.normal(0, 0.25 / np.sqrt(size), (2, size, size))
    series = rng.standard_normal((PERIODS, size, size))
    for t in range(1, PERIODS):
        series[t] += row @ series[t - 1] @ col.T
    return series


def contests(y: np.ndarray) -> dict[str, tuple[Callable, Callable]]:
    series = autoregressive_panel(y.shape[1])
    # The unrestricted VAR behind the projection exists only with more periods than series.
    corner = series[:, :12, :12]
    # To convergence, the peer's large MAR would take minutes.
    steps, note = (200, "") if y.shape[1] <= 100 else (1, ", one iteration")
    return {
        "alpha_pca": (
            lambda: estimators.alpha_pca(y, RANKS).signal(),
            lambda: mavats.fit_alpha_pca(y, RANKS).signal,
        ),
        "projected": (
            lambda: estimators.projected(y, RANKS).signal(),
            lambda: mavats.fit_projected_pca(y, RANKS).signal,
        ),
        "projected, iterated": (
            lambda: estimators.projected(y, RANKS, iterate=True).signal(),
            lambda: mavats.fit_projected_pca(y, RANKS, max_iter=100).signal,
        ),
        "eigenvalue_ratio": (
            lambda: estimators.alpha_pca(y, estimators.select_ranks(y, "eigenvalue_ratio").factors).signal(),
            lambda: mavats.fit_alpha_pca(y).signal,
        ),
        "autocovariance": (
            lambda: estimators.autocovariance(y, RANKS, 1, convention="topup").signal(),
            lambda: mavats.fit_lagged_factor(y, RANKS, lags=1).signal,
        ),
        f"mar, least squares{note}": (
            lambda: estimators.mar(series, method="least_squares", max_iterations=steps).forecast(1),
            lambda: mavats.fit_mar(series, method="als", max_iter=steps).forecast(1),
        ),
        f"mar, mle{note}": (
            lambda: estimators.mar(series, max_iterations=steps).forecast(1),
            lambda: mavats.fit_mar(series, method="mle", max_iter=steps).forecast(1),
        ),
        "mar, projection (12 × 12 corner)": (
            lambda: estimators.mar(corner, method="projection").forecast(1),
            lambda: mavats.fit_mar(corner, method="projection").forecast(1),
        ),
    }


def race(ours: Callable, peer: Callable) -> tuple[float, float, float]:
    rounds: list[list[float]] = []
    while len(rounds) < 20 and np.sum(rounds) < SECONDS_PER_METHOD:
        times, answers = [], []
        for contestant in (ours, peer):
            start = time.process_time()
            answers.append(np.asarray(contestant()))
            times.append(time.process_time() - start)
        rounds.append(times)
    return *np.min(rounds, axis=0), np.linalg.norm(answers[0] - answers[1]) / np.linalg.norm(answers[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 300])
    warnings.filterwarnings("ignore", "mar stopped after max_iterations=1 ")
    print("| Size | Method | Ours, s | mavats, s | Ratio | Difference |\n|---|---|---|---|---|---|")
    for size in parser.parse_args().sizes:
        y = simulate((PERIODS, size, size), factors=RANKS, trends=None).y.values
        for name, pair in contests(y).items():
            ours, peer, gap = race(*pair)
            print(
                f"| {size} × {size} | {name} | {ours:.3g} | {peer:.3g} | {ours / peer:.2g} | {gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
