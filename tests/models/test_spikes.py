"""Gao and Tsay's noise, and a model without an intercept."""

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.parameters import BlockParameters, Parameters, Side, State
from bayesmf.statespace.linalg import kron

WHITE = {"trends": None, "noise_lags": 0, "drift": False, "volatility": None}


def two_way(rng, periods=400, table=(5, 4), memory=0.8):
    """``L X R'`` with memory in X's first entry alone; and that entry's part."""
    left, right = (rng.normal(size=(size, size)) * np.r_[1, 0.8, [0.1] * (size - 2)] for size in table)
    for side in (left, right):
        side[:, 1] += side[:, 0]  # so that no projection can part the two
    latent = rng.normal(size=(periods, *table))
    for time in range(1, periods):
        latent[time, 0, 0] += memory * latent[time - 1, 0, 0]
    return left @ latent @ right.T, latent[:, :1, :1] * np.outer(left[:, 0], right[:, 0])


def test_the_corner_is_found_in_any_coordinates():
    rng, ranks, wide = np.random.default_rng(0), (2, 1), (3, 3)
    latent, sides, corners, changes = rng.normal(size=(1, 9, *wide)), [], [], []
    for rank, size in zip(ranks, wide, strict=True):
        loadings, transition = rng.normal(size=(6, size)), np.zeros((2, size, size))
        transition[:, :rank, :rank] = rng.normal(size=(2, rank, rank))
        changes.append(change := rng.normal(size=(4, size, size)))  # each draw has its own
        back = np.linalg.inv(change)
        sides.append(Side(loadings @ back, change[:, None] @ transition @ back[:, None], back))
        corners.append((loadings[:, :rank], transition[:, :rank, :rank]))
    path = (changes[0][:, None] @ latent @ changes[1][:, None].mT).reshape(4, 9, -1)
    draws = State(Parameters({"factors": BlockParameters(*sides)}, None, None, None, {}), path)

    found = without_spikes(draws, bmf.MatrixFactorModel(factors=ranks, noise_spikes=(1, 2)))
    row, col = found.parameters.blocks["factors"]
    design, true = kron(row.loadings, col.loadings), kron(corners[0][0], corners[1][0])
    expected = {
        "signal": (found.path @ design.mT, latent[0, :, :2, 0] @ true.T),
        "step": (
            design[:, None] @ kron(row.transition, col.transition) @ np.linalg.pinv(design)[:, None],
            true @ kron(corners[0][1], corners[1][1]) @ np.linalg.pinv(true),
        ),
        "covariance": (
            (root := design @ np.linalg.inv(kron(row.whitener, col.whitener))) @ root.mT,
            true @ true.T,
        ),
    }
    for name, (ours, theirs) in expected.items():
        np.testing.assert_allclose(ours, np.broadcast_to(theirs, ours.shape), atol=1e-7, err_msg=name)
    np.testing.assert_allclose(row.loadings, np.broadcast_to(row.loadings[0], row.loadings.shape), atol=1e-8)


def test_auto_finds_spikes_only_beside_factors_with_memory():
    def spikes(y):
        return resolve(bmf.MatrixFactorModel(factors=(1, 1), **WHITE), y, None, None).model.noise_spikes

    rng = np.random.default_rng(1)
    assert spikes(two_way(rng)[0]) == (2, 2)
    assert spikes(two_way(rng, memory=0.0)[0]) is None
    assert spikes(bmf.simulate((400, 5, 4), factors=(1, 1), trends=None).y) is None


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:EM was still improving")
def test_a_fit_without_an_intercept_tells_the_spikes_from_the_signal(tmp_path):
    y, signal = two_way(np.random.default_rng(2))
    model = bmf.MatrixFactorModel(factors=(1, 1), noise_spikes=(1, 1), intercept=False, **WHITE)
    model.fit(y, "em", draws=40, init=bmf.estimators.projected(y, (1, 1)), progress=False).save(
        tmp_path / "fit.nc"
    )
    fit = bmf.load(tmp_path / "fit.nc")
    # Even the true loadings leave what the noise has along them.
    axis = np.linalg.svd(signal.reshape(len(y), -1), full_matrices=False)[2][0]
    along = ((y - signal).reshape(len(y), -1) @ axis)[:, None] * axis
    assert (fit.signal().mean().to_numpy() - signal).std() < along.std() / 2
    assert fit.loadings("factors").row.shape[-1] == 1
    assert "intercept" not in fit.idata.posterior
    assert abs(fit.signal("intercept").mean()).max() < 1e-4 * y.std()
    # Forecasts keep the spikes, or they would be far too narrow.
    assert np.sqrt((fit.forecast(30).std()[-10:] ** 2).mean()) == pytest.approx(y.std(), rel=0.2)
    share = fit.summary().variance.loc["factors", "median"]
    assert share == pytest.approx(np.diff(signal, axis=0).var() / np.diff(y, axis=0).var(), abs=0.1)
    assert resolve(fit.model, y, None, fit.anchor).model == fit.model
    drawn = fit.signal().draws().to_numpy()
    corner, rest = (np.diff(part, axis=1).var(1) for part in (drawn, y - drawn))
    # The summary leaves out the covariance of the spikes with the other noise: a chance correlation of 400^-0.5.
    expected = (corner / (corner + rest)).mean((0, 2))
    np.testing.assert_allclose(fit.summary().common.loc["row", "factors"], expected, rtol=0.05)


def test_without_an_intercept_every_regressor_starts_from_zero():
    y, exog = np.random.default_rng(0).normal(5, size=(30, 2, 2)), np.arange(30.0) ** 2
    model = bmf.MatrixFactorModel(factors=None, trends=None, drift=True, intercept=False)
    with pytest.warns(UserWarning, match="far from zero"):
        inputs = resolve(model, y, exog, None)
    assert not inputs.anchor.scaling.centre.any()
    np.testing.assert_allclose(
        inputs.problem.regressors[:2, 1:], [[1, -1, -1, 0], [2, -2, -2, 1 / exog.std()]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": (1, 1), "noise_spikes": (0, 0)}, "pair of counts"),
        ({"noise_spikes": (1, 1)}, "give their ranks too"),
        ({"factors": (2, 2), "noise_spikes": (1, 1)}, "with its noise_spikes, exceeds"),
        ({"intercept": "no"}, "intercept must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        bmf.MatrixFactorModel(**options).fit(np.random.default_rng(0).normal(size=(30, 2, 2)))
