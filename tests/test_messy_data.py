"""Inputs that break similar packages."""

from dataclasses import replace

import numpy as np
import pytest

import bayesmf as bmf
from tests.problems import MODEL, SHAPE, quick

pytestmark = pytest.mark.usefixtures("few_starts")

WHITE = replace(MODEL, noise_lags=0)


def assert_finite(fit):
    assert np.isfinite(fit.forecast(3).quantile([0.05, 0.95])).all()
    assert np.isfinite(fit.impute().mean()).all()
    assert "nan" not in repr(fit.summary())


def assert_same_forecasts(first, second, transform):
    """Means within Monte Carlo error: 600 draws at an efficiency of 1/3 or better make it 0.1 sd for the pair."""
    a, b = first.forecast(2), second.forecast(2)
    assert (abs(transform(b.mean().to_numpy()) - a.mean()) / a.std()).max() < 0.45


@pytest.mark.parametrize(
    "method", ["gibbs", "em", *(pytest.param(own, marks=pytest.mark.long) for own in ("nuts", "svi"))]
)
def test_empty_periods_and_a_ragged_end(method, sim):
    y = sim.complete.copy()
    y[5] = y[15:45] = y[-2:, :3] = np.nan
    fit = quick(y, WHITE, method=method, thin=None, draws=100)
    width = fit.impute().std().mean(("row", "col")).to_numpy()
    assert width[30] > width[15] > 0
    assert width[30] > width[5]
    # A fill value that acted as data would pull the gap towards it.
    shifted = quick(y + 1000, WHITE, method=method, thin=None, draws=100).impute().mean() - 1000
    assert (abs(shifted - fit.impute().mean())[30] / fit.impute().std()[30]).max() < 1


def test_autoregressive_noise_across_a_long_gap(sim):
    y = sim.complete.copy()
    y[15:21] = np.nan
    imputed = quick(y).impute()
    assert (abs(imputed.mean() - sim.complete) / imputed.std())[15:21].max() < 4.5
    assert imputed.std()[18].mean() > imputed.std()[15].mean()


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_series_never_observed(transform, sim):
    y = (sim.y + 50 if transform is None else np.exp(sim.y / 10)).copy()
    truth, y[:, 2, 3] = y[:, 2, 3].to_numpy().copy(), np.nan
    fit = quick(y, replace(MODEL, transform=transform))
    low, high = fit.impute().quantile([0.01, 0.99])[..., 2, 3].to_numpy()
    assert np.mean((low < truth) & (truth < high)) >= 0.9 * np.mean(~np.isnan(truth))
    relative = fit.forecast(1).std() / fit.forecast(1).mean()
    assert relative[0, 2, 3] > 1.3 * relative.median()
    assert any("Never observed" in note and "row=2, col=3" in note for note in fit.notes)
    with pytest.raises(ValueError, match="refit=True"):
        fit.update(np.ones((1, *SHAPE[1:])))


def test_a_constant_series_stays_constant(sim):
    y = sim.y.copy()
    y[:, 1, 1] = y[:, 1, 1] * 0 + 7.25
    fit = quick(y)
    assert_finite(fit)
    assert (fit.forecast(3).draws(10)[..., 1, 1] == 7.25).all()
    assert (fit.impute().std()[:, 1, 1] == 0).all()
    assert fit.summary().common.notna().all(axis=None)


@pytest.mark.parametrize("kind", ["copy", "sum", "growth", "near unit root", "float32", "integers"])
@pytest.mark.parametrize("method", ["gibbs", "em"])
def test_degenerate_panels_give_finite_fits(kind, method, sim):
    y, time = sim.y.to_numpy().copy(), np.arange(SHAPE[0])[:, None, None]
    if kind == "copy":
        y[:, 0, 0] = y[:, 1, 0]
    elif kind == "sum":
        y[:, 0] = sim.complete[:, 1:].sum("row") + 0 * y[:, 0]
    elif kind == "growth":
        y = 1.03**time * (np.arange(30).reshape(SHAPE[1:]) + 1) + 0 * y
    elif kind == "near unit root":
        shocks = np.random.default_rng(0).standard_normal(SHAPE[0])
        factor = np.convolve(shocks, (1 - 1e-10) ** np.arange(SHAPE[0]))[: SHAPE[0], None, None]
        y = y + 10 * factor * np.outer(np.arange(6) - 2, np.arange(5) + 1)
    elif kind == "float32":
        y = y.astype(np.float32)
    else:
        y = np.ma.array(np.nan_to_num(10 * y).astype(int), mask=np.isnan(y))
    fit = quick(y, method=method, thin=None if method == "em" else 1)
    assert_finite(fit)
    own = fit.loadings("factors")
    assert np.abs(own.row_transition.to_numpy() * own.col_transition.to_numpy()).max() < 1


def test_units_change_nothing(sim):
    units = np.outer([1, 1, 1e4, 1, 1, 1], [1e9, 1e-3, 1, 1, 1])
    assert_same_forecasts(quick(sim.y), quick(sim.y * units), lambda mean: mean / units)


def test_order_changes_nothing_even_with_a_first_row_of_noise(sim):
    y = sim.y.to_numpy().copy()
    y[:, 0] = 0 * y[:, 0] + np.random.default_rng(0).standard_normal(y[:, 0].shape)
    assert_same_forecasts(quick(y), quick(y[:, ::-1, ::-1]), lambda mean: mean[:, ::-1, ::-1])


def test_a_series_seen_every_third_period(sim):
    y = sim.y.copy()
    y[np.arange(SHAPE[0]) % 3 > 0, 0, 0] = np.nan
    imputed = quick(y).impute()
    assert (abs(imputed.mean() - sim.complete) / imputed.std())[1::3, 0, 0].max() < 4.5


def test_one_column_and_as_many_periods_as_rows():
    fit = quick(bmf.simulate((12, 12, 1), factors=(1, 1)).y, WHITE)
    assert_finite(fit)
    assert "factors_col_loadings" not in fit.idata.posterior
