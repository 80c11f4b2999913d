"""Small problems for the tests of the engines."""

import numpy as np

import bayesmf as bmf
from bayesmf import fitting
from bayesmf.inference import start
from bayesmf.inference.setup import set_up

PLAIN = {"errors": "normal", "volatility": None}


def starting_point(y, exog=None, **options):
    """The spectral start and its problem, without EM."""
    setup = set_up(bmf.MatrixFactorModel(**PLAIN | options), y, exog, None, robust=True)
    guess = fitting.first_guesses(setup, None)[0]
    return start.anchored(start.with_robust_terms(guess, setup.problem), setup.problem)


def gappy_panel(shape=(14, 4, 3), seed=0):
    """With scattered gaps, an empty period, a late start and a ragged end."""
    y = bmf.simulate(shape, factors=(1, 1), missing=0.15, seed=seed).y
    y[shape[0] // 2] = y[:3, 0, 0] = y[-2:, 1, 1] = np.nan
    return y
