import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR

from bayesmf.estimators import white_noise_test
from bayesmf.estimators.white_noise import _multipliers, run_test

METHODS = ["rank", "max_correlation", "ljung_box"]


def noise(rng, periods=300, size=4):
    return rng.normal(size=(periods, size)) @ (np.eye(size) + 0.5)


@pytest.mark.parametrize(
    ("method", "lowest"), [("rank", 0.02), ("max_correlation", 0.02), ("ljung_box", 0.05)]
)
def test_size(method, lowest):
    # The two maximum tests are known to be conservative. A correct test fails this once in 500 seeds.
    rng, runs = np.random.default_rng(0), 600
    rejections = sum(run_test(noise(rng), method, 3, 0.05, 99, seed).reject for seed in range(runs))
    assert stats.binom.ppf(0.001, runs, lowest) <= rejections <= stats.binom.ppf(0.999, runs, 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_power_against_one_lagged_link(method):
    rng = np.random.default_rng(1)
    for _ in range(20):
        x = rng.normal(size=(300, 4)) * [1, 2, 4, 8]
        x[2:, 0] += 0.08 * x[:-2, 3]  # a correlation of 0.54, or nine standard errors
        result = white_noise_test(x, method, lags=3, draws=199)
        assert result.reject
        assert result.p_value <= 0.05
        assert result.by_lag.argmax() == 1


def test_ljung_box_matches_statsmodels():
    x = noise(np.random.default_rng(2))
    theirs = VAR(x).fit(0).test_whiteness(nlags=5, adjusted=True)
    ours = white_noise_test(x, "ljung_box", lags=5)
    np.testing.assert_allclose(
        [ours.statistic, ours.critical_value, ours.p_value],
        [theirs.test_statistic, theirs.crit_value, theirs.pvalue],
    )
    single = acorr_ljungbox(x[:, 0], [5]).lb_stat.item() * 300 / 302
    assert white_noise_test(x[:, 0], "ljung_box", lags=5).statistic == pytest.approx(single)


def test_multipliers_have_the_quadratic_spectral_correlation():
    draws = _multipliers(30, 3.0, 20_000, np.random.default_rng(3))
    x = np.arange(1, 8) / 3
    z = 6 * np.pi * x / 5
    kernel = np.append(1, 25 / (12 * np.pi**2 * x**2) * (np.sin(z) / z - np.cos(z)))
    np.testing.assert_allclose(draws[:, 0] @ draws[:, :8] / 20_000, kernel, atol=4 * np.sqrt(2 / 20_000))


@pytest.mark.parametrize("method", METHODS)
def test_gaps_means_and_constants_are_not_dynamics(method):
    rng = np.random.default_rng(4)
    x = noise(rng) + 100
    x[:, 0] = 5
    x[100:130] = x[:80, 1] = x[rng.random(x.shape) < 0.1] = np.nan
    assert white_noise_test(x, method, lags=3).p_value > 0.002
