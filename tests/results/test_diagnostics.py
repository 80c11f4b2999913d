"""R-hat, ESS and Pareto k, against ArviZ's."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from bayesmf.inference.svi import pareto_k
from bayesmf.results import diagnostics
from bayesmf.results.diagnostics import diagnose, rhat_and_ess

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:bayesmf")

SCALARS = 6


def autoregression(rng, shape, root):
    return signal.lfilter([1], [1, -root], rng.normal(size=shape), 1)


KINDS = {
    "independent": lambda rng, shape: rng.normal(size=shape),
    "slow": lambda rng, shape: autoregression(rng, shape, 0.98),
    "alternating": lambda rng, shape: autoregression(rng, shape, -0.9),
    "apart": lambda rng, shape: rng.normal(size=shape) + np.arange(shape[0])[:, None, None],
    "heavy-tailed": lambda rng, shape: rng.standard_cauchy(shape) ** 3,
    "counts": lambda rng, shape: rng.poisson(2, shape),
    "two values": lambda rng, shape: rng.permuted(np.indices(shape)[1] % 2, axis=1),
    "sticky": lambda rng, shape: rng.normal(size=shape).repeat(3, 1)[:, : shape[1]],
}


def from_arviz(function, draws):
    with np.errstate(all="ignore"):
        return [float(function(own.astype(float))) for own in np.moveaxis(draws, 2, 0)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("chains", "count"), [(4, 8), (4, 10), (2, 13), (3, 15), (1, 40), (4, 301)])
def test_rhat_and_ess(kind, chains, count):
    draws = KINDS[kind](np.random.default_rng(count), (chains, count, SCALARS))
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(ess, from_arviz(az.ess, draws), rtol=1e-8)
    if chains > 1:  # ArviZ does not compare the halves of a single chain
        np.testing.assert_allclose(rhat, from_arviz(az.rhat, draws), rtol=1e-8)


def test_chains_that_are_stuck_disagree_and_a_constant_has_no_diagnostics():
    draws = np.zeros((4, 30, 3)) + np.array([0.1, 0.1, np.nan])
    draws[..., 0] *= np.arange(4)[:, None]
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_array_equal(rhat, [np.inf, np.nan, np.nan])
    assert 0 < ess[0] < 10
    assert np.isnan(ess[1:]).all()


def test_the_worst_scalar_is_found_in_any_batch(monkeypatch):
    monkeypatch.setattr(diagnostics, "BATCH_DRAWS", 400)
    draws = np.random.default_rng(0).normal(size=(4, 50, 5))
    draws[0, :, 4] += 3
    line = diagnose({"level": xr.DataArray(draws, dims=("chain", "draw", "shop"))}).loc["level"]
    rhat, ess = rhat_and_ess(draws)
    assert line.tolist() == [pytest.approx(rhat[4]), pytest.approx(ess[4]), "shop=4"]


LOG_WEIGHTS = {
    "light": lambda rng, count: rng.normal(0, 0.3, count),
    "heavy": lambda rng, count: rng.normal(-5000, 8, count),
    "underflowing": lambda rng, count: rng.normal(0, 600, count),
    "tied": lambda rng, count: rng.normal(size=count).round(1),
    "equal": lambda rng, count: np.zeros(count),
    "some zero": lambda rng, count: np.where(rng.random(count) < 0.85, -np.inf, rng.normal(size=count)),
}


@pytest.mark.skipif(not hasattr(az, "psislw"), reason="ArviZ 1 has no such function")
@pytest.mark.parametrize("kind", LOG_WEIGHTS)
@pytest.mark.parametrize("count", [20, 33, 100, 500])
def test_pareto_k(kind, count):
    log_weights = LOG_WEIGHTS[kind](np.random.default_rng(count), count)
    with np.errstate(all="ignore"):
        theirs = float(az.psislw(log_weights)[1])
    assert pareto_k(np.where(np.isinf(log_weights), np.nan, log_weights)) == pytest.approx(theirs)


def test_pareto_k_without_any_weight():
    assert pareto_k(np.full(100, np.nan)) == np.inf
