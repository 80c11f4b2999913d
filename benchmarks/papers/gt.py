"""Gao and Tsay, Example 1."""

import numpy as np

from bayesmf.estimators import autocovariance, forecast_error, select_ranks, two_way_transformed
from benchmarks.papers import designs, tables

TABLE_1 = {
    ((500, 7, 7), (0, 0.9)): 0.982,
    ((500, 10, 15), (0, 0.9)): 0.988,
    ((500, 7, 7), (0.2, 0.8)): 0.992,
    ((300, 7, 7), (0.5, 0.5)): 0.104,
    ((1000, 7, 7), (0.5, 0.5)): 0.950,
    ((3000, 7, 7), (0.5, 0.5)): 0.972,
}
# The paper's own method, and that of Wang, Liu and Chen.
TABLE_2 = {
    (300, 7, 7): (0.862, 1.178),
    (1000, 7, 7): (0.460, 1.182),
    (3000, 7, 7): (0.416, 1.179),
    (300, 10, 15): (0.652, 0.891),
    (1000, 10, 15): (0.290, 0.862),
}


def _found(y: np.ndarray) -> bool:
    return select_ranks(y, "diagonal_path").factors == (2, 3)


def ranks(rng: np.random.Generator, runs: int) -> None:
    """GT Table 1: how often the diagonal path finds (2, 3), with the parameters redrawn in every run."""
    tables.header("(n, p1, p2)", "δ", "Paper", "Ours")
    for (shape, deltas), paper in TABLE_1.items():
        right = [_found(designs.transformed(rng, shape, deltas)[0]) for _ in range(runs)]
        tables.row(shape, deltas, paper, tables.mean(right))


def ranks_by_draw(rng: np.random.Generator, runs: int) -> None:
    """GT Table 1, first cell above, for each of 12 fixed draws of the parameters."""
    shares = [
        np.mean([_found(designs.transformed(rng, (500, 7, 7), (0, 0.9), seed)[0]) for _ in range(runs)])
        for seed in range(12)
    ]
    print(", ".join(f"{share:.2f}" for share in sorted(shares)))


def signal_errors(rng: np.random.Generator, runs: int) -> None:
    """GT Table 2: the error (4.2) of the signal at δ = (0.5, 0.5), each method with the ranks it chose."""
    tables.header("(n, p1, p2)", "GT, paper", "Ours", "WLC, paper", "Ours")
    for shape, paper in TABLE_2.items():
        errors = []
        for _ in range(runs):
            y, truth = designs.transformed(rng, shape, (0.5, 0.5))
            tested = select_ranks(y, "diagonal_path").factors
            ratios = select_ranks(y, "eigenvalue_ratio", moment="autocovariance").factors
            signals = (
                0 * y if tested is None else two_way_transformed(y, tested).signal(),
                autocovariance(y, ratios).signal(),
            )
            errors.append([forecast_error(signal, truth.signal(), "spectral") for signal in signals])
        ours = [tables.mean(column) for column in np.transpose(errors)]
        tables.row(shape, paper[0], ours[0], paper[1], ours[1])


EXPERIMENTS = [(ranks, 400), (ranks_by_draw, 40), (signal_errors, 60)]
