"""A term needs only its class and a line in the list, even if it brings a pool of its own."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesmf as bmf
from bayesmf import terms
from bayesmf.core.parameters import by_series
from bayesmf.core.pooling import PooledQuantity
from bayesmf.terms.base import Description, ScaleTerm
from tests.problems import quick

pytestmark = pytest.mark.usefixtures("unoptimised")

CENTRE, SD = 3.0, 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bystander(ScaleTerm):
    """A pooled value for each series, and a path. The data depend on neither, so both keep their prior."""

    table: Any
    path: Any

    name = "bystander"
    request = ("transform", "log")  # an argument that exists already
    site_names: ClassVar = {"path": "bystander_path"}
    result_names = ("bystander*",)
    paths = ("path",)

    @classmethod
    def describe(cls, model):
        return Description("", "A bystander looks on") if cls.is_in(model) else None

    @classmethod
    def pooled_priors(cls, model):
        return {"bystander": [PooledQuantity("bystander", CENTRE, SD)]}

    @property
    def pooled(self):
        return {"bystander": self.table}

    @classmethod
    def visit_sites(cls, site, problem, pooled):
        return cls(pooled["bystander"], site("bystander_path", terms.base.normal_site(0, 1, len(problem.y))))

    @classmethod
    def start(cls, problem):
        return cls(np.full((1, *problem.shape[1:]), CENTRE), np.zeros(len(problem.y)))

    @classmethod
    def draw(cls, state, problem, squares, effects, randomness):
        own = effects["bystander"]
        table = own.mean + own.sd * randomness.normal(*own.mean.shape)
        return state.parameters.with_scale(cls(table, randomness.normal(len(squares)))), squares

    @classmethod
    def draw_states(cls, state, problem, squares, held, randomness):
        own = state.parameters.scale(cls)
        path = jnp.where(jnp.arange(len(squares)) < held, own.path, randomness.normal(len(squares)))
        return state.parameters.with_scale(replace(own, path=path)), squares

    def extended(self, horizon, normal):
        return replace(self, path=np.hstack([self.path, normal(len(self.path), horizon)]))

    def variables(self, dims):
        return {"bystander": (dims[1:], self.table[:, 0]), "bystander_path": (dims[:1], self.path)}


def test_a_new_term_reaches_everything_and_disturbs_no_other_pool(tmp_path):
    y = np.exp(bmf.simulate((50, 4, 3), factors=None, trends=None, noise_lags=1, seed=0).y / 10)
    model = bmf.MatrixFactorModel(factors=None, trends=None, noise_lags=1, volatility=None, transform="log")
    without = quick(y[:-2], model, draws=1000).idata.posterior
    terms.TERMS.append(Bystander)
    try:
        assert "A bystander looks on" in repr(model)
        with pytest.raises(ValueError, match='cannot fit transform="log"'):
            model.fit(y, "em")
        with pytest.raises(ValueError, match="Rename that dimension"):
            model.fit(y.rename(row="bystander"))
        fit = quick(y[:-2], model, draws=1000)
        fit.update(y[-2:], progress=False).save(tmp_path / "fit.nc")
        posterior, updated = fit.idata.posterior, bmf.load(tmp_path / "fit.nc").idata.posterior
        prior = model.prior_predictive(y, 200).prior
    finally:
        terms.TERMS.remove(Bystander)

    assert list(posterior["pooled"]) == ["log_noise_scale", "noise_pacf_1", "bystander"]
    # One series' prior sd is about 0.4, and each mean is over hundreds of effective draws.
    assert float(posterior["bystander"].mean()) == pytest.approx(CENTRE, abs=0.15)
    assert float(prior["bystander"].mean()) == pytest.approx(CENTRE, abs=0.15)
    for name in ("noise_scale", "noise_pacf"):
        change = (posterior[name] - without[name]).mean(["chain", "draw"]) / without[name].std(
            ["chain", "draw"]
        )
        assert np.abs(by_series(change.to_numpy())).max() < 5 * np.sqrt(2 / 500)  # at an ESS of 500
    assert updated["bystander_path"].shape == (2, 1000, 50)
    np.testing.assert_array_equal(updated["bystander_path"][..., :30], posterior["bystander_path"][..., :30])
