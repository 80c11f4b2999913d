"""The ranks of Chen, Giannerini, Goracci and Trapani, and the end of Gao and Tsay's path."""

import numpy as np
import pytest

from bayesmf.estimators import select_ranks
from bayesmf.estimators.ranks.trend_search import CRITERIA
from benchmarks.papers import designs


def trend_ranks(y, **options):
    return select_ranks(y, "anti_projection", **options)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_dominant_factor_is_a_trend_only_if_it_wanders(criterion):
    rng = np.random.default_rng(0)
    factor, noise = 5 * rng.normal(size=(200, 1, 1)), rng.normal(size=(200, 8, 6))
    chosen = trend_ranks(factor + noise, criterion=criterion)
    assert (chosen.trends, chosen.factors) == (None, (1, 1))
    assert "do not wander" in chosen.reason
    assert trend_ranks(factor.cumsum(axis=0) + noise, criterion=criterion).trends == (1, 1)


def test_the_projected_ranks_use_the_matrices_of_section_3_1_2():
    y = designs.common_trends(np.random.default_rng(1), (100, 12, 10), (1, 1), (2, 1))[0]
    chosen = trend_ranks(y, criterion="projected", constant=2)
    col = np.sqrt(10) * np.linalg.eigh(sum(x.T @ x for x in y))[1][:, -1:]
    eigenvalues = np.linalg.eigvalsh(sum(x @ col @ col.T @ x.T for x in y) / (12 * 10**2 * 100**2))[::-1]
    constant = 2 * np.mean(np.diff(y, axis=0) ** 2) / 2 / 12
    expected = eigenvalues[:5] / (eigenvalues[1:6] + constant / 100)
    np.testing.assert_allclose(chosen.evidence["trend_rows"].ratio.loc[1:5], expected)
    assert chosen.trends == (2, 1)


def test_it2_keeps_a_start_that_is_a_fixed_point():
    kept = 0
    for seed in range(6):
        y = designs.common_trends(np.random.default_rng(seed), (200, 20, 20), (1, 1), (2, 2))[0]
        chosen = trend_ranks(y, criterion="it2")
        first = chosen.evidence["passes"].iloc[0]
        if first.start == first.trends:
            kept += 1
            assert (chosen.trends, len(chosen.evidence["passes"])) == (first.start, 1)
    assert kept


def test_it2_mends_a_start_that_is_not():
    y = designs.common_trends(np.random.default_rng(5), (50, 20, 20), (1, 1), (2, 2))[0]
    assert trend_ranks(y, criterion="it2").trends == (2, 2) != trend_ranks(y, criterion="it0").trends


def test_a_tuned_constant_steadies_the_rank_across_subsamples():
    y = designs.common_trends(np.random.default_rng(4), (100, 16, 14), (2, 2), (1, 1))[0]

    def col_ranks(constant):
        found = set()
        for periods, rows, cols in ((70, 11, 10), (80, 13, 11), (90, 14, 13), (100, 16, 14)):
            part = y[:periods, np.linspace(0, 15, rows).round().astype(int)]
            part = part[:, :, np.linspace(0, 13, cols).round().astype(int)]
            chosen = trend_ranks(part, criterion="flattened", constant=constant, max_rank=3)
            found.add(chosen.evidence["flattened_cols"].ratio.idxmax())
        return found

    tuned, rescaled = (
        trend_ranks(y * unit, constant="subsamples", max_rank=3).evidence["constants"] for unit in (1, 1e6)
    )
    assert len(col_ranks(tuned.col["flattened"])) == 1 < len(col_ranks(1))
    assert tuned.equals(rescaled)


@pytest.mark.parametrize(
    ("shape", "options", "limit"),
    [
        ((200, 3, 3), {}, "the panel's edge"),
        ((60, 9, 9), {}, "cut-off of 6"),
        ((200, 4, 4), {"max_rank": 2}, "max_rank=2"),
    ],
)
def test_the_diagonal_path_says_when_it_ran_out(shape, options, limit):
    walks = np.random.default_rng(0).normal(size=shape).cumsum(axis=0).cumsum(axis=0)
    chosen = select_ranks(walks, "diagonal_path", test_lags=1, **options)
    assert chosen.evidence["path"].reject.all()
    assert "every test rejected" in chosen.reason
    assert limit in chosen.reason
    assert "passes" not in chosen.reason


@pytest.mark.parametrize("cols", [1, 3])
def test_the_diagonal_path_says_when_the_rest_is_white(cols):
    rng = np.random.default_rng(0)
    y = designs.autoregress(rng.normal(size=(300, 1, 1)), 0.8) + rng.normal(size=(300, 4, cols))
    assert "passes as white noise" in select_ranks(y, "diagonal_path", level=0.002).reason
