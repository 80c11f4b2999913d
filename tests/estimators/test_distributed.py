from itertools import product

import numpy as np
import pytest

from bayesmf import estimators as est
from bayesmf.data import simulate
from benchmarks.papers import designs

Y = simulate((80, 12, 10), trends=None, means=0.3).y.values


def top(matrix, count):
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]


@pytest.mark.parametrize(("local", "whole"), [("alpha_pca", est.alpha_pca), ("projected", est.projected)])
def test_one_node_is_the_plain_estimator(local, whole):
    fit = est.distributed_pca(Y, (2, 2), (1, 1), local=local)
    np.testing.assert_allclose(fit.signal(), whole(Y, (2, 2)).signal(), atol=1e-10)


def test_algorithm_1_with_given_groups():
    row_groups, col_groups = np.arange(12) % 3, np.array(list("ababababbb"))
    projectors = []
    for x, groups in ((Y, col_groups), (Y.mT, row_groups)):
        local = [est.alpha_pca(x[:, :, groups == g], (2, 2), 0.5).row_loadings.values for g in set(groups)]
        basis = top(sum(r @ r.T for r in local), 2)
        projectors.append(basis @ basis.T)
    fit = est.distributed_pca(Y, (2, 2), allocation=(row_groups, col_groups), alpha=0.5)
    np.testing.assert_allclose(fit.signal(), projectors[0] @ Y @ projectors[1], atol=1e-10)
    assert list(fit.row_nodes[0].members) == [0, 2, 4, 6]


def test_allocation_by_variance():
    y = np.random.default_rng(0).normal(size=(100, 6, 4)) * np.array([1, 100, 3, 300, 10, 30])[:, None]
    fit = est.distributed_pca(y + 1e4 * (np.arange(6) == 0)[:, None], (1, 1), (3, 2), allocation="variance")
    assert [list(node.members) for node in fit.col_nodes] == [[1, 3], [4, 5], [0, 2]]


@pytest.mark.parametrize("rule", ["euclidean", "manhattan", "autocorrelation"])
def test_allocation_puts_like_rows_together(rule):
    rng, kinds = np.random.default_rng(0), np.array([0, 1, 2, 2, 0, 1, 1, 0, 2])
    paths = designs.autoregress(rng.normal(size=(300, 3, 4)), np.array([[-0.7], [0], [0.7]]))
    y = paths[:, kinds] + 0.1 * rng.normal(size=(300, 9, 4))
    y[::7, 0] = np.nan
    fit = est.distributed_pca(y, (3, 2), (3, 1), allocation=rule)
    assert sorted(list(node.members) for node in fit.col_nodes) == [[0, 4, 7], [1, 5, 6], [2, 3, 8]]


def test_the_two_distances_differ():
    # The first row is nearer to the second by squares, and to the third by absolute values.
    y = np.zeros((16, 4, 1))
    y[:, 1, 0], y[0, 2, 0], y[:, 3, 0] = np.tile([1, -1], 8), 6, np.tile([50, -50], 8)
    for rule, pair in (("euclidean", [0, 1]), ("manhattan", [0, 2])):
        fit = est.distributed_pca(y, (1, 1), (2, 1), allocation=rule)
        assert pair in [list(node.members) for node in fit.col_nodes]


def test_splits_are_chosen_by_the_last_periods():
    y = designs.split_stationary(np.random.default_rng(2), (40, 8, 4), 0.5)[0]
    y[3, 0, 0] = y[-1, 2, 1] = np.nan
    fit = est.distributed_pca(y, (2, 2), "auto", alpha=0.5)
    scores = {
        (rows, cols): est.out_of_sample_r2(
            est.distributed_pca(y[:34], (2, 2), (rows, cols), alpha=0.5), y[34:]
        )
        for rows in range(1, 6)
        for cols in (1, 2)
    }
    assert fit.split_scores.shape == (5, 4)
    np.testing.assert_allclose(fit.split_scores.loc[:, :2].stack(), list(scores.values()))
    best = len(fit.col_nodes), len(fit.row_nodes)
    assert fit.split_scores.loc[best] == fit.split_scores.max(axis=None)
    np.testing.assert_allclose(fit.signal(), est.distributed_pca(y, (2, 2), best, alpha=0.5).signal())


def test_splits_are_chosen_when_a_row_starts_late():
    y = designs.split_stationary(np.random.default_rng(2), (40, 8, 4), 0.5)[0]
    y[:36, 0] = np.nan
    assert (est.distributed_pca(y, splits="auto").split_scores > 0).all(axis=None)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_ranks_on_the_nodes_and_at_the_centre(missing):
    rng = np.random.default_rng(1)
    y = designs.split_stationary(rng, (40, 50, 50), 0.1)[0]
    fit = est.distributed_pca(np.where(rng.random(y.shape) < missing, np.nan, y))
    assert fit.ranks == (3, 3)
    assert np.median([node.rank for node in fit.row_nodes + fit.col_nodes]) == 3


def test_unit_roots_give_sharper_loadings():
    rng, errors = np.random.default_rng(2), []
    for y, truth in (
        designs.split_unit_root(rng, (300, 20, 20)),
        designs.split_stationary(rng, (300, 20, 20), 0.1),
    ):
        errors.append(est.subspace_distance(est.distributed_pca(y, (3, 3)).row_loadings, truth.row))
    assert errors[0] < errors[1] / 3  # the rates 1/T and 1/√T differ by a factor of 17


def test_errors_are_those_of_theorem_5():
    y, alpha, (periods, p, _), bandwidth = Y[:, :5], 0.5, (80, 5, 10), 3
    fit = est.distributed_pca(y, (2, 2), (1, 2), alpha=alpha, standard_errors=True)
    r = fit.row_loadings.values
    local = [est.alpha_pca(block, (2, 2), alpha) for block in np.split(y, 2, axis=2)]
    centre = sum(n.row_loadings.values @ n.row_loadings.values.T for n in local) / (2 * p)
    terms = np.zeros((p, periods, 2))
    for (node, block), i, row in product(zip(local, np.split(y, 2, axis=2), strict=True), range(p), range(p)):
        rj, cj, f = node.row_loadings.values, node.col_loadings.values, node.factors.values
        g = np.outer(rj[i], r[row]) + (i == row) * rj.T @ r
        tilde = block + (np.sqrt(1 + alpha) - 1) * block.mean(axis=0)
        # The theorem's V holds the eigenvalues of the data's moment; ours, equal in the limit, the fit's.
        fitted = rj.T @ tilde @ cj / (p * 5)
        v = np.mean(fitted @ fitted.mT, axis=0)
        scores = np.einsum(
            "tab,jb,tj->ta", f + alpha * f.mean(axis=0), cj, (block - node.signal().values)[:, row]
        )
        terms[i] += (
            scores @ np.linalg.solve(v, g) @ np.linalg.inv(r.T @ centre @ r / p) / (p * 2 * 5 * periods)
        )
    terms -= terms.mean(axis=1, keepdims=True)
    weights = np.maximum(1 - np.abs(np.subtract.outer(range(periods), range(periods))) / (bandwidth + 1), 0)
    np.testing.assert_allclose(fit.row_errors**2, np.einsum("ita,ts,isa->ia", terms, weights, terms))


@pytest.mark.long
@pytest.mark.parametrize(
    ("estimator", "options", "missing"),
    [
        (est.alpha_pca, {}, 0),
        (est.alpha_pca, {"alpha": -1}, 0.2),
        (est.distributed_pca, {"splits": (3, 3), "alpha": 1}, 0),
        (est.distributed_pca, {"splits": (3, 3), "local": "projected"}, 0),
    ],
)
def test_hac_intervals_cover(estimator, options, missing):
    # 12 panels give 2,880 intervals, so the coverage has a standard error near 0.005.
    rng, covered = np.random.default_rng(3), []
    for _ in range(12):
        factors = 1 + designs.autoregress(rng.normal(size=(300, 2, 2)), 0.6)
        truth = rng.uniform(-1, 1, (2, 60, 2))
        y = truth[0] @ factors @ truth[1].T + designs.autoregress(rng.normal(size=(300, 60, 60)), 0.25)
        fit = estimator(
            np.where(rng.random(y.shape) < missing, np.nan, y), (2, 2), standard_errors=True, **options
        )
        sides = (fit.row_loadings, fit.row_errors), (fit.col_loadings, fit.col_errors)
        for true, (loadings, errors) in zip(truth, sides, strict=True):
            covered.append(
                np.abs(loadings - true @ np.linalg.lstsq(true, loadings.values)[0]) < 1.96 * errors
            )
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize("ranks", [(2, 2), None])
def test_a_row_that_some_nodes_never_see_keeps_its_loadings(ranks):
    sim = simulate(trends=None, noise=0.3)
    truth, y = sim.blocks["factors"].row_loadings, sim.y.copy()
    row = np.linalg.norm(truth, axis=1).argmax()
    y[:, row, :6] = np.nan
    whole, fit = (est.distributed_pca(own, ranks, standard_errors=True) for own in (sim.y, y))
    assert fit.ranks == (2, 2)
    assert est.subspace_distance(fit.row_loadings, truth) < 1.5 * est.subspace_distance(
        whole.row_loadings, truth
    )
    assert (fit.signal() - sim.signal)[:, row].std() < 1.5 * (whole.signal() - sim.signal)[:, row].std()
    assert (fit.row_errors[row] > whole.row_errors[row]).all()
