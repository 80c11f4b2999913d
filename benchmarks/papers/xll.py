"""Xia, Li and Liang, Table 1 of the supplement, on a design of our own."""

import numpy as np

from bayesmf.estimators import select_ranks
from benchmarks.papers import designs, tables

METHODS = {"eigenvalue_ratio": {"moment": "lagged"}, "sum_ratio": {}, "max_ratio": {}}
# (δ, ω): for each method, the paper's one-step and two-step shares.
TABLE_1 = {
    (0.5, 0.5): [(0.435, 0.480), (0.705, 0.860), (0.410, 0.580)],
    (0, 0.5): [(0.755, 0.770), (0.965, 0.990), (0.855, 0.900)],
    (0, 0): [(0.905, 0.890), (0.995, 0.995), (0.980, 0.980)],
}


def two_steps(rng: np.random.Generator, runs: int) -> None:
    """XLL Table 1: how often the row rank 3 is found, at (n, p, q) = (200, 20, 20)."""
    tables.header("(δ, ω)", "Ratio", "One step, paper", "Ours", "Two steps, paper", "Ours")
    for weakness, papers in TABLE_1.items():
        panels = [designs.weak_factors(rng, (200, 20, 20), weakness)[0] for _ in range(runs)]
        for (method, options), paper in zip(METHODS.items(), papers, strict=True):
            one, two = (
                tables.mean(
                    [select_ranks(y, method, two_step=steps, **options).factors[0] == 3 for y in panels]
                )
                for steps in (False, True)
            )
            tables.row(weakness, method.removesuffix("_ratio"), paper[0], one, paper[1], two)


EXPERIMENTS = [(two_steps, 200)]
