"""`centre` and `scale`, and the warning for a fit that is worse than none."""

import re
from functools import partial

import numpy as np
import pytest

from bayesmf import estimators as est
from bayesmf.auto.rough_fit import candidate_loadings
from bayesmf.data import separable_scale, simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ESTIMATORS = {
    "alpha_pca": partial(est.alpha_pca, ranks=(2, 2)),
    "projected": partial(est.projected, ranks=(2, 2)),
    "autocovariance": partial(est.autocovariance, ranks=(2, 2)),
    "two_way_transformed": partial(est.two_way_transformed, ranks=(2, 2)),
    "distributed_pca": partial(est.distributed_pca, ranks=(2, 2), splits=(2, 2)),
    "anti_projection": partial(est.anti_projection, trends=(1, 1), factors=(1, 1)),
}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
RNG = np.random.default_rng(0)
Y = simulate((60, 8, 6), factors=(1, 1), trends=(1, 1)).y.values
HOLES = RNG.random(Y.shape) < 0.1
MEANS = 50 * RNG.normal(size=(8, 6))
UNITS = np.outer(10 ** RNG.uniform(-2, 2, 8), [1e9, 1e-3, 1, 1, 5, 1])


def r2(fit, y):
    return 1 - np.nansum((y - fit.signal().values) ** 2) / np.nansum((y - np.nanmean(y, axis=0)) ** 2)


@each_estimator
def test_the_options_do_what_one_would_by_hand(estimator):
    y = (Y + MEANS) * UNITS
    mean, units = y.mean(axis=0), np.outer(*separable_scale(y))
    fit, plain = estimator(y, centre=True, scale=True), estimator((y - mean) / units)
    np.testing.assert_allclose(fit.signal(), mean + units * plain.signal().values, rtol=1e-8)
    np.testing.assert_allclose(fit.forecast(2), mean + units * plain.forecast(2).values, rtol=1e-6)


@each_estimator
def test_means_and_units_do_not_matter_with_gaps(estimator):
    y = np.where(HOLES, np.nan, Y)
    plain, other = (estimator(x, centre=True, scale=True).signal() for x in (y, (y + MEANS) * UNITS))
    np.testing.assert_allclose(other / UNITS - MEANS, plain, atol=1e-6)


def test_a_late_start_does_not_shift_a_series_from_the_rest():
    trend = np.arange(60.0)[:, None, None] * np.outer(np.arange(1, 9), np.arange(1, 7))
    y = trend + MEANS
    y[:40, 0, 0] = np.nan  # the mean of what is left is 20 too high
    assert np.abs(est.projected(y, (1, 1), centre=True).signal() - trend - MEANS).max() < 0.1


@pytest.mark.parametrize("name", ["alpha_pca", "distributed_pca"])
def test_loadings_and_errors_are_in_the_units_of_the_data(name):
    fit = ESTIMATORS[name](Y * UNITS, scale=True, standard_errors=True)
    plain = ESTIMATORS[name](Y * UNITS / np.outer(fit.row_scale, fit.col_scale), standard_errors=True)
    np.testing.assert_allclose(fit.col_loadings / fit.col_scale, plain.col_loadings)
    np.testing.assert_allclose(fit.row_errors / fit.row_scale, plain.row_errors)


def test_mar_and_ranks_about_the_means():
    y = simulate((80, 8, 6), factors=(2, 2), trends=None, noise=0.1).y.values
    expected = est.mar(y - y.mean(axis=0)).forecast(2) + y.mean(axis=0) + MEANS
    np.testing.assert_allclose(est.mar(y + MEANS, centre=True).forecast(2), expected)
    select = partial(est.select_ranks, (y + MEANS) * UNITS, "eigenvalue_ratio")
    assert select(centre=True, scale=True).factors == (2, 2) != select().factors


@each_estimator
@pytest.mark.parametrize("gaps", [False, HOLES], ids=["complete", "gaps"])
def test_ruinous_means_draw_a_warning_whose_remedy_works(estimator, gaps):
    y = np.where(gaps, np.nan, Y + MEANS)
    with pytest.warns(RuntimeWarning, match="worse than each series' mean.*Pass centre=True") as caught:
        fit = estimator(y)
    assert float(re.search(r"R² is (\S+)\.", str(caught[0].message))[1]) == pytest.approx(
        r2(fit, y), rel=0.01
    )
    assert caught[0].filename == __file__
    assert r2(estimator(y, centre=True), y) > 0.5


def test_means_that_only_spoil_a_fit_draw_one_too():
    y = simulate((60, 8, 6), factors=(2, 2), trends=None, noise=0.01).y.values
    y = y - y.mean(axis=0)
    y = y + MEANS * y.std() / MEANS.std() * 0.9
    with pytest.warns(RuntimeWarning, match="fits y poorly.*Pass centre=True"):
        assert 0 < r2(est.autocovariance(y, (2, 2)), y) < 0.5


def test_a_start_for_the_posterior_does_not_warn():
    assert len(list(candidate_loadings(Y + MEANS, {"trends": (1, 1), "factors": (1, 1)}, {}))) == 4
    with pytest.warns(RuntimeWarning):
        est.projected(Y + MEANS, (1, 1))
