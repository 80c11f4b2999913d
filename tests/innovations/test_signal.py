"""The spread of the signal's totals."""

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto import innovations
from tests.problems import quick


@pytest.mark.parametrize(("across_rows", "across_cols"), [(0.0, 0.0), (0.8, 0.0), (0.8, 0.8)])
def test_the_errors_of_seasons_add_up_as_the_noise_does(across_rows, across_cols, monkeypatch):
    """With the same regressors, least-squares estimates are correlated exactly as the series' noise is."""
    monkeypatch.setattr(innovations, "MOST_SETTINGS", 128)
    row, col = (
        np.linalg.cholesky(own + (1 - own) * np.eye(size))
        for own, size in ((across_rows, 5), (across_cols, 4))
    )
    rng = np.random.default_rng(0)
    noise = row @ rng.normal(size=(64, 5, 4)) @ col.T
    # Each has its own season, as a shared one would itself correlate the first errors.
    y = noise + np.tile(rng.normal(0, 0.5, (4, 5, 4)), (16, 1, 1))
    season = quick(y, bmf.MatrixFactorModel(season=4), draws=150, warmup=30).signal("season")
    for dims, axes in (("row", 1), ("col", 2), (("row", "col"), (1, 2))):
        found = season.sum(dims).std().mean() / season.std().mean()
        assert float(found) == pytest.approx(noise.sum(axes).std() / noise.std(), rel=0.15)
