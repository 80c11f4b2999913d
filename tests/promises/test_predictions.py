"""A kept fit predicts the distribution that a release drew from it, whatever the random numbers.

The record has the k-th smallest of N draws. Of n further draws from the same distribution, the number below that is
beta-binomial (n, k, N + 1 - k), whatever the distribution's shape. So the limits hold for heavy tails too, where a
mean has no standard error. Using each draw of the parameters equally often only narrows the count's spread.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import betabinom

import bayesmf as bmf
from tools.record_predictions import predictions, quantities, record_of

SAVED = Path(__file__).parent / "saved"
DRAWS = 8000
# At most so often do new random numbers fail one prediction of one fit. Its comparisons share this equally.
FALSE_FAILURES = 1e-6
ROUNDING = 1e-8
CASES = [
    (path, name)
    for path in sorted(SAVED.glob("*/*.nc"))
    for name in json.loads(record_of(path).read_text(encoding="utf-8"))["predictions"]
]
load = cache(bmf.load)


def each(cases):
    ids = [f"{path.parent.name}-{path.stem}-{name}" for path, name in cases]
    return pytest.mark.parametrize(("path", "name"), cases, ids=ids)


def kept_for(path, name):
    return json.loads(record_of(path).read_text(encoding="utf-8"))["predictions"][name]


@cache
def draws_of(path, name, count=DRAWS):
    return predictions(load(path))[name].draws(count).to_numpy()


def limits(kept, count):
    """For each recorded rank, the fewest and the most of ``count`` draws that may lie below its quantile."""
    tail = FALSE_FAILURES / (2 * len(kept["ranks"]) * len(kept["quantiles"]))
    ranks = np.array(kept["ranks"])[:, None]
    chances = betabinom.pmf(np.arange(count + 1), count, ranks, kept["draws"] + 1 - ranks)
    return (chances.cumsum(1) <= tail).sum(1), count - (chances[:, ::-1].cumsum(1) <= tail).sum(1)


def departures(kept, draws):
    """The cells and sums whose draws lie further from the record than Monte Carlo error allows."""
    (fewest, most), found = limits(kept, len(draws)), {}
    for name, own in quantities(draws, kept["scales"]).items():
        quantiles = np.array(kept["quantiles"][name])[:, None]
        slack = ROUNDING * np.abs(quantiles)
        below, up_to = (own < quantiles - slack).sum(1), (own <= quantiles + slack).sum(1)
        if not np.isfinite(own).all():
            found[name] = "some draws are not finite"
        elif (below > most).any() or (up_to < fewest).any():
            found[name] = f"{below} draws lie below the quantiles, and {fewest} to {most} should"
    return found


@each(CASES)
def test_a_kept_fit_predicts_what_its_release_did(path, name):
    kept, y = kept_for(path, name), load(path).y.to_numpy()
    draws = draws_of.__wrapped__(path, name)
    assert not departures(kept, draws)

    if name == "impute":
        known = np.ones(y.shape, bool)
        known[tuple(np.array([cell.split() for cell in kept["scales"]], int).T)] = False
        np.testing.assert_allclose(draws[:, known] - y[known], 0, atol=ROUNDING * np.nanmax(np.abs(y)))


@each(CASES)
def test_the_statistics_of_a_prediction_are_those_of_its_draws(path, name):
    prediction = predictions(load(path))[name]
    draws, frame = prediction.draws().to_numpy(), prediction.to_frame()
    quantiles = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    expected = np.stack([draws.mean(0), draws.std(0), *quantiles])
    found = np.stack([prediction.mean(), prediction.std(), *prediction.quantile([0.05, 0.5, 0.95])])
    for own in (found, frame[["mean", "std", "5%", "50%", "95%"]].to_numpy().T.reshape(found.shape)):
        np.testing.assert_allclose(own, expected, rtol=ROUNDING, atol=1e-12 * np.abs(expected).max())


# Heavy tails, gaps, and correlated noise under logs.
PROBES = [
    (SAVED / "50dbaff" / "student.nc", "forecast"),
    (SAVED / "59c185b" / "default.nc", "impute"),
    (SAVED / "59c185b" / "default_logs.nc", "forecast"),
]


@each(PROBES)
def test_other_random_numbers_pass(path, name):
    # Neighbours share their parameters, so each half uses all of those, and no random number of the other half.
    draws = draws_of(path, name, 2 * DRAWS)
    for half in (draws[::2], draws[1::2]):
        assert not np.array_equal(half, draws_of(path, name))
        assert not departures(kept_for(path, name), half)


@each(PROBES)
@pytest.mark.parametrize(("shift", "spread"), [(0.15, 1), (-0.15, 1), (0, 1.25), (0, 0.8), (np.nan, 1)])
def test_a_shifted_mean_or_a_wrong_spread_in_one_cell_is_found(path, name, shift, spread):
    kept, draws = kept_for(path, name), draws_of(path, name).copy()
    cell = list(kept["scales"])[-1]
    own = draws[(slice(None), *map(int, cell.split()))]
    own[:] = own.mean() + shift * own.std() + spread * (own - own.mean())
    assert cell in departures(kept, draws)


@pytest.mark.parametrize(("axes", "total"), [((1,), "* 0 0"), ((2, 3), "0 * *")], ids=["periods", "series"])
def test_draws_that_are_not_joint_are_found(axes, total):
    path, name = PROBES[-1]
    draws, rng = draws_of(path, name).copy(), np.random.default_rng(0)
    parts = np.moveaxis(draws, axes, range(len(axes)))
    for position in np.ndindex(parts.shape[: len(axes)]):
        parts[position] = rng.permutation(parts[position])
    found = departures(kept_for(path, name), draws)
    assert total in found
    assert all("*" in quantity for quantity in found)
