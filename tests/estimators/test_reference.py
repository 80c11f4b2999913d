"""Every value that the R packages computed; see reference/README.md."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayesmf import estimators as est

FOLDER = Path(__file__).parent / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
Y = pd.read_csv(FOLDER / "panel.csv").set_index(["time", "row", "col"]).value.to_xarray().values


def projectors(estimate):
    row, col = estimate.row_loadings.values, estimate.col_loadings.values
    return {"P_row": row @ row.T / len(row), "P_col": col @ col.T / len(col)}


def products(method):
    fit = est.mar(Y[:, :3, :2], method=method, tolerance=1e-12)
    return {
        "kron_B_A": np.kron(fit.col_transition[0], fit.row_transition[0]),
        "kron_Sc_Sr": np.kron(fit.col_cov, fit.row_cov),
    }


OURS = {
    "alpha_pca_-1": lambda: projectors(est.alpha_pca(Y, (3, 2), alpha=-1)),
    "alpha_pca_0": lambda: projectors(est.alpha_pca(Y, (3, 2))),
    "alpha_pca_1": lambda: projectors(est.alpha_pca(Y, (3, 2), alpha=1)),
    "projected": lambda: projectors(est.projected(Y, (3, 2))),
    "projected_iterated": lambda: projectors(est.projected(Y, (3, 2), iterate=True)),
    "autocovariance_lags1": lambda: projectors(est.autocovariance(Y, (3, 2), 1, convention="topup")),
    "autocovariance_lags2": lambda: projectors(est.autocovariance(Y, (3, 2), 2, convention="topup")),
    "mar_projection": lambda: products("projection"),
    "mar_least_squares": lambda: products("least_squares"),
    "mar_mle": lambda: products("mle"),
    "rank_test_3x2": lambda: vars(est.white_noise_test(Y[:, :3, :2])),
    "rank_test_9x9": lambda: vars(est.white_noise_test(Y[:, :9, :9])),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_matches_r(name):
    ours, entry = OURS[name](), EXPECTED[name]
    for key, value in entry["result"].items():
        np.testing.assert_allclose(ours[key], value, rtol=0, atol=entry["atol"], err_msg=key)
