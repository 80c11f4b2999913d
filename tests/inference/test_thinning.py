"""A fit takes more sweeps only where its draws show the need."""

import numpy as np
import pandas as pd
import pytest

import bayesmf as bmf
from bayesmf.inference.levels import gibbs, search
from tests.problems import MODEL, quick

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("forecast", "other", "expected"),
    [(0.3, 0.03, 1), (0.125, 0.5, 2.4), (0.01, 0.5, 5), (0.3, 0.01, 3), (0.3, 0.002, 1), (np.nan, np.nan, 1)],
    ids=["enough", "slow forecasts", "the budget", "slow parameters", "different modes", "nothing moves"],
)
def test_the_sweeps_that_are_wanted(forecast, other, expected):
    assert gibbs.sweeps_wanted(1, 5, pd.Series([1 + 0 * forecast, forecast]), pd.Series([other])) == expected


def test_more_sweeps_thin_out_the_earlier_draws_and_add_later_ones(sim, monkeypatch):
    monkeypatch.setattr(gibbs, "sweeps_wanted", lambda *_: 2.5)
    plain, longer = quick(sim.y), quick(sim.y, thin=None)
    assert (plain.report["thin"], longer.report["thin"]) == (1, 2.5)
    before, after = (fit.idata.posterior["intercept"].to_numpy()[..., 0, 0] for fit in (plain, longer))
    for first, second in zip(before, after, strict=True):
        reused = np.flatnonzero(np.isin(first, second))
        np.testing.assert_array_equal(first[reused], second[:120])
        assert set(np.diff(reused)) == {2, 3}
        assert len(set(second)) == 300
    assert "2.5 sweeps a draw" in repr(longer)


def test_a_fit_goes_on_until_its_forecasts_are_precise(sim, monkeypatch):
    plain = quick(sim.y).diagnostics.loc["forecast_mean", "min_ess_bulk"]
    monkeypatch.setattr(gibbs, "FORECAST_SHARE", 1.3 * plain / 600)
    longer = quick(sim.y, thin=None)
    assert longer.report["thin"] > 1
    assert longer.diagnostics.loc["forecast_mean", "min_ess_bulk"] > 1.3 * plain


def test_guesses_that_agree_end_the_search(monkeypatch):
    y, tried, climb = (
        bmf.simulate((60, 6, 5), factors=(1, 1), noise_lags=1, noise=0.2).y,
        [],
        search.in_threads,
    )
    monkeypatch.setattr(
        search, "in_threads", lambda task, items: tried.append(len(items)) or climb(task, items)
    )
    quick(y, MODEL, draws=50, warmup=0)
    assert not tried  # the first guess is clear
    monkeypatch.setattr(search, "is_clear", lambda *_: False)
    for tied_within in (np.inf, -1):
        monkeypatch.setattr(search, "TIED_WITHIN", tied_within)
        quick(y, MODEL, draws=50, warmup=0)
    assert len(tried) == 7
    assert tried[0] == tried[3] == search.FIRST_TRIALS < tried[4]
