"""Chains of the default model stop when they agree, unless their length is given."""

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto import innovations
from bayesmf.inference.innovations import gibbs
from bayesmf.results import convergence

MODEL, Y = bmf.MatrixFactorModel(factors_in="innovations"), np.random.default_rng(0).normal(size=(60, 3, 2))


@pytest.fixture(autouse=True)
def few_settings(monkeypatch):
    monkeypatch.setattr(innovations, "MOST_SETTINGS", 128)


def test_chains_that_agree_stop_early():
    fit = MODEL.fit(Y, progress=False)
    assert fit.idata.posterior.sizes["draw"] == 250
    assert "4 chains × 250 draws after 75 of warmup" in repr(fit)
    assert fit.diagnostics.loc["forecast_mean", "min_ess_bulk"] >= 400


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_other_chains_go_on_from_where_they_were(monkeypatch):
    monkeypatch.setattr(gibbs, "FIRST_DRAWS", 10)
    monkeypatch.setattr(gibbs, "MOST_DRAWS", 40)
    monkeypatch.setattr(convergence, "FORECAST_LIMITS", (1.0, np.inf))
    longer, given = (MODEL.fit(Y, draws=draws, warmup=5, chains=5, progress=False) for draws in (None, 40))
    assert longer.idata.posterior["factors"].equals(given.idata.posterior["factors"])
    assert MODEL.fit(Y, draws=12, warmup=5, progress=False).idata.posterior.sizes["draw"] == 12
