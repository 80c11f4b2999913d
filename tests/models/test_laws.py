"""Distributions in the fields of `Priors`. Geweke's tests, which cover the samplers' steps, have cases with them."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.models.components.hyperpriors import Hyperpriors, under_hyperpriors
from bayesmf.models.components.scales import ScalePrior
from bayesmf.models.laws import Law
from bayesmf.results.storage import tree
from tests.problems import gappy_panel

LEVELS = {"factors": None, "trends": (1, 1), "noise_lags": 1, "drift": False}
LEVELS |= {"volatility": None, "noise_correlation": None}


def in_levels(priors, **options):
    return bmf.MatrixFactorModel(**LEVELS | options, priors=bmf.Priors(**priors))


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (dist.HalfNormal(2), stats.halfnorm(0, 2)),
        (dist.LogNormal(2, 1e-3), stats.lognorm(1e-3, 0, np.exp(2))),
        (dist.TruncatedNormal(0, 1, low=0.5, high=2), stats.truncnorm(0.5, 2)),
    ],
)
def test_a_table_has_the_density_and_the_quantiles(ours, scipys):
    law, points = Law.of(ours), scipys.ppf([1e-6, 0.01, 0.3, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(np.interp(points, *law.table[:2]), scipys.logpdf(points), atol=1e-3)
    np.testing.assert_allclose(scipys.cdf(law.quantiles), [0.16, 0.5, 0.84], atol=1e-3)


def test_they_are_compared_printed_pickled_and_saved_by_value():
    def priors(high):
        return bmf.Priors(
            noise_scale=dist.TruncatedNormal(0, 1, low=0.5, high=high), drift_sd=dist.HalfNormal(2)
        )

    own = priors(2)
    saved = tree.decode(tree.encode(own, {}), {}, tree.record_types())
    assert {own, priors(2.0), replace(own), pickle.loads(pickle.dumps(own)), saved} == {own}
    assert own != priors(3)
    assert isinstance(saved.drift_sd, dist.HalfNormal)
    printed = repr(bmf.MatrixFactorModel(drift=True, priors=own))
    assert "drift_sd=HalfNormal(scale=2.0)" in printed
    assert "Normal(0, drift_sd)" in printed
    assert "drift_sd            HalfNormal(scale=2)" in printed


def test_priors_print_only_the_fields_that_were_changed():
    assert repr(bmf.Priors(loading_sd=1)) == "Priors()"
    own = bmf.Priors(noise_scale=dist.HalfNormal(1), drift_sd=2)
    assert repr(own) == "Priors(noise_scale=HalfNormal(scale=1.0), drift_sd=2.0)"


@pytest.mark.parametrize("family", ["kl_divergence", "__builtins__", "transforms"])
def test_a_file_can_name_only_a_distribution(family):
    with pytest.raises(ValueError, match="NumPyro has no distribution"):
        Law(family, ()).distribution()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"transition_sd": dist.HalfNormal(1)}, "transition_sd takes no distribution"),
        ({"noise_log_sd": dist.HalfNormal(1)}, "Give noise_scale the distribution"),
        ({"noise_scale": dist.HalfNormal(2), "noise_log_sd": 1}, "noise_log_sd would have no effect"),
        ({"noise_scale": dist.Normal()}, "noise_scale .* must be above 0. Cut it"),
        ({"noise_persistence": dist.HalfNormal(1)}, "low=-1, high=1"),
        ({"innovation_scale": dist.Uniform(0, 1)}, "innovation_scale .* no other bound"),
        ({"season_sd": dist.HalfNormal(np.ones(2))}, "season_sd .* of one number"),
        ({"season_sd": dist.Poisson(1.0)}, "continuous"),
        ({"exog_sd": type("HalfNormal", (dist.HalfNormal,), {})(1)}, "NumPyro's own families"),
    ],
)
def test_what_no_model_can_take_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        bmf.Priors(**fields)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("drift_sd", {}),
        ("drift_change_sd", {"drift": True, "drift_changes": 0}),
        ("season_sd", {}),
        ("exog_sd", {}),
        ("intercept_sd", {"intercept": False}),
        ("noise_pacf_sd", {"noise_lags": 0}),
        ("loading_sd", {"trends": None}),
        ("innovation_scale", {"trends": None}),
    ],
)
def test_a_distribution_that_plays_no_part_is_refused(name, options):
    model = in_levels({name: dist.HalfNormal(2)}, **options)
    for call in (model.fit, model.numpyro_model, model.prior_predictive):
        with pytest.raises(ValueError, match=f"Priors.{name} would have no effect"):
            call(gappy_panel())


def test_em_refuses_a_density_without_a_mode():
    with pytest.raises(ValueError, match=r"Priors\.loading_sd.*gibbs"):
        in_levels({"loading_sd": dist.HalfNormal(2)}).fit(gappy_panel(), "em")


def test_a_field_of_the_levels_is_named_if_it_moves_the_factors():
    model = bmf.MatrixFactorModel(
        factors_in="innovations", priors=bmf.Priors(pooling_spread=dist.HalfNormal(2))
    )
    with pytest.warns(UserWarning, match=r"cannot go with Priors\.pooling_spread"):
        assert resolve(model, gappy_panel(), None, None).model.factors_in == "levels"


def test_given_its_value_a_field_acts_as_that_number_does():
    names = ["loading_sd", "intercept_sd", "drift_sd", "drift_change_sd", "season_sd", "exog_sd"]
    names += ["noise_pacf_sd", "pooling_spread", "noise_scale", "noise_persistence"]
    values = dict(zip(names, np.linspace(0.1, 0.9, len(names)), strict=True))
    learnt, fixed = (
        resolve(
            in_levels(own, drift=True, season=2, noise_lags=2), gappy_panel(), np.arange(14.0) % 3, None
        ).problem
        for own in (dict.fromkeys(names, dist.TruncatedNormal(0, 1, low=0.05, high=1)), values)
    )
    expected = fixed.prior.learnable
    # The typical series' scale and first autocorrelation are then those numbers exactly.
    expected["pools"]["log_noise_scale"].sd[0] = expected["pools"]["atanh_noise_pacf"].sd[0] = 0
    jax.tree.map(
        np.testing.assert_allclose, under_hyperpriors(learnt, [Hyperpriors(values)]).prior.learnable, expected
    )


def test_the_default_model_s_site_has_the_distribution():
    prior = ScalePrior(0.0, 1.0, False, False, Law.of(dist.HalfNormal(2)))
    sites = {"priors_noise_scale": 0.3, "log_scale_variance": 1.0, "log_noise_scale": np.zeros(2)}
    trace = handlers.trace(handlers.substitute(prior.sample, sites)).get_trace(2)
    assert trace.keys() == sites.keys()
    assert trace["priors_noise_scale"]["fn"].log_prob(0.3) == pytest.approx(stats.halfnorm(0, 2).logpdf(0.3))
    assert trace["log_noise_scale"]["fn"].mean[0] == pytest.approx(np.log(0.3))
