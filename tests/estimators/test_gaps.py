"""Gaps, labels and awkward panels, for every estimator."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesmf import estimators as est
from bayesmf.data import simulate
from bayesmf.estimators.gaps import fill_gaps

ESTIMATORS = {
    "alpha_pca": est.alpha_pca,
    "projected": lambda y, ranks: est.projected(y, ranks, iterate=True),
    "autocovariance": est.autocovariance,
    "two_way_transformed": est.two_way_transformed,
    "distributed_pca": lambda y, ranks: est.distributed_pca(y, ranks, (2, min(2, y.shape[2]))),
    "anti_projection": lambda y, ranks: est.anti_projection(y, (1, 1), ranks),
}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def with_holes(y):
    y = np.array(y)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    y[60:90] = y[:100, :3] = y[-3:, 4:] = y[:, 5, 5] = np.nan
    y[np.arange(len(y)) % 3 > 0, 7, 1] = np.nan
    return y


@each_estimator
def test_gaps_cost_little(estimator):
    sim = simulate((200, 14, 12), trends=None, noise=0.3)
    level = sim.blocks["factors"].row_loadings @ np.full((2, 2), 2) @ sim.blocks["factors"].col_loadings.T
    complete, truth = sim.y.values + level, sim.signal.values + level
    informed = np.r_[:60, 90:197]
    errors = [
        np.sqrt(np.mean((estimator(y, (2, 2)).signal().values - truth)[informed] ** 2))
        for y in (complete, with_holes(complete), np.nan_to_num(with_holes(complete)))
    ]
    # A fifth of those periods' cells is missing, so an efficient estimator would lose about a tenth.
    assert errors[1] < 1.5 * errors[0] < errors[2]


def test_fill_recovers_a_noiseless_panel_with_means_and_trends():
    sim = simulate((200, 14, 12), noise=1e-6, means=50)
    y = with_holes(sim.y)
    filled = fill_gaps(y, (3, 3))
    np.testing.assert_array_equal(filled[~np.isnan(y)], y[~np.isnan(y)])
    errors = np.abs(filled - sim.signal.values)[np.r_[:60, 90:200]]
    errors[:, 5, 5] = 0  # nothing tells the mean of the series never observed
    assert errors.max() < 1e-3


def test_fill_bridges_empty_periods_and_keeps_constants():
    rng = np.random.default_rng(1)
    truth = np.linspace(0, 50, 120)[:, None, None] * np.outer(rng.uniform(1, 2, 6), rng.uniform(1, 2, 5))
    y = truth + rng.normal(0, 0.1, truth.shape)
    y[:, 0, 0] = truth[:, 0, 0] = 7
    y[20:50] = y[:, 3, 3] = np.nan
    filled = fill_gaps(y, (1, 1))
    assert (filled[:, 0, 0] == 7).all()
    assert np.abs(filled - truth).max() < 0.05 * truth.max()


@each_estimator
@pytest.mark.parametrize("case", ["one column", "square", "copies", "constant", "growth", "integers", "huge"])
def test_awkward_panels_give_finite_fits(estimator, case):
    y = simulate((40, 8, 6), missing=0.1).y.values
    y = {
        "one column": y[:, :, :1],
        "square": y[:8],
        "copies": np.concatenate([y, y[:, :, :1]], axis=2),
        "constant": 0 * y + 3,
        "growth": y + 100 * 1.03 ** np.arange(40)[:, None, None],
        "integers": np.nan_to_num(10 * y).astype(int),
        "huge": y * [1e9, 1e-3, 1, 1, 1, 1],
    }[case]
    fit = estimator(y, (2, 1))
    assert np.isfinite(fit.signal()).all()
    assert np.isfinite(fit.forecast(2)).all()


@each_estimator
def test_labels_carry_through_and_the_input_is_untouched(estimator):
    coords = {
        "month": pd.date_range("2001-01", periods=36, freq="MS"),
        "city": list("abcde"),
        "item": list("wxyz"),
    }
    y = xr.DataArray(simulate((36, 5, 4), missing=0.1).y.values, coords)
    before, fit = y.copy(), estimator(y, (1, 1))
    xr.testing.assert_identical(y, before)
    xr.testing.assert_equal(fit.signal().coords.to_dataset(), y.coords.to_dataset())
    forecast = fit.forecast(2)
    assert forecast.dims == y.dims
    assert list(forecast.indexes["month"]) == list(pd.to_datetime(["2004-01", "2004-02"]))


def test_order_and_unit_do_not_matter():
    y = with_holes(simulate((200, 14, 12)).y)
    order = np.random.default_rng(0).permutation(14)
    plain, other = (est.anti_projection(x, (1, 1), (2, 2)).signal().values for x in (y, 1e7 * y[:, order]))
    np.testing.assert_allclose(other / 1e7, plain[:, order], atol=1e-6)


def test_forecasts_follow_the_dynamics():
    periods = 10_000
    sim = simulate((periods, 10, 8), noise=1e-3, seed=1)
    trend, block = sim.blocks["trends"], sim.blocks["factors"]
    row, col, last = block.row_loadings, block.col_loadings, block.path[-1]
    expected = trend.signal[-1] + row @ block.row_transition[0] @ last @ block.col_transition[0] @ col.T
    fit = est.anti_projection(sim.y, (1, 1), (2, 2))
    # The mean and each coefficient have a standard error below 1 / √T.
    error = np.linalg.norm(row) * np.linalg.norm(col) * np.sqrt((1 + np.sum(last**2)) / periods)
    assert np.linalg.norm(fit.forecast(1)[0] - expected) < 2 * error < np.linalg.norm(sim.y[-1] - expected)
    np.testing.assert_allclose(fit.trend.forecast(5)[-1], fit.trend.signal()[-1])
