"""How often `select_ranks(method="auto")` gets all four ranks right.

    python -m benchmarks.ranks [--runs 100] [--model]

Every panel has 10% of its cells missing, a mean for each series, and columns in units from 1e-3 to 1e9.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

from bayesmf.auto.resolve import resolve
from bayesmf.data import simulate
from bayesmf.estimators import select_ranks
from bayesmf.models.specification import Specification

Ranks = tuple[int, int] | None

REFERENCE = (200, 20, 15)
# (trends, factors)
DESIGNS: list[tuple[Ranks, Ranks]] = [
    ((1, 1), (2, 2)),
    ((1, 1), (1, 1)),
    ((2, 2), (2, 2)),
    ((2, 1), (1, 2)),
    ((1, 1), None),
    ((2, 2), None),
    (None, (2, 2)),
    (None, (3, 2)),
    (None, None),
]
HARDER: dict[str, dict] = {
    "AR(1) noise": {"noise_lags": 1},
    "random-walk noise": {"walk": True},
    "drifts and a season of 12": {"drift": 0.1, "season": 12},
    "late starts, 30 empty periods": {"holes": True},
    "noise scales not separable": {"uneven": True},
    "noise twice as large": {"noise": 2.0},
    "T = 60": {"shape": (60, 20, 15)},
    "8 × 5": {"shape": (200, 8, 5)},
    "30 × 1": {"shape": (200, 30, 1)},
}


def draw(
    seed: int,
    trends: Ranks,
    factors: Ranks,
    walk: bool = False,
    uneven: bool = False,
    holes: bool = False,
    **options,
) -> np.ndarray:
    sim = simulate(
        **{"shape": REFERENCE, **options}, factors=factors, trends=trends, missing=0.1, means=5, seed=seed
    )
    rng = np.random.default_rng([seed, 1])
    noise = (sim.complete - sim.signal).values
    periods, rows, cols = noise.shape
    if walk:
        noise = noise.cumsum(axis=0)
    if uneven:
        noise = noise * rng.lognormal(0, 0.7, (rows, cols))
    y = np.where(np.isnan(sim.y), np.nan, sim.signal.values + noise) * 10 ** rng.uniform(-3, 9, cols)
    if holes:
        y[: periods // 2, : rows // 4] = y[130:160] = y[-2:, 2:] = y[:, -1, -1] = np.nan
    return y


def chosen_by_model(y: np.ndarray, season: int | None) -> Specification:
    """The default model keeps only the blocks that earn their place."""
    return resolve(Specification(season=season), y, None, None).model


def success(
    runs: int, first_seed: int, choose: Callable, trends: Ranks, factors: Ranks, **options
) -> tuple[float, float]:
    """The share of panels with every rank right, and the CPU seconds that a choice takes."""
    if options.get("shape", REFERENCE)[2] == 1:
        trends, factors = (ranks and (ranks[0], 1) for ranks in (trends, factors))
    right, seconds = 0, 0.0
    for seed in range(first_seed, first_seed + runs):
        y = draw(seed, trends, factors, **options)
        start = time.process_time()
        chosen = choose(y, season=options.get("season"))
        seconds += time.process_time() - start
        right += (chosen.trends, chosen.factors) == (trends, factors)
    return right / runs, seconds / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=100, help="panels for each design; half for the harder ones"
    )
    parser.add_argument("--seed", type=int, default=100_000)
    parser.add_argument("--model", action="store_true", help="score the ranks that the default model keeps")
    arguments = parser.parse_args()
    choose = chosen_by_model if arguments.model else select_ranks
    runs, seed = arguments.runs, arguments.seed

    print("| Trends | Factors | All four ranks right | CPU seconds |\n|---|---|---|---|")
    shares = []
    for number, (trends, factors) in enumerate(DESIGNS):
        share, seconds = success(runs, seed + number * runs, choose, trends, factors)
        shares.append(share)
        print(f"| {trends} | {factors} | {share:.2f} | {seconds:.2f} |", flush=True)
    error = np.sqrt(np.mean(shares) * (1 - np.mean(shares)) / (runs * len(shares)))
    print(f"| All | | {np.mean(shares):.3f} ± {error:.3f} | |\n")

    print("| Change | Trends (1, 1), factors (2, 2) | Factors (2, 2) | Noise alone |\n|---|---|---|---|")
    for name, options in HARDER.items():
        cells = [success(runs // 2, seed, choose, *DESIGNS[number], **options)[0] for number in (0, 6, 8)]
        print(f"| {name} | " + " | ".join(f"{cell:.2f}" for cell in cells) + " |", flush=True)

    share, seconds = success(1, seed, choose, *DESIGNS[0], shape=(500, 100, 100))
    print(f"\nOne panel of 500 × 100 × 100: {'right' if share else 'wrong'}, in {seconds:.1f} CPU seconds.")


if __name__ == "__main__":
    main()
