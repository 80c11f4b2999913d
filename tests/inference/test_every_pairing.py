"""Every component under NUTS, SVI and EM, against Gibbs.

Gibbs itself passes Geweke's test with each component, on a density that is tested against the dense Gaussian.
"""

import warnings
from functools import cache

import numpy as np
import pytest
from scipy import signal

import bayesmf as bmf
from bayesmf.results.diagnostics import rhat_and_ess
from tests.problems import correlated_panel, equicorrelation

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("unoptimised")]

PERIODS, ROWS, COLS = 72, 4, 3
PLAIN = {"factors": None, "trends": None, "noise_lags": 1, "drift": False, "volatility": None}
PLAIN |= {"noise_correlation": None, "noise_spikes": None}
TIME = np.arange(PERIODS)[:, None, None]


def with_gaps(y):
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.05, np.nan, y)
    y[-1, 0, 0] = np.nan
    return y


def blocks_and_mean_terms():
    rng, shape = np.random.default_rng(1), (PERIODS, 4, 4)
    exog = rng.normal(size=(PERIODS, 1))
    y = bmf.simulate(shape, factors=(1, 1), trends=(1, 1), shocks=(1, 1), noise=0.4, seed=3).y.to_numpy()
    y = y + 0.02 * TIME + rng.normal(size=shape[1:]) * (TIME % 2) + 0.5 * exog[..., None]
    options = {"factors": (1, 1), "trends": (1, 1), "shocks": (1, 1), "drift": True, "drift_changes": 0}
    model = bmf.MatrixFactorModel(**PLAIN | options, season=2, transform="log")
    return model, np.exp(with_gaps(y) / 10), exog


def scales_with_states_and_means():
    rng = np.random.default_rng(2)
    shocks = rng.standard_t(5, (PERIODS, ROWS, COLS)) * np.exp(0.7 * np.sin(TIME / 6))
    factor, spike = correlated_panel(PERIODS, np.eye(1), np.eye(1), 0.8), rng.normal(size=TIME.shape)
    y = (factor + spike * np.array([[1.0], [-1], [1], [-1]])) * [1.0, 0.7, 1.3] + shocks / 2
    y[1::2, :, 2], y[::2, :, 2] = (y[::2, :, 2] + y[1::2, :, 2]) / 2, np.nan
    options = {
        "factors": (1, 1),
        "errors": "student",
        "volatility": "common",
        "aggregation": {2: ("mean", 2)},
        # Means of pairs hardly bound a negative autocorrelation, and no short chain would cross that flat range.
        "priors": bmf.Priors(noise_persistence=0.0, noise_pacf_sd=0.2),
    }
    return bmf.MatrixFactorModel(**PLAIN | options | {"noise_spikes": (1, 0)}), with_gaps(y), None


def own_volatility_and_correlation():
    noise = correlated_panel(PERIODS, equicorrelation(ROWS, 0.5), equicorrelation(COLS, 0.5), 0.0)
    phases = np.random.default_rng(3).uniform(0, 6, (ROWS, COLS))
    y = signal.lfilter([1], [1, -0.5], noise * np.exp(0.7 * np.sin(TIME / 6 + phases)), 0) + 0.1 * TIME
    options = {"volatility": "series", "noise_correlation": "both", "drift": "recent"}
    return bmf.MatrixFactorModel(**PLAIN | options), with_gaps(y), None


CASES = {
    own.__name__: own
    for own in (blocks_and_mean_terms, scales_with_states_and_means, own_volatility_and_correlation)
}


@cache
def fitted(case, method):
    model, y, exog = CASES[case]()
    length = {"draws": 2000, "warmup": 300, "thin": 1} if method == "gibbs" else {"draws": 300, "warmup": 50}
    length |= {"draws": 150} if method == "nuts" else {}
    anchor = None if method == "gibbs" else fitted(case, "gibbs").anchor
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the chains are short
        return model.fit(y, method, chains=1, exog=exog, anchor=anchor, progress=False, **length)


def quantities(fit):
    forecast = fit.forecast(2, exog=np.ones((2, 1)) if fit.exog.size else None).draws().to_numpy()
    found = {name: own.to_numpy() for name, own in fit.idata.posterior.items()}
    # EM finds the mode on this scale. Near a unit root the other is too skewed to compare a mode with a mean.
    return found | {"noise_pacf": np.arctanh(found["noise_pacf"]), "forecast": forecast[None]}


@pytest.mark.parametrize("method", ["nuts", "svi", "em"])
@pytest.mark.parametrize("case", CASES)
def test_an_engine_agrees_with_gibbs(case, method):
    """NUTS may differ by Monte Carlo error alone. SVI's mean and EM's mode may differ by part of a posterior sd too."""
    found, reference = (quantities(fitted(case, own)) for own in (method, "gibbs"))
    assert found.keys() == reference.keys()
    for name in found:
        own, usual = (draws[name].reshape(*draws[name].shape[:2], -1) for draws in (found, reference))
        own, usual = (draws[..., usual.std(1)[0] > 1e-9] for draws in (own, usual))
        if not own.size:
            continue
        sd = usual.std(1)[0]
        ratios, shifts = own.std(1)[0] / sd, np.abs(own.mean(1) - usual.mean(1))[0] / sd
        errors = np.sqrt(1 / rhat_and_ess(usual)[1] + np.nan_to_num(ratios**2 / rhat_and_ess(own)[1]))
        allowance = (
            0.0 if method == "nuts" else 0.1 if name == "forecast" else {"svi": 0.3, "em": 1.0}[method]
        )
        assert (shifts < allowance + 5 * errors).all(), name
        if name == "forecast":  # EM leaves out the parameters' uncertainty
            assert np.median(ratios) == pytest.approx(1, abs=0.25 if method == "em" else 0.12)
