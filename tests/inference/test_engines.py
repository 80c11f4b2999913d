"""The engines against each other, and the model under NumPyro's own machinery."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_density
from scipy import stats

import bayesmf as bmf
from bayesmf.inference import Gibbs
from bayesmf.inference.levels import laplace
from bayesmf.inference.scheme import Target
from bayesmf.inference.svi import SviStage, pareto_k
from bayesmf.models import Block, MatrixStateSpace
from bayesmf.results.diagnostics import rhat_and_ess
from benchmarks import calibration
from tests.dense import Dense, random_block
from tests.problems import quick

pytestmark = pytest.mark.long

MODEL = bmf.MatrixFactorModel(factors=(1, 1), trends=None, noise_lags=0, volatility=None)
Y = bmf.simulate((100, 12, 10), factors=(1, 1), trends=None, missing=0.1, seed=2).y


@pytest.fixture(scope="module")
def gibbs():
    return quick(Y, MODEL, draws=4000)


def moments(draws):
    """Of draws (chain, draw, …): each scalar's mean, and its Monte Carlo error."""
    flat = np.asarray(draws).reshape(*draws.shape[:2], -1)
    return flat.mean((0, 1)), flat.std((0, 1)) / np.sqrt(rhat_and_ess(flat)[1])


def assert_agree(first, second):
    (a, error_a), (b, error_b) = moments(first), moments(second)
    assert np.abs((a - b) / np.hypot(error_a, error_b)).max() < 5


def test_nuts_agrees_with_gibbs_under_the_structured_metric(gibbs, monkeypatch):
    """test_every_pairing.py has the dense one."""
    monkeypatch.setattr(laplace, "LARGEST_DENSE", 0)
    nuts = MODEL.fit(Y, "nuts", draws=400, warmup=100, chains=2, progress=False)
    for name, draws in nuts.idata.posterior.data_vars.items():
        assert_agree(draws, gibbs.idata.posterior[name])
    assert not nuts.idata.sample_stats["diverging"].any()
    assert nuts.idata.sample_stats["n_steps"].mean() <= 31
    assert "0 divergences" in repr(nuts.summary())


def test_svi_is_close_to_gibbs(gibbs):
    svi = MODEL.fit(Y, "svi", progress=False)
    ours, theirs = svi.signal(), gibbs.signal()
    assert (abs(ours.mean() - theirs.mean()) / theirs.std()).max() < 0.3
    assert abs(ours.std() / theirs.std() - 1).max() < 0.2
    assert svi.report["converged"]
    assert svi.report["elbo"][-200:].mean() > svi.report["elbo"][:20].mean() - 1


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_k(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / 948**0.5)


def test_ranks_of_true_values_are_uniform(monkeypatch):
    monkeypatch.setattr(
        "bayesmf.inference.levels.guesses.MOST_RANDOM_STARTS", 2
    )  # they would be most of the time
    found = calibration.ranks(calibration.DESIGNS["blocks"](40, chains=1, draws=19, thin=5))
    tests = np.concatenate([calibration.uniformity(values, bins=4) for values in found.values()])
    assert tests.min() > 0.005 / len(tests)
    # Too narrow or too wide a posterior would move this; its standard error is under 0.015.
    assert np.mean(np.abs(np.hstack(list(found.values())) - 0.5) < 0.4) == pytest.approx(0.8, abs=0.05)


def test_predictive_groups_and_comparison(gibbs):
    checks = gibbs.predictive(40)
    replicates = checks.posterior_predictive["observed"]
    assert replicates.shape == (2, 20, *Y.shape)
    assert np.array_equal(np.isnan(replicates[0, 0]), np.isnan(Y))
    assert float(replicates.std()) == pytest.approx(float(Y.std()), rel=0.05)
    assert checks.prior_predictive["observed"].std() > 2 * Y.std()
    assert set(MODEL.prior_predictive(Y, 5).prior.data_vars) == set(checks.posterior.data_vars)

    nothing = dict.fromkeys(["factors", "trends", "volatility", "noise_correlation"])
    empty = quick(Y, bmf.MatrixFactorModel(noise_lags=0, **nothing))
    scores = {
        name: fit.log_likelihood(200, progress=False) for name, fit in (("none", empty), ("one", gibbs))
    }
    assert list(az.compare(scores).index) == ["one", "none"]


def test_the_model_under_plain_numpyro(gibbs):
    model = MODEL.numpyro_model(Y, anchor=gibbs.anchor)
    with pytest.raises(RuntimeError, match="enable_x64"):
        numpyro.handlers.seed(model, 0)()
    with jax.enable_x64(True):
        mode = MODEL.fit(Y, "em", draws=1, anchor=gibbs.anchor).report["objective"][-1]
        assert jax.jit(lambda sites: log_density(model, (), {}, sites)[0])(
            model.init_values
        ) == pytest.approx(mode, abs=0.5)

        mcmc = MCMC(Gibbs(model), num_warmup=50, num_samples=500, progress_bar=False)
        mcmc.run(jax.random.key(0))
        own = gibbs._posterior.draws.parameters.log_noise_scale
        assert_agree(mcmc.get_samples(True)["log_noise_scale"], own.reshape(2, -1, 1, *own.shape[1:]))

        panels = jax.jit(lambda key: Predictive(model, num_samples=3)(key, observed=False))(
            jax.random.key(0)
        )["y"]
        assert np.array_equal(np.isnan(panels[0]), np.isnan(Y))

        guide = AutoDelta(model, init_loc_fn=init_to_value(values=model.init_values))
        losses = (
            SVI(model, guide, numpyro.optim.Adam(1e-3), Trace_ELBO())
            .run(jax.random.key(0), 50, progress_bar=False)
            .losses
        )
        assert -losses[-1] == pytest.approx(mode, abs=0.5)
    with pytest.raises(TypeError, match="Use NUTS"):
        Gibbs(lambda: None)


def test_a_users_own_model_gives_exact_forecasts():
    rng = np.random.default_rng(0)
    block, y = random_block(rng, (3, 2), (2, 1), 1), rng.normal(size=(12, 3, 2))
    y[rng.random(y.shape) < 0.2] = np.nan

    def law(sample, observed):
        return MatrixStateSpace(observed, sample["scale"], factors=Block(*block), mean=1.0, noise_pacf=[0.6])

    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        numpyro.sample("y", law({"scale": scale}, ~np.isnan(y)), obs=y)

    def dense(scale, periods):
        return Dense({"factors": block}, np.full((3, 2), scale), np.full((1, 3, 2), 0.6), periods)

    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=600, progress_bar=False)
        mcmc.run(jax.random.key(0))
        drawn, error = moments(np.log(np.asarray(mcmc.get_samples(True)["scale"])))
    grid = np.linspace(-1, 1.5, 60)
    weights = np.exp([dense(np.exp(g), 12).log_likelihood(y - 1) - g**2 / 2 for g in grid])
    assert drawn == pytest.approx(grid @ weights / weights.sum(), abs=4 * error[0])

    forecast = bmf.predict(law, {"scale": np.full(4000, 0.7)}, y, 2)
    mean, covariance = dense(0.7, 14).panel_given(np.concatenate([y - 1, np.full((2, 3, 2), np.nan)]))
    sd = np.sqrt(np.diag(covariance)[-12:])
    assert np.abs((forecast.mean().to_numpy().ravel() - 1 - mean[-12:]) / sd).max() < 4.5 / 4000**0.5
    np.testing.assert_allclose(forecast.std().to_numpy().ravel(), sd, rtol=4.5 / 8000**0.5)


@pytest.mark.parametrize("structured", [False, True])
def test_the_metric_is_transposed_and_inverted(structured, monkeypatch):
    rng, weights = np.random.default_rng(0), np.arange(8.0)
    metric = laplace.Metric({}, rng.normal(size=(8, 8)))
    if structured:
        basis, roots = np.linalg.qr(rng.normal(size=(8, 3)))[0], rng.normal(size=(3, 2, 2))
        metric = laplace.Metric({}, rng.normal(size=(3, 3)), basis, roots, np.arange(1, 7).reshape(2, 3).T)
    with jax.enable_x64(True):
        matrix = np.asarray(jax.jacobian(laplace.offset)(np.zeros(8), jax.device_put(metric)))
    monkeypatch.setattr(laplace, "_potential_at", lambda step, *_: (weights @ step, weights))
    z = rng.normal(size=8)
    value, gradient = laplace.value_and_gradient(z, metric, None, ())
    assert value == pytest.approx(weights @ matrix @ z)
    np.testing.assert_allclose(gradient, weights @ matrix)
    np.testing.assert_allclose(laplace.inverse_of(metric)(matrix @ z), z)


def test_svi_finds_a_normal_target_and_its_evidence():
    mean, sd, rng = np.array([1.0, -2.0]), np.array([0.2, 0.5]), np.random.default_rng(0)

    def potential(vector, mean):
        return (((vector - mean) / sd) ** 2).sum() / 2

    with jax.enable_x64(True):
        stage = SviStage(Target(potential, np.zeros(2), (mean,), None))
        while stage.is_learning:
            stage.move(rng)
        draws = np.array([stage.move(rng) for _ in range(4000)])
        elbo = stage.log_weights(rng, 200).mean()
    assert np.abs((draws.mean(0) - mean) / sd).max() < 0.25
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.15)
    assert elbo == pytest.approx(np.log(2 * np.pi * sd.prod()), abs=0.1)
