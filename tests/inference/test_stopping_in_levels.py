"""Chains with factors in the levels stop when they agree, unless their length is given."""

import numpy as np
import pytest

from bayesmf.inference.levels import gibbs, pilot
from bayesmf.results import convergence
from tests.problems import MODEL, quick


def intercepts(fit):
    return fit.idata.posterior["intercept"].to_numpy()


@pytest.fixture
def short_rounds(monkeypatch, few_starts):
    monkeypatch.setattr(gibbs, "FIRST_DRAWS", 50)
    monkeypatch.setattr(gibbs, "DRAWS", 200)


def test_the_default_fit_stops_early_and_has_converged(sim):
    fit = MODEL.fit(sim.y, progress=False)
    assert intercepts(fit).shape[1] < 1000
    assert fit.diagnostics["max_rhat"].max() <= 1.04
    assert fit.diagnostics.loc["forecast_mean", "min_ess_bulk"] >= 400


@pytest.mark.usefixtures("short_rounds")
def test_chains_double_until_they_agree_and_keep_their_draws(sim, monkeypatch):
    verdicts = iter([False, True])
    monkeypatch.setattr("bayesmf.fitting.has_settled", lambda _: next(verdicts))
    stopped, given = (quick(sim.y, draws=draws, warmup=25) for draws in (None, 100))
    np.testing.assert_array_equal(intercepts(stopped), intercepts(given))
    assert "2 chains × 100 draws after 25 of warmup" in repr(stopped)


@pytest.mark.usefixtures("short_rounds")
def test_chains_that_never_agree_end_with_more_sweeps_for_each_draw(sim, monkeypatch):
    monkeypatch.setattr(convergence, "FORECAST_LIMITS", (1.0, np.inf))
    monkeypatch.setattr(gibbs, "FORECAST_SHARE", 10)
    monkeypatch.setattr(gibbs, "MOST_THIN", 3)
    fit = quick(sim.y, draws=None, warmup=25, thin=None)
    assert (intercepts(fit).shape[1], fit.report["thin"]) == (200, 3)


@pytest.mark.parametrize(
    ("hard", "warmup", "expected"),
    [([False], None, 100), ([True, False], None, 250), ([True, True], None, 500), ([False], 200, 200)],
)
@pytest.mark.usefixtures("few_starts")
def test_an_open_warmup_ends_once_the_pilot_finds_the_posterior_easy(
    sim, monkeypatch, hard, warmup, expected
):
    verdicts, steps, run_chains = iter(hard), [], gibbs.chains.run_chains

    def counted(states, data, rngs, length, *more):
        steps.append(length.warmup + length.draws)
        return run_chains(states, data, rngs, length, *more)

    monkeypatch.setattr(pilot, "is_hard", lambda *_: next(verdicts))
    monkeypatch.setattr(gibbs.chains, "run_chains", counted)
    assert f"25 draws after {expected} of warmup" in repr(quick(sim.y, draws=25, warmup=warmup, chains=1))
    assert sum(steps) == expected + 25
