"""What "auto" makes of panels whose truth is known."""

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from tests.problems import correlated_panel, equicorrelation


def chosen(y, **options):
    return resolve(bmf.MatrixFactorModel(**options), y, None, None)


@pytest.mark.long
@pytest.mark.parametrize("shape", [(200, 20, 15), (60, 20, 15), (200, 8, 5)])
def test_true_blocks_are_kept_beside_unequal_noise(shape):
    for seed in range(3):
        sim = bmf.simulate(shape, missing=0.1, seed=seed)
        inputs = chosen(
            sim.signal + (sim.y - sim.signal) * np.random.default_rng(seed).lognormal(0, 0.5, shape[1:])
        )
        assert (inputs.model.trends, inputs.model.factors) == (
            inputs.rank_selection.trends,
            inputs.rank_selection.factors,
        )
        assert inputs.model.ranks
        assert inputs.model.factors_in == "levels"
        assert (inputs.model.noise_correlation, inputs.model.volatility) == (None, None)


@pytest.mark.parametrize(
    ("rows", "cols", "expected"), [(0.5, 0, "rows"), (0, 0.5, "cols"), (0.5, 0.5, "both")]
)
def test_correlated_surprises_get_a_correlation_and_no_block(rows, cols, expected):
    y = correlated_panel(150, equicorrelation(10, rows), equicorrelation(8, cols), 1.0)
    assert chosen(y).model.factors_in == "innovations"
    inputs = chosen(y, factors_in="levels")
    assert (inputs.model.ranks, inputs.model.noise_correlation) == ({}, expected)
    assert inputs.rank_selection.trends
    assert chosen(y, noise_correlation=None).model.ranks
    assert chosen(y, factors=None, trends=None).model.noise_correlation == expected


def test_steady_growth_alone_keeps_no_block():
    y = bmf.datasets.penn_world_table()
    assert chosen(y, transform="log").model.factors_in == "innovations"
    model = chosen(y, transform="log", factors_in="levels").model
    assert (model.ranks, model.drift, model.noise_correlation) == ({}, "recent", "both")


def test_a_number_of_drift_changes_keeps_its_meaning():
    model = chosen(bmf.datasets.penn_world_table(), transform="log", drift_changes=1).model
    assert (model.drift, model.drift_changes) == (True, 1)


@pytest.mark.parametrize(
    "periods", [slice(-2, None), slice(50, 51), slice(50, None)], ids=["crash", "spike", "shift"]
)
def test_wild_periods_do_not_change_the_ranks(periods):
    y = bmf.simulate((100, 6, 5), factors=(1, 1), trends=None, seed=2).y.to_numpy()
    assert chosen(y).model.ranks == {"factors": (1, 1)}
    y[periods] -= np.random.default_rng(0).uniform(20, 80, (6, 5))
    assert chosen(y).model.ranks == {"factors": (1, 1)}


def test_a_storm_in_some_series_gets_each_series_its_own_volatility():
    y = np.random.default_rng(0).normal(size=(100, 6, 5))
    y[-20:, 0] *= 8
    assert chosen(y, factors_in="levels").model.volatility == "series"


def test_storms_that_the_factors_share_get_a_common_volatility():
    sim, rng = bmf.simulate((300, 10, 8), factors=(2, 2), seed=0), np.random.default_rng(0)
    shared, own = (
        np.exp(sd * rng.normal(size=(10, *table))).repeat(30, 0)
        for sd, table in ((0.5, (1, 1)), (0.3, (10, 8)))
    )
    y = shared * (sim.signal + own * (sim.y - sim.signal))
    model = chosen(y, factors_in="levels").model
    assert (model.factors, model.volatility) == ((2, 2), "common")


def test_blocks_give_way_to_the_innovations_where_their_noise_is_not_plain():
    sim, rng = bmf.simulate((200, 12, 10), factors=(1, 1), trends=None, seed=0), np.random.default_rng(0)
    noise = (sim.y - sim.signal).to_numpy()
    stormy = noise * np.exp(0.4 * np.sin(np.arange(200)[:, None, None] / 15 + rng.uniform(0, 7, (12, 10))))
    echoing = stormy + 0.6 * np.roll(stormy, 3, 0)

    def place(strength, noise):
        inputs = chosen(strength * sim.signal + noise)
        assert inputs.rank_selection.factors == (1, 1)
        return inputs.model.factors_in

    assert place(0.4, noise) == place(3, stormy) == "levels"
    assert place(0.4, stormy) == place(3, echoing) == "innovations"


def test_default_blocks_beside_correlated_noise_are_one_numpyro_model(monkeypatch):
    monkeypatch.setattr("bayesmf.auto.blocks.stand_out", lambda selection: True)
    signal = bmf.simulate((100, 12, 10), factors=None, drift=0.1, seed=0).signal
    y = 5 * signal + correlated_panel(100, equicorrelation(12, 0.1), np.eye(10), 0.0)
    model = chosen(y).model
    assert (model.factors_in, model.drift, model.noise_correlation) == ("levels", True, "rows")
    assert chosen(y, factors_in="levels").model.drift == "recent"
    # Only the sites' names are wanted, so any start will do.
    monkeypatch.setattr("bayesmf.inference.levels.guesses.MOST_RANDOM_STARTS", 0)
    monkeypatch.setattr("bayesmf.inference.levels.search.ROUND", 1)
    assert any(
        name.startswith("row_correlation") for name in bmf.MatrixFactorModel().numpyro_model(y).init_values
    )


def test_random_walks_with_a_factor_in_their_steps_get_the_innovations():
    rng = np.random.default_rng(0)
    factor, own = rng.normal(size=(200, 1, 1)), rng.normal(size=(200, 8, 6)).cumsum(0)
    inputs = chosen(factor.cumsum(0) + own)
    assert inputs.rank_selection.trends or inputs.rank_selection.factors
    assert inputs.model.factors_in == "innovations"
    assert chosen(factor + own).model.factors_in == "levels"
