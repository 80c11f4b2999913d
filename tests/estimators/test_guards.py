"""Steps that divide by a small number must not turn noise into factors."""

import numpy as np
import pytest

from bayesmf import estimators as est
from benchmarks.papers import designs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def market(seed):
    """White factors: one moves every series, and lesser ones share its row or its column loadings, as in returns."""
    rng = np.random.default_rng(seed)
    row, col = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in (8, 7))
    factors = rng.normal(size=(150, 3, 3)) * [[20, 5, 5], [5, 2, 2], [5, 2, 2]]
    factors[:, 1, 1] += 0.3 * (factors[:, 0, 1] + factors[:, 1, 0])
    y = row @ factors @ col.T + rng.normal(size=(150, 8, 7))
    return y - y.mean(axis=0)


def squares(fit, y):
    return np.sum((fit.signal().values - y) ** 2)


def test_a_second_block_never_spoils_the_fit_of_the_first():
    for seed in range(10):
        y = market(seed)
        assert squares(est.anti_projection(y, (1, 1), (1, 1)), y) < squares(est.projected(y, (1, 1)), y)


def test_blocks_that_nearly_share_their_loadings_get_least_squares():
    y = market(0)
    fit = est.anti_projection(y, (1, 1), (1, 1))
    design = np.hstack(
        [np.kron(b.row_loadings.values, b.col_loadings.values) for b in (fit.trend, fit.stationary)]
    )
    expected = design @ np.linalg.lstsq(design, y.reshape(len(y), -1).T)[0]
    np.testing.assert_allclose(fit.signal(), expected.T.reshape(y.shape), atol=1e-8)


def test_shocks_are_avoided_only_where_that_lets_in_less_noise():
    rng, errors = np.random.default_rng(0), []
    for _ in range(20):
        y, truth = designs.transformed(rng, (300, 7, 7), (0, 0.9))
        fits = est.two_way_transformed(y, (2, 3), centre=True), est.autocovariance(y, (2, 3), centre=True)
        assert fits[0].factors.var("time").sum() <= fits[1].factors.var("time").sum() * (1 + 1e-12)
        errors.append([np.sqrt(squares(fit, truth.signal())) for fit in fits])
    excess = np.log(np.divide(*np.transpose(errors)))
    assert excess.mean() < 2 * excess.std(ddof=1) / np.sqrt(20)


def test_shocks_that_are_forced_draw_a_warning_whose_remedy_works():
    # Exposures that are not quite a row's times a column's make the factor itself look like a spike of the noise.
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=(150, 1, 1)) * rng.normal(1, 0.3, (8, 7)) + rng.normal(size=(150, 8, 7))
    with pytest.warns(RuntimeWarning, match=r"R² is -[^ ]+ Avoiding \(1, 1\) .* Pass shocks=\(0, 0\)"):
        est.two_way_transformed(y, (1, 1), shocks=(1, 1))
    assert squares(est.two_way_transformed(y, (1, 1), shocks=(0, 0)), y) < np.sum(y**2)
