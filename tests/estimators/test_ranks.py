import numpy as np
import pytest
from scipy import stats

from bayesmf.data import simulate
from bayesmf.estimators import select_ranks
from benchmarks.papers import designs
from benchmarks.ranks import DESIGNS, HARDER, draw


def blocks(y, *args, **options):
    chosen = select_ranks(y, *args, **options)
    return chosen.trends, chosen.factors


def even_block(rng, shape, ranks, coefficient):
    """A block whose directions are equally strong, so that its ranks are beyond doubt."""
    row, col = (np.linalg.qr(rng.normal(size=size))[0] for size in zip(shape[1:], ranks, strict=True))
    return 4 * row @ designs.autoregress(rng.normal(size=(shape[0], *ranks)), coefficient) @ col.T


@pytest.mark.long
def test_auto_is_right_nine_times_in_ten():
    right = [
        blocks(draw(100 * n + run, *design)) == design for n, design in enumerate(DESIGNS) for run in range(6)
    ]
    assert np.mean(right) >= 0.9  # at the measured rate, this fails for one set of seeds in 200


@pytest.mark.parametrize("name", list(HARDER)[:5])
def test_auto_on_harder_panels(name):
    options = HARDER[name]
    for design in (((1, 1), (2, 2)), (None, None)):
        right = [
            blocks(draw(seed, *design, **options), season=options.get("season")) == design
            for seed in range(3)
        ]
        assert sum(right) >= 2


def test_auto_ignores_units_order_means_drifts_and_seasons():
    rng = np.random.default_rng(0)
    y = simulate(missing=0.1).y.values
    other = simulate(missing=0.1, means=100, drift=1, season=4).y.values[:, ::-1]
    other = other * np.outer(10 ** rng.uniform(-6, 6, 20), 10 ** rng.uniform(-3, 9, 15))
    plain, changed = select_ranks(y, season=4), select_ranks(other, season=4)
    assert (changed.trends, changed.factors) == ((1, 1), (2, 2))
    np.testing.assert_allclose(
        changed.evidence["rows"].persistence, plain.evidence["rows"].persistence, rtol=0.02
    )


def test_auto_respects_given_blocks():
    y = simulate().y
    assert blocks(y, trends=None) == (None, (3, 3))
    assert blocks(y, trends=(2, 2)) == ((2, 2), (1, 1))
    assert blocks(y, factors=(4, 1)) == ((1, 1), (4, 1))
    capped = select_ranks(y, trends=None, max_rank=2)
    assert capped.factors == (2, 2)
    assert "max_rank=2" in capped.reason
    assert select_ranks(y).reason.startswith("Found 1 × 1 trends and 2 × 2 stationary factors.")


def test_auto_tells_shocks_from_factors():
    chosen = select_ranks(simulate(shocks=(1, 2), missing=0.1).y, shocks="auto")
    assert (chosen.trends, chosen.factors, chosen.shocks) == ((1, 1), (2, 2), (1, 2))


@pytest.mark.parametrize("case", ["constant", "copy", "every third", "staggered", "tiny noise", "one column"])
def test_auto_on_awkward_panels(case):
    expected = (1, 1), (4, 1) if case == "one column" else (2, 2)
    # One random walk in twenty happens to look stationary.
    assert sum(blocks(awkward(case, seed)) == expected for seed in range(5)) >= 4


def awkward(case, seed):
    y = simulate(noise=1e-6 if case == "tiny noise" else 0.3, missing=0.05, seed=seed).y.values.copy()
    time = np.indices(y.shape)[0]
    if case == "constant":
        y[:, 0, 0], y[:, 1] = 4, time[:, 1]
    elif case == "copy":
        y[:, 0, 0] = y[:, 1, 1]
    elif case == "every third":
        y[time % 3 > 0] = np.nan
    elif case == "staggered":
        y[(time + np.random.default_rng(0).integers(2, size=y.shape[1:])) % 2 > 0] = np.nan
    elif case == "one column":
        y = y.reshape(200, -1, 1)[:, :60]
    return y


@pytest.mark.parametrize("shape", [(2, 3, 3), (5, 4, 4), (12, 6, 1), (50, 1, 1), (50, 2, 1)])
def test_auto_finds_nothing_in_tiny_noise_panels(shape):
    assert blocks(np.random.default_rng(0).normal(size=shape)) == (None, None)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("eigenvalue_ratio", {"alpha": -1}),
        ("eigenvalue_ratio", {"moment": "autocovariance"}),
        ("eigenvalue_ratio", {"moment": "lagged", "two_step": True}),
        ("max_ratio", {}),
        ("sum_ratio", {}),
    ],
)
def test_ratios_find_clear_factors(method, options, missing):
    y = simulate(factors=(3, 2), trends=None, missing=missing, means=3).y
    chosen = select_ranks(y, method, **options)
    assert chosen.factors == (3, 2)
    assert chosen.evidence["rows"].ratio.idxmax() == 3
    assert select_ranks(y[:, :, :1], method, **options).factors[1] == 1


def test_two_steps_beat_one_on_weak_factors():
    rng = np.random.default_rng(1)
    panels = [designs.weak_factors(rng, (200, 20, 20), (0.5, 0.5))[0] for _ in range(50)]
    one, two = (
        np.array([blocks(y, "sum_ratio", two_step=s)[1] == (3, 3) for y in panels]) for s in (False, True)
    )
    assert stats.binomtest(np.sum(two > one), np.sum(two != one), alternative="greater").pvalue < 0.01


@pytest.mark.parametrize("criterion", ["static", "it0", "it1", "it2"])
@pytest.mark.parametrize("design", [((1, 1), (2, 1)), (None, (2, 2)), ((1, 1), None), (None, None)])
def test_anti_projection_ranks_in_any_unit(criterion, design):
    y = simulate((200, 30, 20), trends=design[0], factors=design[1], lags=0).y
    assert {blocks(y * unit, "anti_projection", criterion=criterion) for unit in (1e-6, 1e6)} == {design}


def test_anti_projection_ranks_do_not_feel_gaps():
    for seed in range(3):
        sim = simulate((200, 30, 20), lags=0, missing=0.1, seed=seed)
        assert blocks(sim.y, "anti_projection") == blocks(sim.complete, "anti_projection")


@pytest.mark.parametrize("test", ["rank", "max_correlation", "ljung_box"])
@pytest.mark.parametrize("ranks", [(1, 3), (2, 1), None])
def test_diagonal_path(test, ranks):
    # At this level, the few true nulls on the way are rejected once in some hundred seeds.
    rng, shape = np.random.default_rng(2), (600, 4, 5)
    y = rng.normal(size=shape) + (even_block(rng, shape, ranks, 0.7) if ranks else 0)
    chosen = select_ranks(y, "diagonal_path", test=test, test_lags=2, level=0.002, draws=500)
    assert chosen.factors == ranks
    assert chosen.evidence["path"].reject.iloc[0] == (ranks is not None)


def test_diagonal_path_sees_through_shocks_and_gaps():
    rng, shape = np.random.default_rng(3), (1000, 8, 8)
    y = rng.normal(size=shape) + even_block(rng, shape, (2, 1), 0.7) + even_block(rng, shape, (2, 2), 0)
    assert select_ranks(y, "eigenvalue_ratio").factors != (2, 1)
    y[100:130] = np.nan
    chosen = select_ranks(y, "diagonal_path", level=0.002)
    assert (chosen.factors, chosen.shocks) == ((2, 1), (2, 2))
