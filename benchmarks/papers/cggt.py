"""Chen, Giannerini, Goracci and Trapani, §4."""

from itertools import product

import numpy as np

from bayesmf.estimators import anti_projection, subspace_distance
from bayesmf.estimators.ranks.trend_constants import tuned_constants
from bayesmf.estimators.ranks.trend_search import CRITERIA, TrendSearch
from benchmarks.papers import designs, tables

ROWS, PERIODS = (10, 20, 50, 100), (20, 50, 100, 200)
# Table 4.1: ranks of the factors and of the trends, the loadings' bound, the factors' variance.
CASES = [
    (*case, variance)
    for case in [((1, 1), (1, 1), 1), ((1, 1), (2, 2), 1), ((2, 2), (1, 1), 1), ((1, 1), (1, 1), 10)]
    for variance in (1, 2)
]
RANK_CASES = [
    ((1, 1), (1, 1)),
    ((2, 2), (2, 2)),
    ((1, 1), (2, 2)),
    ((1, 1), (3, 3)),
    ((2, 2), (1, 1)),
    ((3, 3), (1, 1)),
    ((2, 1), (1, 1)),
    ((1, 1), (2, 1)),
]


def error_ratio(rng: np.random.Generator, runs: int) -> None:
    """CGGT Figures 4.1 and 4.2: first-stage over refined error, median of 32 cells; 5× runs at T = 200."""

    def distances(periods: int, rows: int, case: tuple) -> list[list[float]]:
        y, trend, stationary = designs.common_trends(rng, (periods, rows, 20), *case)
        fit = anti_projection(y, case[1], case[0])
        return [
            [
                subspace_distance(loadings, truth)
                for estimate, block in zip(stage, (trend, stationary), strict=True)
                for loadings, truth in (
                    (estimate.row_loadings, block.row),
                    (estimate.col_loadings, block.col),
                )
            ]
            for stage in ((fit.flattened, fit.first_stationary), (fit.trend, fit.stationary))
        ]

    def medians(sample: np.ndarray) -> np.ndarray:
        means = sample.mean(axis=1)
        return np.median(means[:, 0] / means[:, 1], axis=0)

    tables.header("T", "Paper, trends", "Trend rows", "Trend columns", "Factor rows", "Factor columns")
    for periods, count in zip(PERIODS, (runs, runs, runs, 5 * runs), strict=True):
        sample = np.array(
            [[distances(periods, *cell) for _ in range(count)] for cell in product(ROWS, CASES)]
        )
        errors = np.std([medians(sample[:, rng.integers(count, size=count)]) for _ in range(200)], axis=0)
        cells = (f"{value:.2f} ± {error:.2f}" for value, error in zip(medians(sample), errors, strict=True))
        tables.row(periods, "about 2.4" if periods == 200 else "above 1", *cells)


def ranks(rng: np.random.Generator, runs: int) -> None:
    """CGGT §4.2: how often a block's two ranks are right, over the 32 cells of each T."""
    tables.header("T", "Block", *CRITERIA, "it1, tuned")
    for periods in PERIODS:
        right = []
        for rows, (factors, trends), _ in product(ROWS, RANK_CASES, range(runs)):
            y = designs.common_trends(rng, (periods, rows, 20), factors, trends)[0]
            # What select_ranks runs; built here, so that the criteria share their passes.
            search = TrendSearch(y, 5)
            choices = [
                (TrendSearch(y, 5, literal=True) if criterion == "it2" else search).choose(criterion)
                for criterion in CRITERIA
            ]
            choices.append(TrendSearch(y, 5, tuned_constants(search)).choose("it1"))
            right.append([(found[0] == trends, found[1] == factors) for found in choices])
        for name, outcomes in zip(("trends", "factors"), np.transpose(right), strict=True):
            tables.row(periods, name, *map(tables.mean, outcomes))


EXPERIMENTS = [(error_ratio, 60), (ranks, 12)]
