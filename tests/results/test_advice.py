"""What a fit says about its run is readable, and suits its model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.results import convergence
from bayesmf.results.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")

SAVED = Path(__file__).parents[1] / "promises" / "saved" / "50dbaff"


@pytest.fixture(scope="module")
def fit():
    labels = {"time": np.arange(20), "country": list("ABCD"), "variable": ["x", "y"]}
    y = xr.DataArray(np.random.default_rng(0).normal(size=(20, 4, 2)), labels)
    model = bmf.MatrixFactorModel(factors_in="innovations")
    return model.fit(y, draws=10, warmup=5, chains=2, progress=False)


def test_a_divergence_is_blamed_on_blocks_only_in_the_levels(fit):
    def message(record):
        posterior = record.posterior._replace(sample_stats={"diverging": np.array([[True, False]])})
        (found,) = convergence.problems(replace(record, posterior=posterior), diagnose({}))
        assert found.startswith("NUTS diverged in 1 of 2 draws")
        return found

    assert "weak blocks" in message(bmf.load(SAVED / "nuts.nc")._record)
    assert "blocks" not in message(fit._record)
    assert "longer warmup" in message(fit._record)


def test_a_pareto_k_is_printed_only_if_it_is_known():
    record = bmf.load(SAVED / "svi.nc")._record
    assert convergence.describe_run(record).endswith("ELBO -112.8; 16 draws")
    known = replace(
        record, posterior=record.posterior._replace(report=record.posterior.report | {"pareto_k": 0.5})
    )
    assert convergence.describe_run(known).endswith("ELBO -112.8, Pareto k 0.50; 16 draws")


def test_the_diagnostics_name_the_pair_of_a_correlation(fit):
    assert fit.diagnostics.loc["noise_col_correlation", "worst"].endswith("='x and y'")
    pairs = convergence.diagnosed_variables(fit._record)["noise_row_correlation"]
    root = fit._record.draws.correlations[0].root
    np.testing.assert_allclose(
        pairs.sel(noise_row_correlation_pair="A and D").to_numpy().ravel(),
        np.vecdot(root[:, 0], root[:, 3]),
        atol=1e-6,
    )
