"""The recent slopes, and the covariates of each series' volatility."""

import jax
import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.models.components.drift import recent_slopes, running_slopes
from bayesmf.models.components.series_volatility import SeriesVolatility, log_sizes, naive_errors
from bayesmf.models.randomness import Randomness


def test_a_running_slope_is_that_of_discounted_least_squares():
    values = np.random.default_rng(0).normal(size=(40, 1)).cumsum(0)
    values[[5, 30, 31]] = np.nan
    times = np.flatnonzero(~np.isnan(values[:36, 0]))
    expected = np.polyfit(times, values[times, 0], 1, w=np.sqrt(0.5 ** ((35 - times) / 6)))[0]
    assert running_slopes(values, 6.0)[35, 0] == pytest.approx(expected)


def test_slopes_carry_on_only_in_the_columns_where_they_have_lasted():
    shocks, time = np.random.default_rng(0).normal(size=(120, 30, 3)), np.arange(120)[:, None]
    season = 5 * np.sin(2 * np.pi * time / 4)
    bent = np.where(time < 60, -1.0, 2.0) + shocks[..., 0]
    slopes = recent_slopes(
        np.stack([bent.cumsum(0) + season, shocks[..., 1], shocks[..., 2].cumsum(0)], 2), 4
    )
    assert 1.5 < slopes[:, 0].mean() < 2.1
    assert not slopes[:, 1].any()
    assert np.abs(slopes[:, 2]).max() < 0.1


def test_sparse_short_and_unseen_series_get_slopes_too():
    values = (1.5 + 0.3 * np.random.default_rng(0).normal(size=(90, 5, 3))).cumsum(0)
    values[np.arange(90) % 3 > 0, :, 2] = values[:-5, 0, 0] = values[:, 1, 1] = np.nan
    np.testing.assert_allclose(recent_slopes(values, None), 1.5, atol=0.2)


def test_a_strong_season_does_not_change_the_volatility():
    rng, model = np.random.default_rng(0), bmf.MatrixFactorModel(season=4)
    noise = rng.normal(size=(80, 3)) * np.linspace(0.5, 2, 80)[:, None]
    seasonal = (noise + 30 * np.tile(rng.normal(size=(4, 3)), (20, 1))) / 30
    plain, strong = (SeriesVolatility.covariates(model, own, 80) for own in (noise, seasonal))
    np.testing.assert_allclose(strong, plain, atol=1e-4)


def test_a_volatility_looks_only_at_its_own_series_past():
    values = np.random.default_rng(0).normal(size=(60, 2))
    stormy = values.copy()
    stormy[40:, 0] *= 10
    calm, changed = (log_sizes(naive_errors(own, 1)) for own in (values, stormy))
    np.testing.assert_array_equal(changed[:41], calm[:41])
    np.testing.assert_array_equal(changed[:, 1], calm[:, 1])
    assert (changed - calm)[50:, 0].sum(1).mean() == pytest.approx(np.log(10), abs=0.2)


def test_a_sensitivity_that_lands_near_zero_does_not_stick():
    """The posterior is about 0.1 ± 0.05, so a chain does get there. A proposal in logs hardly ever leaves."""
    rng = np.random.default_rng(0)
    x = rng.normal(scale=0.3, size=(100, 20, 2))
    noise = rng.normal(size=(100, 20)) * np.exp(x @ [0.1, 0.1])
    model = bmf.MatrixFactorModel(factors=None, trends=None, noise_lags=0, drift=False, volatility="series")

    def moves(normals):
        return (
            stuck.draw(state, problem, innovations, Randomness(normals))[0].sensitivity[0]
            != stuck.sensitivity[0]
        )

    with jax.enable_x64(True):
        state, problem = model.numpyro_model(noise.reshape(100, 5, 4))._start
        problem = problem._replace(covariates={SeriesVolatility.name: x})
        stuck = SeriesVolatility(np.array([0.001, 0.1]), None).resumed(problem)
        state = state._replace(parameters=state.parameters._replace(scales=(stuck,)))
        innovations = noise * np.sqrt(stuck.weights)
        assert jax.jit(jax.vmap(moves))(rng.normal(size=(2000, 20))).mean() > 0.2
