"""The NumPyro model: its density and its draws against the dense Gaussian, and its priors against SciPy's."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import special, stats

from bayesmf.inference.innovations.joint import joint_model_of, sites_of
from bayesmf.inference.innovations.scheme import InnovationsScheme
from bayesmf.inference.innovations.sweep import Sweep
from bayesmf.models.components.own_dynamics import SettingUrn, sobol_points
from bayesmf.models.joint import PanelLaw, Unknowns
from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import compiled
from tests.innovations import oracle


@pytest.fixture(scope="module")
def sweep(record):
    return Sweep(record.plan, None)


def log_wishart_root(root, df, scale):
    jacobian = len(root) * np.log(2) + np.arange(len(root), 0, -1) @ np.log(np.diag(root))
    return stats.wishart.logpdf(root @ root.T, df, scale) + jacobian


def test_the_densities_of_the_sites(record, sweep):
    plan, model = record.plan, joint_model_of(sweep)

    def evaluate(values):
        trace = handlers.trace(handlers.substitute(model, values)).get_trace()
        names = "y", "row_precision_root", "factors_precision_root", "factors_transition"
        densities = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in names}
        return {name: site["value"] for name, site in trace.items()}, densities

    with jax.enable_x64(True):
        start = take(
            sites_of(model, InnovationsScheme(plan, None).warm_start(np.random.default_rng(0), 30)), 0
        )
        sites, densities = compiled(evaluate)(start)
        draw = model.draws_from(take(sites, None)).some(0)
    panel = sites["y"].reshape(plan.periods, -1).T
    np.testing.assert_allclose(panel, plan.values + plan.gaps.moves(start["gaps"]))
    moments = oracle.panel_moments(record, draw, plan.design, plan.volatility[0], sites["factors_mean"])
    law = stats.multivariate_normal(
        moments[0], stats.Covariance.from_cholesky(np.linalg.cholesky(moments[1]))
    )
    assert densities["y"] == pytest.approx(law.logpdf(panel.ravel()), abs=1e-3)
    np.testing.assert_allclose(draw.dynamics.mean_steps(sites["factors_mean"]), start["factors_mean_steps"])

    strength, share = np.exp(start["row_shrinkage"][0]), special.expit(start["row_shrinkage"][1])
    scale, own = np.linalg.inv(strength * ((1 - share) * np.eye(3) + share)), draw.dynamics
    among_factors = own.deviation_sd**2 * np.linalg.inv(own.precision_root @ own.precision_root.T)
    centre = np.kron(own.row_transition, own.col_transition)
    expected = {
        "row_precision_root": log_wishart_root(start["row_precision_root"], 4 + strength, scale),
        "factors_precision_root": log_wishart_root(
            own.precision_root, 5 + own.prior_periods, np.eye(4) / own.prior_periods
        ),
        "factors_transition": stats.matrix_normal.logpdf(own.transition, centre, among_factors),
    }
    assert {name: float(densities[name]) for name in expected} == pytest.approx(expected)


def test_drawn_panels_have_the_dense_moments(record, sweep, draw):
    """With volatility, a panel is normal only given its own covariates, so its innovations are compared."""
    plan, model, slow = (
        record.plan,
        joint_model_of(sweep),
        np.random.default_rng(0).normal(size=draw.path.shape),
    )

    @compiled
    def simulate(scales):
        unknowns = Unknowns(draw.setting, scales, draw.correlations, draw.dynamics, slow, draw.precisions)
        law = PanelLaw(model, jax.tree.map(jax.numpy.asarray, unknowns))
        panels = law.sample(jax.random.key(0), (3000,))
        return panels.reshape(3000, plan.periods, -1).mT, jax.vmap(law._innovations)(panels)[0]

    steady = draw._replace(scales=draw.scales._replace(volatility_exponents=np.zeros(2)))
    moments = oracle.panel_moments(record, steady, plan.design, plan.volatility[0], slow)
    # There are 7,000 scores in each comparison, which together fail by chance once in 3,000 seeds.
    assert oracle.worst_moment(simulate(steady.scales)[0].reshape(3000, -1), *moments) < 5.6

    panels, innovations = simulate(draw.scales)
    moments = oracle.innovation_moments(draw, plan.ranks, plan.periods - 1, slow)
    assert oracle.worst_moment(innovations.reshape(3000, -1), *moments) < 5.6
    seen = np.ones_like(plan.published)
    whole = replace(plan, values=panels[0], published=seen, continues=~seen, widths=np.ones(6, int))
    matrix = oracle.panel_map(record, draw, plan.design, whole.volatility[0])
    implied = np.linalg.solve(matrix, panels[0].ravel()).reshape(6, -1)[:, 1:]
    np.testing.assert_allclose(innovations[0], implied, atol=1e-3)


def test_the_urn_sums_to_one_and_its_sampler_follows_it():
    urn, count = SettingUrn(np.array([[0, 2], [1, 1]]), 3), 200_000
    tables = np.reshape(list(itertools.product(range(3), repeat=4)), (-1, 2, 2))

    @compiled
    def run(tables):
        drawn = urn.sample(jax.random.key(0), (count,))
        settings = urn.settings(drawn)
        return jax.vmap(urn.log_prob)(urn.centres(tables)), settings, drawn - urn.centres(settings)

    peaks, settings, jitter = run(tables)
    probabilities = np.exp(peaks - 4 * stats.norm.logpdf(0))
    assert probabilities.sum() == pytest.approx(1)
    counts = np.bincount(settings.reshape(count, 4) @ 3 ** np.arange(3, -1, -1))
    assert stats.chisquare(counts, count * probabilities).pvalue > 1e-4
    assert stats.kstest(jitter[:5000].ravel(), "norm").pvalue > 1e-4
    # The sample is large enough to tell the urn from equal weights.
    assert stats.chisquare(counts).pvalue < 1e-10


@pytest.mark.parametrize("count", [64, 4096])
def test_the_first_stored_points_cover_the_prior_evenly(count):
    points = sobol_points()[:count]
    assert (np.arange(count) == np.sort((count * points).astype(int), 0).T).all()
    random = np.random.default_rng(0).random(points.shape)
    assert stats.qmc.discrepancy(points) < stats.qmc.discrepancy(random)
