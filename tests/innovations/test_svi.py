"""The default model's SVI, against SciPy's Student density and against Gibbs."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayesmf as bmf
from bayesmf.auto import innovations
from bayesmf.inference.innovations.scales import RIDGE, ScaleSampler
from bayesmf.inference.innovations.sweep import Sweep
from bayesmf.models.components.scales import EXPONENT_MEANS, EXPONENT_SD, ScalePrior
from bayesmf.models.randomness import ClimbingGenerator
from bayesmf.runtime.batches import take

MODEL = bmf.MatrixFactorModel(factors_in="innovations")


@pytest.fixture(autouse=True)
def few_settings(monkeypatch):
    monkeypatch.setattr(innovations, "MOST_SETTINGS", 128)


def test_the_scales_guide_is_the_normal_approximation():
    """With 4,000 errors in each series, the observed information is within 10% of Fisher's."""
    rng = np.random.default_rng(0)
    covariates = rng.normal(0, 0.5, (2, 2, 4000))
    covariates -= covariates.mean(2, keepdims=True)
    errors = rng.standard_t(5, (2, 4000)) * np.exp(np.tensordot([0.2, 0.7], covariates, 1) + np.c_[[0.5, -1]])
    sampler = ScaleSampler(ScalePrior(0.0, 1.0, True, True), covariates, np.ones(errors.shape, bool))
    scales = sampler.start(rng, errors[None])
    guide = take(sampler.guide_from(scales, errors[None])[0], 0)

    def energy(point):
        level, exponents, tail = point[:2] - RIDGE * point[4], point[2:4], point[4]
        sizes = np.exp(level[:, None] + np.tensordot(exponents, covariates, 1))
        pool = stats.norm.logpdf(level, scales.log_scale_mean, np.sqrt(scales.log_scale_variance))
        prior = stats.norm.logpdf(exponents, EXPONENT_MEANS, EXPONENT_SD)
        return -(stats.t.logpdf(errors, 1 / tail, 0, sizes).sum() + pool.sum() + prior.sum())

    mode = optimize.minimize(
        energy, [0.6, -0.9, 0.3, 0.5, 0.2], method="Powell", bounds=[(-2, 2)] * 4 + [(0.01, 0.4)], tol=1e-9
    ).x
    curvature = [
        (energy(mode + own) + energy(mode - own) - 2 * energy(mode)) / 1e-6 for own in 1e-3 * np.eye(5)
    ]
    precision = np.r_[guide.level_precision, np.diag(guide.exponent_precision), guide.tail_precision]
    np.testing.assert_allclose(precision, curvature, rtol=0.15)
    assert np.abs((np.r_[guide.level, guide.exponents, guide.tail] - mode) * np.sqrt(precision)).max() < 0.5


@pytest.mark.parametrize("climbing", [False, True], ids=["Gibbs", "EM"])
def test_the_scales_come_down_from_tails_that_are_far_too_heavy(climbing):
    """The posterior sd of 1 / df is 0.007 here. SciPy's estimate is the reference."""
    rng = np.random.default_rng(0)
    errors = np.tile(rng.standard_t(8, (1, 10, 2000)), (4, 1, 1))
    sampler = ScaleSampler(ScalePrior(0.0, 1.0, False, True), np.zeros((2, 10, 2000)), errors[0] != 0)
    scales = sampler.start(rng, errors)._replace(inverse_df=np.full(4, 0.38))
    for _ in range(25):
        scales = sampler.step(ClimbingGenerator(rng.bit_generator) if climbing else rng, scales, errors)
    likeliest = 1 / stats.t.fit(errors[0].ravel(), floc=0)[0]
    np.testing.assert_allclose(scales.inverse_df, likeliest, atol=0.007 * (1 if climbing else 4))


@pytest.mark.long
@pytest.mark.parametrize("shape", [(60, 10, 3), (60, 66, 2)], ids=["dense", "low rank"])
def test_svi_is_close_to_gibbs(shape):
    """With 1,000 draws each, two medians differ by about 0.055 sd and two central widths by 4%.

    The gaps also follow a long side's weak axes, which move slowly in both engines, so they are held as a whole.
    """
    y = bmf.simulate(shape, factors=(1, 1), noise_lags=1, missing=0.01, seed=2).y
    svi, gibbs = MODEL.fit(y, "svi", progress=False), MODEL.fit(y, draws=250, warmup=75, progress=False)
    hidden = np.isnan(np.vstack([y, np.nan * y[:1]]))
    own, usual = (
        np.quantile(fit.impute(horizon=1).draws().values[:, hidden], [0.16, 0.5, 0.84], 0)
        for fit in (svi, gibbs)
    )
    shifts = (own[1] - usual[1]) / (usual[2] - usual[0]) * 2
    assert np.abs(shifts[-y[0].size :]).max() < 0.25
    assert np.sqrt(np.mean(shifts[: -y[0].size] ** 2)) < 2 * 0.055
    assert np.abs(np.log((own[2] - own[0]) / (usual[2] - usual[0]))).max() < 0.2
    own, usual = (fit._record.draws.correlations.row.matrix()[:, 0, 1:] for fit in (svi, gibbs))
    assert np.sqrt((((own.mean(0) - usual.mean(0)) / usual.std(0)) ** 2).mean()) < 0.3
    assert np.median(own.std(0) / usual.std(0)) == pytest.approx(svi.report["spread"], abs=0.2)
    assert svi.report["converged"]
    assert svi.report["pareto_k"] < 0.7


def test_svi_says_when_to_go_on():
    y = bmf.simulate((80, 4, 3), factors=(1, 1), noise_lags=1, missing=0.6, seed=0).y
    with pytest.warns(UserWarning, match=r"proper width\. Go on to MCMC with model\.fit\(y, init=fit\)"):
        svi = MODEL.fit(y, "svi", draws=50, progress=False)
    assert "spread 0." in repr(svi)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_chains_start_apart_near_an_earlier_fit_of_the_same_labels():
    y = bmf.simulate((40, 4, 3), factors=(1, 1), noise_lags=1, seed=0).y
    svi = MODEL.fit(y, "svi", draws=10, progress=False)
    assert "after 25 of warmup" in repr(MODEL.fit(y, draws=5, init=svi, progress=False))
    assert "after 75 of warmup" in repr(MODEL.fit(y[:, :3], draws=5, init=svi, progress=False))
    record = svi._record
    sweep = Sweep(record.plan, None, record.last_draw().correlations)
    starts = sweep.start(np.random.default_rng(0), 50).draws.correlations.row.matrix()
    np.testing.assert_allclose(starts.mean(0), record.draws.correlations.row.matrix().mean(0), atol=0.25)
    assert starts[:, 0, 1].std() > 0.02
