import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.multivariate.factor_rotation import rotate_factors

from bayesmf import estimators as est
from bayesmf.data import simulate


def test_distances_follow_the_principal_angles():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(9, 2)), rng.normal(size=(9, 3))
    overlap = np.sum(np.cos(linalg.subspace_angles(a, b)) ** 2)
    assert est.subspace_distance(a, b) == pytest.approx(np.sqrt(1 - overlap / 3))
    assert est.subspace_distance(b, a, "frobenius") == pytest.approx(np.sqrt(5 - 2 * overlap))
    assert est.subspace_distance([1, 0], [1, 1e-12]) == pytest.approx(1e-12, rel=1e-3, abs=0)


def test_varimax_matches_statsmodels():
    loadings = np.random.default_rng(1).normal(size=(15, 3))
    rotated, rotation = est.varimax(loadings)
    np.testing.assert_allclose(loadings @ rotation, rotated)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(3), atol=1e-12)
    theirs = rotate_factors(loadings, "varimax")[0]
    np.testing.assert_allclose(np.sort(np.abs(rotated)), np.sort(np.abs(theirs)), atol=1e-3)


def test_varimax_leaves_the_worst_rotation():
    rotated = est.varimax([[1, 1], [1, 1], [1, -1], [1, -1]])[0]
    np.testing.assert_allclose(np.sort(rotated), np.tile([0, np.sqrt(2)], (4, 1)), atol=1e-12)


def test_diebold_mariano_at_one_step_is_the_paired_t_test():
    a, b = np.random.default_rng(2).chisquare(3, (2, 25))
    for alternative in ("two-sided", "less", "greater"):
        np.testing.assert_allclose(
            est.diebold_mariano(a, b, 1, alternative), stats.ttest_rel(a, b, alternative=alternative)
        )
    assert est.diebold_mariano(a, a) == (0, 1)
    assert est.diebold_mariano([*a, np.nan], [*b, 1]) == pytest.approx(est.diebold_mariano(a, b))


def test_diebold_mariano_keeps_its_size_with_overlapping_errors():
    shocks = np.random.default_rng(3).normal(size=(1000, 202))
    losses = shocks[:, 2:] + shocks[:, 1:-1] + shocks[:, :-2]
    size = np.mean([est.diebold_mariano(loss, 0 * loss, 3).p_value < 0.05 for loss in losses])
    assert abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 1000)


def test_out_of_sample_r2():
    y = simulate((100, 8, 6), trends=None).y
    fit, new = est.alpha_pca(y[:80], (2, 2)), y[80:]
    design = np.kron(fit.row_loadings.values, fit.col_loadings.values)
    for missing in (0, 0.2):
        new = new.where(np.random.default_rng(4).random(new.shape) >= missing)
        flat = new.values.reshape(20, -1)
        rss = sum(np.linalg.lstsq(design[~np.isnan(v)], v[~np.isnan(v)])[1][0] for v in flat)
        expected = 1 - rss / np.nansum((flat - np.nanmean(flat, axis=0)) ** 2)
        assert est.out_of_sample_r2(fit, new[:, ::-1]) == pytest.approx(expected)


@pytest.mark.parametrize("factors", [(2, 1), None])
def test_out_of_sample_r2_of_two_blocks_with_means_and_units(factors):
    y = simulate((100, 8, 6), factors=(2, 1), means=5, missing=0.1).y.values * np.arange(1, 7)
    fit = est.anti_projection(y[:80], (1, 1), factors, centre=True, scale=True)
    blocks = [block for block in (fit.trend, fit.stationary) if block]
    design = np.hstack([np.kron(block.row_loadings.values, block.col_loadings.values) for block in blocks])
    units, rss = np.outer(fit.trend.row_scale, fit.trend.col_scale).ravel(), 0
    for period in (y[80:] - fit.trend.mean.values).reshape(20, -1):
        seen = ~np.isnan(period)
        solution = np.linalg.lstsq((design / units[:, None])[seen], (period / units)[seen])[0]
        rss += np.nansum((period - design @ solution) ** 2)
    expected = 1 - rss / np.nansum((y[80:] - np.nanmean(y[80:], axis=0)) ** 2)
    assert est.out_of_sample_r2(fit, y[80:]) == pytest.approx(expected)


def test_clusters_of_loadings():
    rng, kinds = np.random.default_rng(5), np.array([0, 1, 0, 2, 1, 2, 0])
    row, col = np.array([[1, 0], [0, 1], [1, -1]])[kinds], np.array([[1], [-1], [1], [-1], [-1]])
    y = row @ rng.normal(size=(100, 2, 1)) @ col.T + 0.05 * rng.normal(size=(100, 7, 5))
    fit = est.alpha_pca(y * [1, 1, 1000, 1, 1], (2, 1), scale=True)
    rows, cols = fit.clusters((3, 2))
    assert (list(rows.group), list(cols.group)) == (list(kinds), [0, 1, 0, 1, 1])
    assert est.subspace_distance(rows[[0, 1]].mul(fit.row_scale.values, axis=0), fit.row_loadings) < 1e-10


def test_forecast_errors():
    actual = np.array([[[3.0, 0], [0, 4]], [[0, 0], [0, 2]]])
    assert est.forecast_error(0 * actual, actual) == pytest.approx((5 / 2 + 2 / 2) / 2)
    assert est.forecast_error(0 * actual, actual, "spectral") == pytest.approx((4 / 2 + 2 / 2) / 2)
    y = simulate((10, 3, 2)).y
    assert est.forecast_error(y[7:] + 2, y.where(y > 0)) == pytest.approx(2)
