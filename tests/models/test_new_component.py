"""A component needs only its class and a line in the registry. docs/layout.md points to this one."""

import warnings
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.models.component import Description, normal_site
from bayesmf.models.components.registry import COMPONENTS
from bayesmf.models.parameters import Scale
from bayesmf.models.randomness import normal_log_density


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NightShift(Scale):
    """In every second period the series' innovations are ``exp(log_ratio)`` times as large; ``log_ratio ~ N(0, 1)``."""

    log_ratio: jax.Array
    weights: jax.Array  # (time, series); None in draws

    name = "night_shift"
    site_names: ClassVar = {"log_ratio": "night_log_ratio"}
    result_names = ("night_ratio",)
    has_states = False

    @classmethod
    def is_in(cls, model):
        return True

    @classmethod
    def describe(cls, model):
        return Description("E", "; larger at night", {"log night ratio": "Normal(0, 1)"})

    @classmethod
    def covariates(cls, model, scaled, periods, spans=1):
        return np.broadcast_to(np.arange(len(scaled))[:, None] % 2.0, scaled.shape)

    @classmethod
    def visit_sites(cls, site, problem):
        return cls(site("night_log_ratio", normal_site(0.0, 1.0)), None).resumed(problem)

    @classmethod
    def start(cls, problem):
        return cls(np.float64(0.0), np.ones(problem.y.shape))

    def draw(self, state, problem, innovations, randomness):
        night = problem.covariates[self.name] * problem.pattern.span
        count, squares = night.sum(), (night * innovations**2 / self.weights).sum()

        def log_density(value):
            return normal_log_density(value, 0.0, 1.0) - count * value - squares * jnp.exp(-2 * value) / 2

        value = randomness.of_parameters.update_scalars(log_density, self.log_ratio, count**-0.5)
        new = replace(self, log_ratio=value).resumed(problem)
        return new, innovations * jnp.sqrt(new.weights / self.weights)

    def add_to(self, system, window):
        return system.scaled(np.exp(self.log_ratio[:, None, None] * (window.periods % 2)))

    @property
    def cell_weights(self):
        return self.weights

    def kept(self):
        return replace(self, weights=None)

    def resumed(self, problem):
        return replace(self, weights=jnp.exp(-2 * self.log_ratio * problem.covariates[self.name]))

    def variables(self, dims):
        return {"night_ratio": ((), np.exp(self.log_ratio))}


MODEL = bmf.MatrixFactorModel(
    factors=None, trends=None, noise_lags=0, drift=False, volatility=None, noise_correlation=None
)
Y = bmf.as_panel(
    np.random.default_rng(0).normal(size=(101, 3, 2)) * 3.0 ** (np.arange(101) % 2)[:, None, None]
)


@pytest.fixture(autouse=True)
def registered():
    COMPONENTS.append(NightShift)
    yield
    COMPONENTS.remove(NightShift)


@pytest.mark.parametrize("method", ["gibbs", "nuts", "svi", "em"])
def test_every_engine_fits_it_and_every_answer_has_it(method, tmp_path):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the chain is short
        fit = MODEL.fit(Y[:100], method, draws=600, warmup=100, chains=1, progress=False)
    # The estimate of a series' log ratio has a standard error of 0.14, and that of all six 0.06.
    logs = np.log(Y[1:100:2].std("time") / Y[:100:2].std("time"))
    found = np.log(fit.idata.posterior["night_ratio"])
    assert float(found.mean()) == pytest.approx(float(logs.mean()), abs=0.06)
    assert float(found.std()) == pytest.approx(0.0 if method == "em" else 0.06, abs=0.02)

    fit.update(Y[100:], progress=False).save(tmp_path / "fit.nc")
    for own, sign in ((fit, 1), (bmf.load(tmp_path / "fit.nc"), -1)):
        rise = np.log(own.forecast(2).std()).diff("time").mean()
        assert sign * float(rise) == pytest.approx(float(found.mean()), abs=0.07)  # 4 standard errors


def test_it_prints_and_has_its_prior_and_its_name():
    assert "larger at night" in repr(MODEL)
    prior = np.log(MODEL.prior_predictive(Y, 400).prior["night_ratio"])
    assert (float(prior.mean()), float(prior.std())) == pytest.approx((0, 1), abs=4 / 400**0.5)
    with pytest.raises(ValueError, match="Rename that dimension"):
        MODEL.fit(Y.rename(row="night_ratio"))
