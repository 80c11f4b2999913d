"""NUTS, SVI, EM and the joint posterior against Gibbs, and NumPyro's own machinery on the model."""

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.util import initialize_model

import bayesmf as bmf
from bayesmf.runtime import compiling

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]  # the chains are short
MODEL = bmf.MatrixFactorModel(factors_in="innovations")
Y = bmf.simulate((30, 3, 2), factors=(1, 1), noise_lags=1, missing=0.05, seed=1).y


@pytest.fixture(scope="module")
def gibbs():
    return MODEL.fit(Y, draws=500, warmup=100, progress=False)


@pytest.fixture(autouse=True)
def rough_compiling(gibbs, monkeypatch):
    """These short chains spend their time compiling. Gibbs has compiled the filters, which other tests share."""
    options = compiling._accepted_options() | {"xla_backend_optimization_level": 0}
    monkeypatch.setattr(compiling, "_accepted_options", lambda: options)


def compared(fit, gibbs):
    """The shifts of the forecasts' medians in Gibbs's standard deviations, and the ratios of their central widths."""
    own, usual = (np.quantile(one.forecast(2).draws(), [0.16, 0.5, 0.84], 0) for one in (fit, gibbs))
    return (own[1] - usual[1]) / (usual[2] - usual[0]) * 2, (own[2] - own[0]) / (usual[2] - usual[0])


def correlations(fit):
    row, col = (side.matrix() for side in fit._record.draws.correlations)
    return np.column_stack([row[:, 0, 1], row[:, 0, 2], row[:, 1, 2], col[:, 0, 1]])


@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_the_engines_agree_on_the_cut_posterior(gibbs, method):
    """With 1,000 draws a median errs by about 0.04 sd, a width by 4%, and a mean correlation by 0.06 of its sd."""
    fit = MODEL.fit(Y, method, draws=1000, warmup=150, chains=1, progress=False)
    shifts, ratios = compared(fit, gibbs)
    own, usual = correlations(fit), correlations(gibbs)
    assert np.abs(shifts).max() < 0.2
    assert np.abs(np.log(ratios)).max() < 0.2
    assert np.abs((own.mean(0) - usual.mean(0)) / usual.std(0)).max() < 0.3


def test_em_finds_the_middle_of_the_cut_posterior(gibbs):
    fit = MODEL.fit(Y, "em", progress=False)
    (shifts, ratios), own, usual = compared(fit, gibbs), correlations(fit), correlations(gibbs)
    assert fit.report["converged"]
    assert np.ptp(own, 0).max() == 0
    assert np.abs((own[0] - usual.mean(0)) / usual.std(0)).max() < 1
    assert np.abs(shifts).max() < 0.25
    assert np.abs(np.log(ratios)).max() < 0.25


def test_the_joint_posterior_is_explored_and_near_the_cut(gibbs):
    """The two posteriors differ, so this is no test of equality. A chain that sticks has too small a spread."""
    fit = MODEL.fit(Y, "nuts", cut=False, draws=150, warmup=50, chains=1, progress=False)
    (shifts, ratios), record = compared(fit, gibbs), fit._record
    assert np.abs(shifts).max() < 1
    assert np.abs(np.log(ratios)).max() < 0.5
    assert (correlations(fit).std(0) > correlations(gibbs).std(0) / 2).all()
    assert (record.draws.setting.std(0) > 0).all()
    draws = record.draws.some(slice(None))
    path = draws.correlations.projection(record.plan.ranks).mT @ record.innovations(draws)
    np.testing.assert_allclose(draws.path, path, atol=1e-3)


@pytest.mark.parametrize("method", ["gibbs", "svi", "em"])
def test_only_nuts_gives_the_joint_posterior(method):
    with pytest.raises(ValueError, match=f'method="{method}" gives the cut posterior only.*method="nuts"'):
        MODEL.fit(Y, method, cut=False)


def roughly(function):
    key = jax.random.key(0)
    return compiling.compile_roughly(function, key)(key)


def test_numpyro_runs_the_model():
    """NumPyro's default start is random, and must give a stable transition."""
    model = MODEL.numpyro_model(Y)

    def sample(key):
        mcmc = MCMC(
            NUTS(model, step_size=1e-3, max_tree_depth=2), num_warmup=0, num_samples=4, progress_bar=False
        )
        mcmc.run(key)
        return mcmc.get_samples()

    def start(key):
        strategy = init_to_value(values=jax.tree.map(jax.numpy.asarray, model.init_values))
        return initialize_model(key, model, init_strategy=strategy, validate_grad=False)[0]

    with jax.enable_x64(True):
        samples = roughly(sample)
        at_start = roughly(start)
        latent = {name: samples[name] for name in model.init_values}
        panels = roughly(lambda key: Predictive(model, latent)(key, observed=False)["y"])
    assert all(np.isfinite(own).all() for own in samples.values())
    assert np.ptp(samples["log_noise_scale"], 0).all()
    assert all(np.isfinite(own).all() for own in jax.tree.leaves(at_start))
    np.testing.assert_allclose(at_start.z["gaps"], model.init_values["gaps"])
    assert panels.shape == (4, *Y.shape)
    assert np.isfinite(panels).all()
