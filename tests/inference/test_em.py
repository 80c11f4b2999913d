import jax
import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.inference.levels import em, guesses, search
from bayesmf.inference.levels.laplace import compiled_sites
from bayesmf.models.density import log_posterior
from bayesmf.runtime.compiling import compiled
from tests.problems import gappy_panel, starting_point

pytestmark = pytest.mark.long

CASES = {
    "every block, gaps and AR noise": (
        gappy_panel((30, 5, 4)),
        {
            "factors": (2, 2),
            "lags": 2,
            "trends": (1, 1),
            "trend_lags": 1,
            "shocks": (1, 1),
            "noise_lags": 2,
            "season": 3,
        },
    ),
    "tiny noise in float32": (
        bmf.simulate((500, 5, 4), factors=(1, 1), noise=1e-6).y.astype(np.float32),
        {"factors": (1, 1), "trends": (1, 1), "noise_lags": 0, "drift": False},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_objective_never_falls(case):
    state, problem = starting_point(CASES[case][0], **CASES[case][1])
    _, trace = em.climb(state.parameters, problem, 200, -np.inf)
    assert len(trace) == 200
    assert trace[-1] > trace[0] + 1
    assert np.diff(trace).min() > -1e-10 * abs(trace[-1])  # rounding


def test_it_ends_at_a_stationary_point_of_the_numpyro_density(point_fit):
    parameters = jax.tree.map(lambda leaf: leaf[0], point_fit._posterior.draws.parameters)
    state, trace = em.climb(parameters, point_fit._record.problem, 3000, 1e-9)
    sites = compiled_sites(state.parameters, point_fit._record.problem)
    value, gradient = jax.device_get(
        compiled(jax.value_and_grad(log_posterior))(sites, point_fit._record.problem)
    )
    assert value == pytest.approx(trace[-1], abs=1e-6)
    # A typical draw's gradient is about 10 in each entry.
    assert max(np.abs(entries).max() for entries in gradient.values()) < 0.05


def test_random_starts_and_challengers_each_find_a_mode_that_the_spectral_starts_miss(monkeypatch):
    sim = bmf.simulate((30, 5, 4), factors=(2, 1), lags=0, noise_lags=1, missing=0.1, noise=0.2, seed=5)
    y = sim.y + 4 * sim.blocks["factors"].signal - 0.7 * sim.blocks["trends"].signal
    model = bmf.MatrixFactorModel(factors=(2, 1), trends=(1, 1), noise_lags=1, drift=False, volatility=None)

    def best(random_starts, challengers):
        monkeypatch.setattr(guesses, "MOST_RANDOM_STARTS", random_starts)
        monkeypatch.setattr(search, "challengers", challengers)
        return model.fit(y, "em", draws=10).report["objective"][-1]

    random_starts, challengers = guesses.MOST_RANDOM_STARTS, search.challengers
    spectral = best(0, lambda *_: [])
    assert best(random_starts, lambda *_: []) > spectral + 10
    assert best(0, challengers) > spectral + 10
