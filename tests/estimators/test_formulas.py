"""The fast code against the papers' formulas, written out literally."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy.linalg import null_space

from bayesmf import estimators as est
from bayesmf.data import simulate
from benchmarks.papers import designs


def top(matrix, count):
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]


def moment(x, count):
    return top(sum(m @ m.T for m in x), count)


def same_space(loadings, basis):
    return est.subspace_distance(loadings, basis) < 1e-8


def autocovariance_matrix(y):
    y = y - y.mean(axis=0)
    pairs = product((1, 2), range(y.shape[2]), range(y.shape[2]))
    return sum(s @ s.T for s in (y[k:, :, i].T @ y[:-k, :, j] / len(y) for k, i, j in pairs))


@pytest.mark.parametrize("periods", [25, 80])  # fewer and more periods than series
@pytest.mark.parametrize("shocks", [(1, 2), "all"])
def test_two_way_transformed(periods, shocks):
    y = designs.transformed(np.random.default_rng(0), (periods, 6, 7), (0.2, 0.5))[0] + 1
    bases, readers = [top(autocovariance_matrix(x), r) for x, r in ((y, 2), (y.mT, 3))], []
    for side, x in enumerate((y, y.mT)):
        own, other, centred = bases[side], bases[1 - side], x - x.mean(axis=0)
        stacked = centred.mT.reshape(periods, -1)
        corner = np.kron(null_space(other.T), null_space(own.T))
        omegas = [centred[:, :, i].T @ stacked @ corner for i in range(x.shape[2])]
        vectors = top(sum(omega @ omega.T for omega in omegas), len(own))
        if shocks == "all":
            b2 = vectors[:, -own.shape[1] :]
        else:
            star = vectors[:, shocks[side] :]
            b2 = star @ top(star.T @ own @ own.T @ star, own.shape[1])
        readers.append(own @ np.linalg.solve(b2.T @ own, b2.T))
    fit = est.two_way_transformed(y, (2, 3), shocks=shocks)
    np.testing.assert_allclose(fit.signal(), readers[0] @ y @ readers[1].T, atol=1e-7)
    assert same_space(est.autocovariance(y, (2, 3)).col_loadings, bases[1])


def test_avoiding_shocks_lowers_the_error():
    rng, gains = np.random.default_rng(1), []
    for _ in range(8):
        y, truth = designs.transformed(rng, (1000, 10, 15), (0.5, 0.5))
        fits = est.two_way_transformed(y, (2, 3)), est.autocovariance(y, (2, 3))
        gains.append(np.divide(*(est.forecast_error(fit.signal(), truth.signal()) for fit in fits)))
    assert np.mean(gains) + 3 * np.std(gains, ddof=1) / np.sqrt(8) < 1


def test_anti_projection():
    y = designs.common_trends(np.random.default_rng(2), (200, 9, 8), (2, 1), (1, 2))[0]

    def stationary(r1, c1):
        rp, cp = np.eye(9) - r1 @ r1.T, np.eye(8) - c1 @ c1.T
        r0, c0 = moment(y @ cp, 2), moment(y.mT @ rp, 1)
        design = np.kron(rp @ r0, cp @ c0)
        f = np.linalg.lstsq(design, (rp @ y @ cp).reshape(200, -1).T)[0].T.reshape(200, 2, 1)
        return r0 @ f @ c0.T

    r1, c1 = moment(y, 1), moment(y.mT, 2)
    filtered = y - stationary(r1, c1)
    r2, c2 = moment(filtered @ c1, 1), moment(filtered.mT @ r1, 2)
    fit = est.anti_projection(y, trends=(1, 2), factors=(2, 1))
    for ours, literal in [
        (fit.flattened, r1 @ r1.T @ y @ c1 @ c1.T),
        (fit.first_stationary, stationary(r1, c1)),
        (fit.trend, r2 @ r2.T @ filtered @ c2 @ c2.T),
        (fit.stationary, stationary(r2, c2)),
        (fit, r2 @ r2.T @ filtered @ c2 @ c2.T + stationary(r2, c2)),
    ]:
        np.testing.assert_allclose(ours.signal(), literal, atol=1e-9)


def test_anti_projection_where_blocks_share_their_column_loadings():
    rng = np.random.default_rng(3)
    rows, col = rng.uniform(-1, 1, (12, 2)), rng.uniform(-1, 1, 6)
    paths = np.column_stack([rng.normal(size=150).cumsum(), rng.normal(size=150)])
    signal = (paths @ rows.T)[:, :, None] * col
    fit = est.anti_projection(signal + rng.normal(0, 0.01, signal.shape), (1, 1), (1, 1))
    assert np.std(fit.signal().values - signal) < 0.01
    assert np.abs(fit.stationary.signal()).max() < np.abs(signal).max()


def test_max_and_sum_statistics():
    y = simulate((60, 8, 6), trends=None, means=2).y.values
    x = y - y.mean(axis=0)
    lagged = [sum(a @ b.T for a, b in zip(x[:-h], x[h:], strict=True)) / 60 for h in (1, 2)]
    q = top(sum(s.T @ s for s in lagged), 8)
    gammas = [np.array([q[:, i:].T @ s @ q[:, i:] for s in lagged]) for i in range(6)]
    expected = {
        "max_ratio": [np.sqrt(60) * np.abs(g).max() for g in gammas[:5]],
        "sum_ratio": -np.diff([np.sum(g**2) for g in gammas]),
    }
    for method, statistics in expected.items():
        table = est.select_ranks(y, method, two_step=False).evidence["rows"]
        np.testing.assert_allclose(table.statistic, statistics)


@pytest.mark.parametrize("estimator", [est.autocovariance, est.two_way_transformed, est.distributed_pca])
def test_memory_is_of_the_order_of_the_panel(estimator):
    y = np.random.default_rng(0).normal(size=(20, 60, 60))  # (p1·p2)² is 180 panels
    tracemalloc.start()
    estimator(y, (2, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * y.nbytes
