import numpy as np
import pytest
import xarray as xr

from bayesmf.data import as_panel, simulate


def test_defaults_are_the_reference_workload():
    sim = simulate()
    xr.testing.assert_identical(as_panel(sim.y), sim.complete)
    assert sim.y.shape == (200, 20, 15)
    assert {name: block.path.shape[1:] for name, block in sim.blocks.items()} == {
        "trends": (1, 1),
        "factors": (2, 2),
    }
    factors = sim.blocks["factors"]
    assert abs(factors.row_loadings).max() < 1
    assert (abs(np.diag(factors.row_transition[0]) - 0.75) < 0.15).all()
    assert np.linalg.matrix_rank(sim.noise_scale) == 1
    np.testing.assert_allclose(sim.signal, sum(block.signal for block in sim.blocks.values()))


def test_the_truth_leaves_standard_normal_innovations():
    sim = simulate((3000, 3, 2), shocks=(2, 1), lags=2, noise_lags=2, noise=0.5, drift=1, season=4)
    innovations = []
    for block in sim.blocks.values():
        residual = block.path[2:].copy()
        for lag, (a, b) in enumerate(zip(block.row_transition, block.col_transition, strict=True), 1):
            residual -= a @ block.path[2 - lag : -lag] @ b.T
        innovations.append(residual)
    noise = (sim.complete - sim.signal).values / sim.noise_scale
    first, second = sim.noise_coefficients
    innovations.append(noise[2:] - first * noise[1:-1] - second * noise[:-2])
    stacked = np.hstack([part.reshape(2998, -1) for part in innovations])
    with_lag = np.hstack([stacked[1:], stacked[:-1]])
    np.testing.assert_allclose(
        np.cov(with_lag.T), np.eye(with_lag.shape[1]), atol=0.12
    )  # 4.6 standard errors


@pytest.mark.parametrize("lags", [1, 3])
def test_stationary_parts_start_in_their_stationary_law(lags):
    sim = simulate((40, 100, 100), factors=(100, 100), trends=None, lags=lags, noise_lags=lags)
    for path in (sim.blocks["factors"].path, (sim.y - sim.signal).values):
        assert path[0].var() == pytest.approx(path[20:].var(), rel=0.07)  # four standard errors


def test_seeds_repeat_and_parts_are_independent():
    sim = simulate(missing=0.1, seed=3)
    xr.testing.assert_identical(sim.y, simulate(missing=0.1, seed=3).y)
    xr.testing.assert_identical(sim.complete, simulate(seed=3).y)
    assert not sim.complete.equals(simulate(seed=4).y)
    assert sim.y.isnull().mean() == pytest.approx(0.1, abs=0.006)
    np.testing.assert_array_equal(
        sim.blocks["factors"].path, simulate(trends=None, seed=3).blocks["factors"].path
    )


def test_deterministic_terms_without_blocks():
    sim = simulate((12, 2, 1), factors=None, trends=None, noise=0, means=5, drift=1, season=4)
    assert not sim.blocks
    xr.testing.assert_identical(sim.y, sim.deterministic)
    yearly = sim.y.values[4:] - sim.y.values[:-4]
    np.testing.assert_allclose(yearly - yearly[0], 0, atol=1e-12)
    assert abs(yearly).min() > 0
    assert np.diff(sim.y, axis=0).std(axis=0).min() > 0.1


@pytest.mark.parametrize(
    ("name", "bad"),
    [("shape", (9, 9)), ("factors", (21, 1)), ("trends", 1), ("lags", -1), ("missing", 10), ("season", 1)],
)
def test_bad_arguments_are_named(name, bad):
    with pytest.raises(ValueError, match=name):
        simulate(**{name: bad})
