"""The noise's filter without a band, against each series' dense covariance."""

import jax
import numpy as np
import pytest

from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import missing_pattern, spans
from bayesmf.statespace.gaps import fill_gaps_by_filter
from bayesmf.statespace.pattern import gap_cells
from tests.dense import noise_covariance

PERIODS, SERIES, LAGS = 15, 5, 4
RNG = np.random.default_rng(0)
PACF, SCALE = RNG.uniform(-0.9, 0.9, (LAGS, SERIES)), RNG.uniform(0.5, 2, SERIES)
WEIGHTS, ERRORS = RNG.uniform(0.3, 3, (PERIODS, SERIES)), RNG.normal(size=(PERIODS, SERIES))
# Gaps among the first cells and in a row, a late start, a span shorter than the lags, and no span at all.
OBSERVED = np.ones((PERIODS, SERIES), bool)
OBSERVED[[1, 3, 7, 8, 13], 0] = OBSERVED[:3, 1] = OBSERVED[9, 1] = OBSERVED[:12, 2] = OBSERVED[:, 3] = False
OBSERVED[13, 2] = False
PATTERN = missing_pattern(OBSERVED, LAGS)


def whitener(series):
    """K, with K'K the precision of the series' noise over its span."""
    span = PATTERN.span[:, series]
    root = np.linalg.cholesky(noise_covariance(PACF[:, series], SCALE[series], PERIODS)[np.ix_(span, span)])
    return np.sqrt(WEIGHTS[span, series])[:, None] * np.linalg.inv(root), span


def test_the_standardised_innovations():
    found = np.asarray(compiled(spans.standardised)(PACF, SCALE, PATTERN, WEIGHTS, ERRORS))
    assert not found[~PATTERN.span].any()
    for series in range(SERIES):
        dense, span = whitener(series)
        np.testing.assert_allclose(found[span, series], dense @ ERRORS[span, series], atol=1e-10)


def test_the_products_of_filtered_regressors():
    regressors = np.column_stack([np.ones(PERIODS), np.cos(np.arange(PERIODS))])

    def products(pacf, pattern, weights, *rest):
        return spans.filtered_products(pacf, spans.Spans.of(pattern, weights, LAGS), *rest)

    found = np.asarray(compiled(products)(PACF, PATTERN, WEIGHTS, regressors[:, None], OBSERVED, ERRORS))
    for series in range(SERIES):
        dense, span = whitener(series)
        white = dense @ np.column_stack([regressors * OBSERVED[:, [series]], ERRORS[:, series]])[span]
        np.testing.assert_allclose(found[series] / SCALE[series] ** 2, white.T @ white, atol=1e-9)


@pytest.mark.parametrize("series", [0, 1, 2])
def test_the_gaps_have_their_conditional_law(series):
    cells, values = gap_cells(PATTERN, LAGS), ERRORS * OBSERVED
    fill = compiled(jax.vmap(fill_gaps_by_filter, [None] * 6 + [0]))
    units = np.eye(cells[0].size + 1, cells[0].size, -1).reshape(-1, *cells.shape[1:])
    drawn = np.asarray(fill(PACF, SCALE, PATTERN, WEIGHTS, values, cells, units))[..., series]
    dense, span = whitener(series)
    precision, gaps = dense.T @ dense, ~OBSERVED[span, series]
    covariance, (mean, *others) = np.linalg.inv(precision[np.ix_(gaps, gaps)]), drawn[:, span][:, gaps]
    np.testing.assert_allclose(mean, -covariance @ precision[gaps] @ values[span, series], atol=1e-10)
    np.testing.assert_allclose((others - mean).T @ (others - mean), covariance, atol=1e-10)
