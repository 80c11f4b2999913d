"""Forecasts, imputations and updates against dense algebra, at an EM fit's parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesmf as bmf
from bayesmf.inference.levels import refilter
from bayesmf.models.components.student import SMALLEST_DF, StudentTails
from bayesmf.models.parameters import Parameters, State
from bayesmf.models.problem import Problem
from bayesmf.results.level_cells import EachAlone
from bayesmf.statespace.pattern import missing_pattern
from tests.dense import noise_covariance
from tests.problems import MODEL, SHAPE, dense_posterior, prior_of, quick

pytestmark = pytest.mark.usefixtures("few_starts")

EMPTY = np.full((3, *SHAPE[1:]), np.nan)


def assert_matches(prediction, mean, sd, count=4000):
    """Within 5 standard errors of independent draws, over a few hundred cells."""
    random = sd > 1e-5
    np.testing.assert_allclose(prediction.mean().to_numpy()[~random], mean[~random], atol=1e-8)
    assert np.abs((prediction.mean().to_numpy() - mean)[random] / sd[random]).max() < 5 / np.sqrt(count)
    assert np.abs(prediction.std().to_numpy()[random] / sd[random] - 1).max() < 5 / np.sqrt(2 * count)


def test_imputation_and_forecast(point_fit, sim):
    mean, sd, _ = dense_posterior(point_fit, np.concatenate([sim.y, EMPTY]))
    assert_matches(point_fit.impute(), mean[:-3], sd[:-3])
    assert_matches(point_fit.forecast(3), mean[-3:], sd[-3:])


@pytest.mark.parametrize("affordable", [np.inf, 0], ids=["in one piece", "by Gibbs updates"])
def test_conditional_forecast(affordable, point_fit, sim, monkeypatch):
    monkeypatch.setattr(refilter, "AFFORDABLE", affordable)
    given = EMPTY.copy()
    given[0, 0], given[2, 1, 1] = sim.complete[-1, 0] + 2, sim.complete[-1, 1, 1] - 1
    mean, sd, _ = dense_posterior(point_fit, np.concatenate([sim.y, given]))
    assert_matches(point_fit.forecast(3, given=given, progress=False), mean[-3:], sd[-3:])


@pytest.mark.long
def test_a_distant_condition_reaches_back_to_the_first_forecast(point_fit, sim, monkeypatch):
    monkeypatch.setattr(refilter, "AFFORDABLE", 0)
    given = np.full((20, *SHAPE[1:]), np.nan)
    given[-1] = 3 * sim.complete[-1]
    mean, sd, _ = dense_posterior(point_fit, np.concatenate([sim.y, given]))
    assert_matches(point_fit.forecast(20, given=given, progress=False), mean[-20:], sd[-20:])


def test_editing_idata_leaves_the_fit_alone(sim):
    fit = quick(sim.y)
    before = fit.signal().mean()
    fit.idata.posterior["trends"] *= -1
    xr.testing.assert_identical(fit.signal().mean(), before)


def test_update_with_a_revision_and_a_ragged_period(point_fit, sim):
    y = np.concatenate([sim.y, EMPTY])
    y[-5, 2, 2], y[-3, :2] = 4.0, sim.complete[-1, :2] + 1
    new = xr.DataArray(y, {"time": np.arange(63), "row": np.arange(6), "col": np.arange(5)})[-5:-2, ::-1]
    updated = point_fit.update(new, progress=False)
    mean, sd, _ = dense_posterior(point_fit, y)
    assert_matches(updated.impute(), mean[:-2], sd[:-2])
    assert_matches(updated.forecast(2), mean[-2:], sd[-2:])
    assert len(point_fit.y) == 60


@pytest.mark.parametrize(("noise", "whole"), [(0.3, False), (12.0, True)], ids=["clear data", "noisy data"])
def test_an_update_redraws_as_much_of_the_path_as_the_news_bears_on(noise, whole):
    y = bmf.simulate((61, 6, 5), factors=None, noise=noise, seed=2).y
    fit = bmf.MatrixFactorModel(factors=None, trends=(1, 1), noise_lags=0, drift=False).fit(
        y[:60], "em", draws=4000
    )
    updated = fit.update(y[60:], progress=False)
    before, after = (own.idata.posterior["trends"].to_numpy()[0, :, :30] for own in (fit, updated))
    assert np.array_equal(before, after) != whole
    mean, sd, _ = dense_posterior(fit, np.concatenate([y, EMPTY]))
    assert_matches(updated.forecast(3), mean[-3:], sd[-3:])


def test_one_new_cell_moves_the_nowcast_and_timestamps_meet_periods(sim):
    y = sim.y.assign_coords(time=pd.period_range("2000Q1", periods=60, freq="Q")).copy()
    y[-1] = np.nan
    fit = MODEL.fit(y, "em")
    row, col = np.unravel_index(np.abs(sim.blocks["trends"].signal[-1]).argmax(), SHAPE[1:])
    cell = pd.DataFrame({"time": [pd.Timestamp("2014-10-01")], "row": row, "col": col, "value": 30.0})
    updated = fit.update(cell, progress=False)
    assert updated.y.shape == SHAPE
    moved = abs(updated.impute().mean() - fit.impute().mean())[-1] / fit.impute().std()[-1]
    assert np.sort(moved.to_numpy().ravel())[-2] > 1


def test_refitting_matches_a_fresh_fit(fit, sim):
    revised = quick(sim.y.where(sim.y["time"] < 57)).update(sim.y[57:], refit=True, progress=False)
    np.testing.assert_array_equal(revised.y, sim.y)
    assert (abs(revised.forecast(1).mean() - fit.forecast(1).mean()) / fit.forecast(1).std()).max() < 0.35


def filled(values, pacf, df, count, start=0):
    """(period, draw) of one series' noise, with its missing cells from ``start`` on drawn."""
    seen, table = ~np.isnan(values)[:, None], np.ones((count, 1, 1))
    scales = (StudentTails(np.full(count, np.log(df - SMALLEST_DF)), None),) if df else ()
    atanh = np.arctanh(pacf)[:, None, None] * table[:, None]
    parameters = Parameters({}, 0 * table[:, None], np.log(2.0) * table, atanh, {}, scales)
    y, ones = np.nan_to_num(values)[:, None], np.ones(seen.shape)
    problem = Problem(y, missing_pattern(seen, len(pacf)), ones, prior_of((1, 1), len(pacf)), {})
    alone = EachAlone(State(parameters, np.zeros((count, len(y), 0))), problem, start, (0,))
    noise = np.tile(values[:, None], count)
    noise[np.isnan(values) & (np.arange(len(y)) >= start)] = alone.missing_cells(0).T
    return noise


@pytest.mark.parametrize("start", [0, 16])
@pytest.mark.parametrize("seen", [[3, 4, 7, 9, 10, 11, 12, 15], [8], []])
def test_noise_draws_with_three_lags(seen, start):
    values, pacf, count = np.full(19, np.nan), [0.9, -0.5, 0.3], 40_000
    values[seen] = np.random.default_rng(1).normal(0, 4, len(seen))
    prior, missing = noise_covariance(np.array(pacf), 2.0, 19), np.isnan(values) & (np.arange(19) >= start)
    gain = prior[np.ix_(missing, seen)] @ np.linalg.inv(prior[np.ix_(seen, seen)])
    root = np.linalg.cholesky(prior[np.ix_(missing, missing)] - gain @ prior[np.ix_(seen, missing)])
    white = np.linalg.solve(
        root, filled(values, pacf, None, count, start)[missing] - (gain @ values[seen])[:, None]
    )
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 5 * np.sqrt(2 / count)


def test_a_gap_in_student_noise():
    grid = np.linspace(-60, 60, 24_001)
    density = stats.t.pdf((grid - 0.8 * 1.0) / 2, 4.5) * stats.t.pdf((6.0 - 0.8 * grid) / 2, 4.5)
    draws = filled(np.array([1.0, np.nan, 6.0]), [0.8], 4.5, 5000)[1]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, density.cumsum() / density.sum())).pvalue > 1e-3
