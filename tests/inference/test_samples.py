"""`from_samples`, against the sampler's own draws and the dense Gaussian."""

from itertools import islice

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam

import bayesmf as bmf
from bayesmf.inference import samples
from bayesmf.inference.innovations.joint import sites_of
from bayesmf.inference.numpyro_model import NumPyroModel
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.parameters import pacf_of
from bayesmf.runtime.batches import joined, take
from tests.dense import Dense
from tests.innovations import oracle
from tests.problems import starting_point

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore:The chains disagree"),
]

MODEL = bmf.MatrixFactorModel(factors_in="innovations", priors=bmf.Priors(noise_scale=dist.Uniform(0.1, 0.4)))
Y = bmf.simulate((20, 3, 2), factors=(1, 1), missing=0.1, seed=2).y
COUNT = 20


@pytest.fixture(scope="module")
def opened():
    return MODEL.numpyro_model(Y)


@pytest.fixture(scope="module")
def drawn(opened):
    """Gibbs draws as a fit would keep them, and their sites."""
    rng, sweep = np.random.default_rng(0), opened._sweep
    states = joined(islice(sweep.run(rng, sweep.start(rng, 1)), COUNT))
    with jax.enable_x64(True):
        return states.draws, jax.device_get(sites_of(opened._joint, states))


@pytest.fixture(scope="module")
def fit(drawn):
    """From two chains with an extra site, and with one draw that is unstable."""
    sites = drawn[1] | {"extra": np.zeros((COUNT, 7)), "factors": np.zeros(drawn[0].path.shape)}
    sites["factors_transition"] = sites["factors_transition"] + 2.0 * (np.arange(COUNT) == 3)[:, None, None]
    with pytest.warns(UserWarning, match="1 of 20 draws|'factors' in samples|disagree") as caught:
        fit = MODEL.from_samples(Y, {name: own.reshape(2, -1, *own.shape[1:]) for name, own in sites.items()})
    assert "'factors' in samples are not what this model makes" in str(caught[0].message)
    assert "1 of 20 draws are impossible under the prior of 'factors_stable'" in str(caught[1].message)
    return fit


def test_the_sites_give_back_the_sampler_s_draws(fit, drawn):
    """But for the factors in a period whose scale is past the model's bound, which the sampler does not have."""
    usual = take(drawn[0], np.arange(COUNT) != 3)
    ratios = np.maximum(LEAST_PRECISION / usual.precisions, 1)
    usual = usual._replace(path=usual.path * np.sqrt(ratios)[:, None], precisions=usual.precisions * ratios)
    found, expected = (jax.tree.leaves(own) for own in (fit._record.draws, usual))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_the_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bmf.load(tmp_path / "fit.nc")
    assert loaded.model.priors == MODEL.priors
    assert "another sampler, 1 × 19" in repr(loaded)
    assert np.isfinite(loaded.impute().mean()).all()
    updated = loaded.update(fit.forecast(1).mean(), progress=False)
    assert np.isfinite(updated.forecast(2).draws()).all()
    with pytest.warns(UserWarning, match="cannot be run again|disagree") as caught:
        refitted = loaded.update(Y, refit=True, progress=False)
    assert "without any handlers" in str(caught[0].message)
    typical = refitted.idata.posterior["priors_noise_scale"]
    assert 0.1 < typical.min() < typical.max() < 0.4


def test_the_log_likelihood_by_cell_is_labelled(fit):
    scores, seen = fit.log_likelihood(by="cell").log_likelihood["observed"], ~np.isnan(Y.to_numpy())
    assert scores["cell"].to_numpy().tolist() == np.flatnonzero(seen & (seen.cumsum(0) > 1)).tolist()
    np.testing.assert_array_equal(
        Y.sel({dim: scores[dim] for dim in Y.dims}), Y.to_numpy().ravel()[scores["cell"]]
    )
    assert np.isfinite(scores).all()


def test_handlers_are_undone(opened, drawn):
    sites, fixed = dict(drawn[1]), {"inverse_df": 0.1, "gaps": 0.2}
    sampled = handlers.block(handlers.condition(opened, fixed), hide=["inverse_df"])
    sampled = handlers.reparam(sampled, {"factors_persistence": LocScaleReparam(0)})
    sampled = handlers.scope(handlers.do(sampled, {"factors_mean_ratio": 0.5}), "own")
    given = {f"own/{name}": own for name, own in sites.items() if name not in (*fixed, "factors_persistence")}
    given["own/factors_persistence_decentered"] = sites["factors_persistence"] / 0.2
    with jax.enable_x64(True):
        found = samples._received(opened, samples._latent_sites(opened), sampled, given)
    for name, own in (sites | fixed | {"factors_mean_ratio": 0.5}).items():
        np.testing.assert_allclose(found[name][0], np.broadcast_to(own, sites[name].shape))


def test_sites_are_read_flat_by_chain_or_fixed():
    latent = {
        "a": samples.Latent((2,), True),
        "b": samples.Latent((3,), True),
        "c": samples.Latent((), False),
    }
    values = np.arange(12.0).reshape(2, 3, 2)
    for given, chains in ((values, 2), (values.reshape(6, 2), 1)):
        sites, found = samples._by_draw({"a": given, "b": np.ones(3)}, latent, ())
        assert found == chains
        np.testing.assert_array_equal(sites["a"], values.reshape(6, 2))
        np.testing.assert_array_equal(sites["b"], np.ones((6, 3)))
    for given, message in [
        ({"b": values}, r"lacks the sites 'a'\..*sampled="),
        ({"a": values, "b": values}, r"'b' has \(2, 3, 2\), not \(2, 3, 3\)"),
        ({"a": values, "b": np.ones((2, 3, 3)), "c": np.ones(6)}, r"'c' has \(6,\), not \(2, 3\)"),
        ({"a": np.ones(2), "b": 1.0}, "no draws"),
    ]:
        with pytest.raises(ValueError, match=message):
            samples._by_draw(given, latent, ())


def test_in_the_levels_the_path_is_drawn_given_the_correlation_and_the_gaps():
    y, rng = bmf.simulate((8, 3, 2), factors=(1, 1)).y, np.random.default_rng(0)
    y[4, 1, 1] = np.nan
    start = starting_point(
        y, factors=None, trends=(1, 1), noise_lags=1, drift=False, noise_correlation="rows"
    )
    opened, parameters = NumPyroModel(start), start.state.parameters
    sites = opened.init_values | {
        "row_correlation_loadings": rng.normal(size=(3, 2)),
        "gaps": np.full((2000, 1), 3.0),
    }
    with jax.enable_x64(True):
        draws = samples.posterior_from(opened, sites, None, 0).draws
    row, col = parameters.blocks["trends"]
    covariances = (np.linalg.inv(side.whitener.T @ side.whitener) for side in (row, col))
    block = row.loadings, col.loadings, row.transition, col.transition, *covariances
    correlation = np.kron(sides_of(take(draws.parameters, 0))[0].matrices(), np.eye(2))
    dense = Dense(
        {"trends": block}, parameters.noise_scale(), pacf_of(parameters.atanh_pacf), 8, None, correlation
    )
    panel = np.where(np.isnan(y), 3.0, start.problem.y.reshape(y.shape)) - parameters.coefficients[0]
    assert oracle.worst_moment(draws.path[..., 0], *dense.path_given(panel)) < oracle.LIMIT
