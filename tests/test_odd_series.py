"""Crashes, flat stretches, series that are hardly seen, and modes that tie."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import bayesmf as bmf
from tests.problems import correlated_panel, quick

OWN = bmf.MatrixFactorModel(
    factors=None, trends=None, noise_lags=2, drift=False, volatility="series", noise_correlation=None
)
SHAPE = (90, 5, 3)


@pytest.fixture
def y():
    return 50 + np.random.default_rng(0).normal(size=SHAPE)


@pytest.mark.parametrize(
    "options",
    [{"volatility": "common", "errors": "student", "trends": (1, 1), "noise_lags": 1}, {}],
    ids=["common volatility and student errors", "series volatility"],
)
def test_a_crash_under_logs_leaves_means_of_the_order_of_the_quantiles(options):
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.01, (90, 1, 1)).cumsum(0) + rng.normal(0, 0.01, SHAPE)
    logs[-2:] -= np.multiply.outer([0.3, 1.0], rng.uniform(0.6, 1.4, SHAPE[1:]))
    forecast = quick(np.exp(logs), replace(OWN, transform="log", **options)).forecast(12)
    high = forecast.quantile([0.95])[0]
    assert (forecast.mean() < 2 * high).all()
    assert (forecast.std() < 10 * high).all()


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_a_storm_in_one_row_widens_no_other(y):
    calm = quick(y, OWN, draws=3000).forecast(1).std()[0]
    y[-8:, 0] += np.random.default_rng(1).normal(0, 10, (8, 3))
    ratio = quick(y, OWN, draws=3000).forecast(1).std()[0] / calm
    assert ratio[0].min() > 2
    assert ratio[1:].median() < 1.1


def test_a_new_series_with_three_equal_values_gets_a_band(y):
    y[:, 2, 2] = [np.nan] * 87 + [50.0] * 3
    assert 0.5 < quick(y, OWN).forecast(1).std()[0, 2, 2] < 3


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_row_with_one_point_borrows_the_others_band(y, unit):
    y[:, 4] = np.nan
    y[-1, 4, 0] = 50 * unit
    forecast = quick(y, OWN).forecast(1)
    assert 0.5 * unit < forecast.std()[0, 4, 0] < 4 * unit
    assert forecast.mean()[0, 4, 0] == pytest.approx(50 * unit, rel=0.02)


def test_a_series_that_has_sat_at_zero_is_not_pulled_back_to_its_mean(y):
    y[30:, 1, 1] = 0.0
    # Its mean over the sample is 17.
    assert np.abs(quick(y, OWN).forecast(4).quantile(0.5)[:, 1, 1]).max() < 3


def test_series_that_repeat_and_sometimes_jump_stay_in_their_range():
    rng = np.random.default_rng(0)
    counts = rng.integers(40, 100, SHAPE[1:]) + (
        rng.integers(-10, 11, SHAPE) * (rng.random(SHAPE) < 0.05)
    ).cumsum(0)
    fit = quick(counts, OWN)
    forecast = fit.forecast(7)
    assert np.abs(forecast.quantile([0.5])[0] - counts[-1]).max() < 3
    assert np.abs(forecast.draws() - counts[-1]).max() < 100
    assert fit.diagnostics["max_rhat"].max() < 1.1


@pytest.mark.parametrize(("second", "tied"), [(1.0, True), (0.3, False)])
def test_a_mode_as_good_is_reported(second, tied):
    factor = correlated_panel(50, np.eye(1), np.eye(1), 0.8)
    noise = np.random.default_rng(1).normal(0, 0.6, (50, 4, 3))
    y = np.concatenate([factor + noise, (second * factor + noise)[::-1]], 1)
    model = bmf.MatrixFactorModel(
        factors=(1, 1), trends=None, noise_lags=0, volatility=None, noise_correlation=None
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(y, draws=100, warmup=100, chains=2, progress=False)
    assert any("another mode as good" in str(own.message) for own in caught) == tied
    assert any("another mode as good" in note for note in fit.summary().notes) == tied
