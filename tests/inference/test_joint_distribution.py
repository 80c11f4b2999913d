"""Geweke's joint-distribution test, in independent replicates.

Each draws parameters from the NumPyro model's prior, then in turn draws a panel from the NumPyro model and
sweeps. If the sweep keeps the posterior, the parameters end with the law that they began with. Replicates
are independent, so paired differences give plain z-scores. The series' volatilities keep the first panel's
covariates, which the sweep takes as given.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import handlers

import bayesmf as bmf
from bayesmf.inference.levels import sweep
from bayesmf.models.components import autoregression
from bayesmf.models.density import from_sites, joint_model, log_prior, to_sites
from bayesmf.models.distribution import panel_law
from bayesmf.models.likelihood import fitted_values
from bayesmf.models.parameters import State
from bayesmf.models.randomness import Randomness, normals_needed
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import draw_path, dynamics
from bayesmf.statespace.linalg import by_series
from tests.problems import gappy_panel, starting_point

pytestmark = pytest.mark.long

# About 500 scores in a test: it fails by chance less than once in 300 runs with new seeds.
LIMIT = 4.5
REPLICATES, ROUNDS, SWEEPS = 1500, 4, 2
PRIORS = bmf.Priors(
    intercept_sd=0.5, innovation_log_sd=1.1, noise_log_sd=0.5, noise_pacf_sd=0.5, pooling_spread=0.15
)
LAWS = bmf.Priors(
    loading_sd=dist.Gamma(8, 8),
    innovation_scale=dist.Gamma(4, 8),
    noise_scale=dist.Uniform(0.3, 1),
    noise_persistence=dist.Beta(2, 2),
    intercept_sd=dist.LogNormal(-0.7, 0.3),
    pooling_spread=dist.HalfNormal(0.1),
)


def z_scores(exog=None, complete=False, priors=PRIORS, **options):
    y = bmf.simulate((14, 4, 3), factors=(1, 1)).y if complete else gappy_panel()
    for col, (_, span) in options.get("aggregation", {}).items():
        y[np.arange(len(y)) % span != span - 1, :, col] = np.nan
    state, problem = starting_point(y, exog, priors=priors, **options)
    data = sweep.prepare(problem)
    needed = compiled_size(state, data)
    data, problem = jax.tree.map(np.asarray, (data, problem))

    def features(state, problem):
        sites = to_sites(state.parameters, problem)
        prior, law = log_prior(sites, problem)[0], panel_law(state.parameters, problem)
        if (weights := sites.pop("noise_weights", None)) is not None:
            sites["noise_weights"] = jnp.log(weights).mean(0)
        residuals = (problem.y - fitted_values(state, problem)) * problem.pattern.observed
        named = sites | {f"{name}²": value**2 for name, value in sites.items()}
        named |= {f"Σ {name}²": (value**2).sum() for name, value in sites.items()}
        named |= {f"Σ {name}": value.sum() for name, value in sites.items()}
        return named | {
            "log prior": prior,
            "log likelihood": law.log_prob(problem.y.reshape(problem.shape)),
            "path": jnp.tanh(state.path),
            "shocks²": (dynamics.whiten(law.state_space().dynamics, state.path) ** 2).sum(0),
            "residuals": jnp.arcsinh(residuals**2).sum(0),
        }

    def one_round(parameters, randomness, data, problem):
        key, path_normals, normals = randomness
        law = panel_law(parameters, problem)
        y = jnp.nan_to_num(by_series(law.sample(key)))
        path = draw_path(
            law.state_space(), (y - by_series(law.location)) * problem.pattern.observed, path_normals
        )
        if problem.pattern.aggregates is not None:
            y = problem.pattern.aggregates.average(y)
        before, data = State(parameters, path), data._replace(problem=data.problem._replace(y=y))
        after = lax.scan(
            lambda state, z: (sweep.sweep(state, data, Randomness(z))[0], None), before, normals
        )[0]
        both = jax.tree.map(lambda *pair: jnp.stack(pair), before, after)
        return after.parameters, lax.map(lambda state: features(state, problem._replace(y=y)), both)

    def replicate(key, path_normals, normals, data, problem):
        keys = jax.random.split(key, ROUNDS + 1)
        trace = handlers.trace(handlers.seed(joint_model, keys[0])).get_trace(problem, observed=False)
        parameters = from_sites({name: site["value"] for name, site in trace.items()}, problem)
        randomness = keys[1:], path_normals, normals
        _, found = lax.scan(lambda p, r: one_round(p, r, data, problem), parameters, randomness)
        return jax.tree.map(lambda leaf: (leaf[:, 1] - leaf[:, 0]).sum(0), found)

    run, rng = compiled(replicate), np.random.default_rng(0)
    changes = [
        jax.device_get(
            run(
                np.array([0, seed], np.uint32),
                rng.standard_normal((ROUNDS, *state.path.shape)),
                rng.standard_normal((ROUNDS, SWEEPS, needed)),
                data,
                problem,
            )
        )
        for seed in range(REPLICATES)
    ]
    stacked = {name: np.array([change[name] for change in changes]) for name in changes[0]}
    return {
        name: np.abs(x.mean(0) / x.std(0)).max() * np.sqrt(REPLICATES)
        for name, x in stacked.items()
        if x.size
    }


def compiled_size(state, data):
    with jax.enable_x64(True):
        return normals_needed(sweep.sweep, state, data)


@pytest.mark.parametrize(
    "options",
    [
        {"factors": (2, 2), "lags": 2, "trends": (1, 1), "shocks": (1, 2), "noise_lags": 2, "season": 2,
         "drift_changes": 1, "exog": np.cos(np.arange(14.0))},
        {"factors": None, "trends": (2, 1), "trend_lags": 1, "noise_lags": 1, "drift": False,
         "errors": "student", "volatility": "common", "priors": LAWS},
        {"factors": (1, 1), "trends": None, "noise_lags": 0, "drift": False, "volatility": "common", "complete": True},
        {"factors": None, "trends": None, "noise_lags": 2, "drift": "recent", "volatility": "series"},
        {"factors": None, "trends": None, "noise_lags": 6, "drift": False, "season": 2,
         "aggregation": {1: ("mean", 2), 2: ("sum", 4)}},
        {"factors": (1, 1), "trends": None, "noise_lags": 1, "drift": False, "season": 2,
         "aggregation": {0: ("sum", 3), 2: ("mean", 2)}},
    ],
    ids=["every block", "student, volatility, trend lags and distributions as priors",
         "white noise, no gap, volatility beside factors",
         "series volatility", "long lags, a season and aggregates", "aggregates beside factors"],
)  # fmt: skip
def test_a_sweep_keeps_the_joint_distribution(options):
    scores = z_scores(**options)
    assert ("priors_noise_scale" in scores) == ("priors" in options)
    assert not {name: score for name, score in scores.items() if not score < LIMIT}


def test_the_test_catches_a_wrong_conditional(monkeypatch):
    right = autoregression.update_scale

    def one_cell_short(parameters, squares, count, effects, randomness):
        return right(parameters, squares, count - 1, effects, randomness)

    monkeypatch.setattr(autoregression, "update_scale", one_cell_short)
    assert z_scores(factors=None, trends=None, noise_lags=0)["Σ log_noise_scale"] > LIMIT
