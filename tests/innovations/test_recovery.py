"""What a fit makes of panels whose truth is known."""

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.inference.innovations.settings import tabulate
from bayesmf.inference.innovations.sweep import Sweep
from bayesmf.models.plan import plan_of
from bayesmf.statespace.filters import filters_of

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]  # the chains are short


def fitted(y, **options):
    model = bmf.MatrixFactorModel(factors_in="innovations")
    return model.fit(y, draws=150, warmup=40, chains=2, progress=False, **options)


@pytest.mark.parametrize("share", [0.0, 0.9])
def test_a_plain_factor_is_counted_once(share):
    """No Kronecker product describes it. With 120 periods its standard deviation is known to 7%."""
    rng = np.random.default_rng(0)
    steps = np.sqrt(share) * rng.normal(size=(120, 1, 1)) + np.sqrt(1 - share) * rng.normal(size=(120, 10, 6))
    fit = fitted(steps.cumsum(0))
    draws = fit.forecast(1).draws().to_numpy().reshape(-1, 60)
    assert draws.std(0).mean() / steps.std(0).mean() == pytest.approx(1, abs=0.15)
    assert np.corrcoef(draws.T)[np.triu_indices(60, 1)].mean() == pytest.approx(share, abs=0.1)
    assert fit.summary().factors["share"].sum() == pytest.approx(share, abs=0.1)


def test_series_that_start_late_keep_their_drift():
    """Twenty steps give a slope to 0.22, and six series their mean slope to 0.09."""
    y = np.random.default_rng(0).normal(1, 1, (100, 4, 3)).cumsum(0)
    y[:80, :2] = np.nan
    ahead = fitted(y).forecast(10).mean().to_numpy()
    assert ((ahead[-1] - y[-1])[:2] / 10).mean() == pytest.approx(1, abs=0.27)


def test_replicates_have_the_drift_and_the_effects_that_were_learnt():
    rng = np.random.default_rng(0)
    time, x = np.arange(100), rng.normal(size=100)
    y = (3 * x + 0.5 * time)[:, None, None] + rng.normal(size=(100, 4, 3))
    panels = fitted(y, exog=x).predictive(40).posterior_predictive["observed"].to_numpy().reshape(40, 100, 12)
    _, drift, effect = np.linalg.lstsq(np.column_stack([np.ones(100), time, x]), np.hstack(list(panels)))[0]
    # The standard errors are 0.0035 and 0.1, for the data and again for each replicate.
    np.testing.assert_allclose(np.quantile(drift, [0.1, 0.9]), 0.5, atol=0.03)
    np.testing.assert_allclose(np.quantile(effect, [0.1, 0.9]), 3, atol=0.4)


def test_means_of_periods_learn_their_dynamics_from_the_finer_series():
    """Yearly means of a random walk and of its smoothed version look alike, but the quarters tell them apart."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(100, 6))
    walk = (steps + 0.1 * rng.normal(size=steps.shape)).cumsum(0)
    y = np.stack([steps.cumsum(0), np.full(steps.shape, np.nan)], 2)
    y[3::4, :, 1] = walk.reshape(25, 4, 6).mean(1)
    model = bmf.MatrixFactorModel(factors_in="innovations", aggregation={1: ("mean", 4)})
    plan = plan_of(resolve(model, y, None, None))
    filters, settings = (
        filters_of(plan.systems, plan.design)[0].during(slice(-4, None)),
        np.arange(plan.count),
    )
    responses = filters.colour(settings, np.tile([1.0, 0, 0, 0], (plan.count, 1)))[0]
    # A random walk's response to an innovation is flat.
    departures = np.abs(responses / responses[:, :1] - 1).mean(1)
    alone, linked = tabulate(plan, plan.without_gaps()), Sweep(plan, None).table
    assert (linked.probabilities[1::2] @ departures).mean() < 0.6 * (
        alone.probabilities[1::2] @ departures
    ).mean()
