"""The recent slopes, and the covariates of each series' volatility."""

import numpy as np
import pytest

from bayesmf.terms.recent_slope import recent_slopes, running_slopes
from bayesmf.terms.series_volatility import log_sizes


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


def test_a_volatility_looks_only_at_its_own_series_past():
    values = np.random.default_rng(0).normal(size=(60, 2))
    stormy = values.copy()
    stormy[40:, 0] *= 10
    calm, changed = log_sizes(values, 1), log_sizes(stormy, 1)
    np.testing.assert_array_equal(changed[:41], calm[:41])
    np.testing.assert_array_equal(changed[:, 1], calm[:, 1])
    assert (changed - calm)[50:, 0].sum(1).mean() == pytest.approx(np.log(10), abs=0.2)
