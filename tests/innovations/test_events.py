"""The unknowns of outliers and jumps: Geweke's test of their steps, and their place in the NumPyro model."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

import bayesmf as bmf
from bayesmf.inference.innovations import effects, gaps
from bayesmf.models.observations import events
from bayesmf.runtime.compiling import compiled
from tests.innovations.test_steps import assert_invariant, with_squares
from tests.problems import quick

COUNT = 20_000


@pytest.fixture
def narrow_widths(monkeypatch):
    """So that the data leave every width in doubt."""
    monkeypatch.setattr(events, "WIDTHS", np.array([0.2, 2.0, 6.0]))
    monkeypatch.setattr(gaps, "OUTLIER_SHARE", 0.4)


def sizes_from_the_prior(rng, share, shape):
    return rng.normal(0, rng.choice([0.2, 2.0, 6.0], shape, p=[1 - share, share * 2 / 3, share / 3]))


def test_outliers(narrow_widths):
    """Three correlated cells: one is missing, and two are published, perhaps wrongly."""
    rng, places = np.random.default_rng(0), np.array([0, 2])
    covariance = 0.3 * np.eye(3) + 0.7
    precision = np.linalg.inv(covariance)

    def draw_data(values):
        return values[:, places] + sizes_from_the_prior(rng, 0.4, (COUNT, 2))

    def step(values, published):
        given = np.tile(precision, (COUNT, 1, 1)), values @ precision
        return values + gaps.draw_with_outliers(rng, *given, places, published - values[:, places])[..., 0]

    def features(values, published):
        sizes = published - values[:, places]
        named = {"values": values, "sum": values.sum(1), "sizes": np.log(np.abs(sizes))}
        return with_squares(named | {"cross": np.tanh(sizes) * values[:, places]})

    assert_invariant(rng.multivariate_normal(np.zeros(3), covariance, COUNT), draw_data, step, features, 5)


@pytest.mark.parametrize("is_jump", [False, True])
@pytest.mark.parametrize(("given", "kept"), [(-8.0, 0), (1.0, 0), (9.0, 10), (18.0, 10)])
def test_a_given_value_settles_a_doubt_for_the_nearer_level(is_jump, given, kept):
    values = np.array([0.0, 0.0, 10.0, 10.0 if is_jump else np.nan, given]).reshape(-1, 1, 1)
    settled = events.Events.of([(2, 0, 0, 10.0, is_jump, 0.5)]).settled_by(values, 4)
    assert settled.expected(np.array([5]), (1, 1)).item() == kept


def test_jumps(narrow_widths):
    rng, precision = np.random.default_rng(0), np.full(COUNT, 0.25)

    def step(sizes, estimates):
        return sizes + effects.jump_steps(rng, sizes, precision, precision * (sizes - estimates))

    def features(sizes, estimates):
        return with_squares({"sizes": sizes, "log": np.log(np.abs(sizes)), "errors": sizes - estimates})

    start = sizes_from_the_prior(rng, 1.0, COUNT)
    assert_invariant(start, lambda sizes: rng.normal(sizes, precision**-0.5), step, features, 5)


@pytest.fixture(scope="module")
def faulty():
    """White noise of unit size, with an outlier and, for the last four periods, a jump."""
    y = np.random.default_rng(0).normal(size=(60, 3, 2))
    y[20, 0, 0] += 40
    y[56:, 2, 1] += 30
    return y, bmf.MatrixFactorModel(factors_in="innovations")


@pytest.mark.long
def test_a_jump_s_size_is_as_uncertain_as_the_mean_of_its_values(faulty):
    y, model = faulty
    fit = quick(y, model, draws=500, warmup=50)
    sizes = fit._record.event_sizes
    assert set(sizes) == {(20, 0, 0), (56, 2, 1)}
    # The settings are averaged over, and some of them let the level wander.
    assert sizes[56, 2, 1].mean() == pytest.approx(y[56:, 2, 1].mean() - y[:56, 2, 1].mean(), abs=0.3)
    assert 0.4 < sizes[56, 2, 1].std() < 0.8
    assert sizes[20, 0, 0].mean() == pytest.approx(y[20, 0, 0], abs=0.7)
    forecast = fit.forecast(2).draws()[:, :, 2, 1]
    assert float(forecast.mean()) == pytest.approx(y[56:, 2, 1].mean(), abs=0.3)
    assert stats.pearsonr(forecast.mean("time"), sizes[56, 2, 1]).statistic > 0.3


def test_the_numpyro_model_adds_the_events_to_its_values(faulty):
    y, model = faulty
    numpyro_model = model.numpyro_model(y)

    def evaluate(values):
        trace = handlers.trace(handlers.substitute(numpyro_model, values)).get_trace()
        sites = {name: trace[name] for name in ("y", "outlier_sizes", "jump_sizes")}
        return {name: (site["value"], site["fn"].log_prob(site["value"])) for name, site in sites.items()}

    with jax.enable_x64(True):
        sites = compiled(evaluate)(numpyro_model.init_values)
    values = sites["y"][0].copy()
    values[20, 0, 0] += sites["outlier_sizes"][0][0]
    values[56:, 2, 1] += sites["jump_sizes"][0][0]
    for own, published in zip(values.reshape(60, -1).T, y.reshape(60, -1).T, strict=True):
        np.testing.assert_allclose(stats.zscore(own), stats.zscore(published), atol=1e-8)
    size, density = sites["outlier_sizes"]
    weights = 1e-3 * 0.5 ** np.arange(1, 15) / (1 - 0.5**14)
    assert density == pytest.approx(np.log(weights @ stats.norm.pdf(size, 0, 30 * 10.0 ** np.arange(14))))
