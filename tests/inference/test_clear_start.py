"""The search for modes is left out only where the first guess leaves no doubt."""

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.inference.levels.clear_start import is_clear
from bayesmf.inference.levels.guesses import first_guesses

SHAPE, RNG = (150, 12, 10), np.random.default_rng(0)
SIM = bmf.simulate(SHAPE, factors=(1, 1), missing=0.1, noise=0.5, seed=1)
FACTOR, NOISE = SIM.blocks["factors"].signal, (SIM.y - SIM.signal).to_numpy()
OTHER = bmf.simulate(SHAPE, factors=(1, 1), trends=None, seed=2).signal.to_numpy()
ONE_BLOCK = {"trends": None}


def clear(y, **options):
    plain = {"factors": (1, 1), "trends": (1, 1), "noise_lags": 0, "drift": False, "volatility": None}
    inputs = resolve(bmf.MatrixFactorModel(**plain | options, noise_correlation=None), y, None, None)
    return is_clear(next(first_guesses(inputs.model, inputs.padded_problem)), inputs.padded_problem)


def test_strong_blocks_of_the_right_ranks_are_clear():
    assert clear(SIM.y)
    assert clear(SIM.y, noise_lags=1)
    assert clear(FACTOR + NOISE, **ONE_BLOCK)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (SIM.y, {"factors": (2, 2)}),
        (SIM.y, {"lags": 2}),
        (FACTOR + OTHER * FACTOR.std() / OTHER.std() + NOISE, ONE_BLOCK),
        (FACTOR + np.roll(FACTOR, 70, 0)[:, ::-1, ::-1] + NOISE, {}),
        (NOISE + 100 * (np.arange(SHAPE[0]) == 70)[:, None, None] * RNG.normal(size=(12, 1)), ONE_BLOCK),
    ],
    ids=["ranks too high", "later lags", "a rival factor", "no trend", "one wild period"],
)
def test_a_doubt_calls_for_the_search(y, options):
    assert not clear(y, **options)
