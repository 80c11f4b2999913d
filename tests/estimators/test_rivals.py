"""The fitted model that settles close calls between ranks."""

import numpy as np
import pytest
import scipy

from bayesmf.data import simulate
from bayesmf.estimators import select_ranks
from bayesmf.estimators.ranks import rivals, whittle


def test_the_likelihood_of_a_trend_is_that_of_the_dense_gaussian(monkeypatch):
    monkeypatch.setattr(whittle, "_TOLERANCE", 1e-7)
    monkeypatch.setattr(whittle, "_MOST_STEPS", 2000)
    rng, periods = np.random.default_rng(0), 24
    y = rng.normal(size=(periods, 1, 1)).cumsum(0) * [[1.0], [-0.6], [0.8]] + rng.normal(size=(periods, 3, 1))
    flat_spectrum = scipy.fft.idct(np.full(y.shape, 0.5), axis=0, norm="ortho")
    found = whittle.log_likelihood(
        whittle.waves_of(y, flat_spectrum), np.array([(1, 1), (0, 0)]), [np.ones((3, 1)), np.ones((1, 1))]
    )

    time = np.arange(periods)
    contrasts = scipy.linalg.null_space([np.ones(periods), np.cos(np.pi * (time + 0.5) / periods)]).T
    walk, values = contrasts @ np.minimum.outer(time, time) @ contrasts.T, (contrasts @ y[..., 0]).ravel()

    def loss(x):
        covariance = np.kron(walk, np.outer(x[:3], x[:3])) + np.kron(
            np.eye(periods - 2), np.diag(np.exp(x[3:]))
        )
        return (values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]) / 2

    assert found == pytest.approx(-scipy.optimize.minimize(loss, [1, -1, 1, 0, 0, 0]).fun, abs=1e-3)


@pytest.mark.long
def test_a_fitted_model_mends_the_thresholds_in_small_panels(monkeypatch):
    panels = [simulate((200, 8, 5), missing=0.1, seed=seed).y for seed in range(1, 6)]

    def right(selections):
        return sum((own.trends, own.factors) == ((1, 1), (2, 2)) for own in selections)

    settled = list(map(select_ranks, panels))
    monkeypatch.setattr(rivals, "_FEWEST_PERIODS", np.inf)
    assert right(map(select_ranks, panels)) < 3 <= right(settled)
    table = settled[0].evidence["rivals"]
    assert tuple(table.iloc[0]) == (*settled[0].trends, *settled[0].factors, 0)
    assert f"by {table['behind'][1]:.0f} log points" in settled[0].reason


def test_the_reason_says_whether_the_call_was_clear():
    assert select_ranks(simulate(trends=None).y).reason.endswith("The choice is clear.")
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(size, size)) * 0.75 ** np.arange(size) for size in (14, 12))
    assert "doubt" in select_ranks(left @ rng.normal(size=(100, 14, 12)) @ right.T).reason


def test_the_reason_does_not_cite_a_count_that_the_trial_fits_overturned():
    chosen = select_ranks(simulate((100, 8, 5), missing=0.1).y)
    assert "rivals" in chosen.evidence
    assert "In trial fits" in chosen.reason
    assert "The series share" not in chosen.reason


@pytest.mark.parametrize("mess", ["no noise", "empty periods", "empty ends"])
def test_what_the_likelihood_cannot_judge_keeps_its_ranks(mess):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        factor = scipy.signal.lfilter([1], [1, -0.6], rng.normal(size=150))
        y = np.multiply.outer(factor, np.outer(rng.uniform(1, 2, 5), rng.uniform(1, 2, 4)))
        y += rng.normal(size=y.shape) * (mess != "no noise")
        y[{"no noise": [], "empty periods": np.arange(150) % 3 > 0, "empty ends": slice(80)}[mess]] = np.nan
        chosen = select_ranks(y)
        assert (chosen.trends, chosen.factors) == (None, (1, 1))
