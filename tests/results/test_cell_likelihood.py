"""In the levels, each cell's density given the earlier periods, against dense algebra and quadrature."""

import numpy as np
import pytest
from scipy import stats

from bayesmf.inference.levels import one_step
from tests.results.test_log_likelihood import EXACT, Case, stacked


def by_cell(case):
    found = one_step.one_step_ahead(stacked(case.parameters()), case.problem(), False, by_cell=True)[0]
    return found[case.seen.reshape(found.shape)]


@pytest.mark.parametrize(
    "name", [name for name, own in EXACT.items() if own.get("shape", Case.shape)[0] < 20]
)
def test_each_cell_is_given_the_earlier_periods(name):
    case = Case(**EXACT[name])
    covariance, times = case.measure() @ case.dense(case.path) @ case.measure().T, np.nonzero(case.seen)[0]
    expected = []
    for cell, time in enumerate(times):
        given = times < time
        gain = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, cell])
        sd = np.sqrt(covariance[cell, cell] - gain @ covariance[given, cell])
        expected.append(stats.norm.logpdf(case.values[cell], gain @ case.values[given], sd))
    np.testing.assert_allclose(by_cell(case), expected, atol=1e-7)


def test_a_common_volatility_is_integrated_out():
    case = Case(lags=0, volatility=(0.8, 0.3))
    grid, expected = np.linspace(-5, 5, 1001), []
    prior, move = stats.norm.pdf(grid, 0, 0.5), stats.norm.pdf(grid[:, None], 0.8 * grid, 0.3)
    for values in case.values.reshape(len(case.seen), -1):
        densities = stats.norm.pdf(values, 0, np.exp(grid)[:, None] * case.scale.ravel())
        expected.append(np.log(prior @ densities / prior.sum()))
        prior = move @ (prior / prior.sum() * densities.prod(1))
    np.testing.assert_allclose(by_cell(case), np.ravel(expected), atol=0.02)
