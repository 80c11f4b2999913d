"""Stacking, against mixtures whose best weights are known and a panel whose two modes are known."""

import warnings

import numpy as np
import pytest
from scipy import optimize, signal, stats

import bayesmf as bmf
from bayesmf.fit import from_record
from bayesmf.inference.levels import stacking
from bayesmf.models.components.student import StudentTails
from bayesmf.models.parameters import State
from bayesmf.results import convergence, modes
from bayesmf.results.diagnostics import rhat_and_ess
from tests.problems import quick

pytestmark = pytest.mark.long

MODEL = bmf.MatrixFactorModel(
    factors=(1, 1), trends=None, noise_lags=0, drift=False, volatility=None, noise_correlation=None
)
PERIODS, FIRST, SECOND = 80, slice(4), slice(4, 8)


def autoregressive(persistence, shape, seed=0):
    """Of unit variance, along the second axis."""
    shocks = np.random.default_rng(seed).normal(size=shape) * np.sqrt(1 - persistence**2)
    shocks[:, 0] /= np.sqrt(1 - persistence**2)
    return signal.lfilter([1], [1, -persistence], shocks, 1)


def test_the_weights_are_those_of_the_mixture_that_made_the_data():
    rng, centres, shares = np.random.default_rng(0), np.array([-2.0, 1.0, 6.0]), [0.7, 0.3, 0.0]
    values = rng.normal(rng.choice(centres, 20_000, p=shares))
    weights = stacking.stacking_weights(stats.norm.logpdf(values, centres[:, None]))
    # Four standard errors.
    np.testing.assert_allclose(weights, shares, atol=0.015)


def test_the_weights_maximise_the_score_however_small_the_densities():
    logs = np.random.default_rng(1).normal(size=(2, 12)) + np.array([[0.5], [0.0]])

    def loss(weight):
        return -np.log([weight, 1 - weight] @ np.exp(logs)).sum() - stats.beta.logpdf(weight, 1.5, 1.5)

    best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-9}).x
    np.testing.assert_allclose(stacking.stacking_weights(logs - 5000), [best, 1 - best], atol=1e-6)


def test_chains_are_grouped_by_what_any_variable_tells_apart():
    first, second = autoregressive(0.5, (5, 500, 30)), autoregressive(0.5, (5, 500), 1)
    first[[1, 4], :, 7] += 1.5
    first[..., 0] = 1.0
    second[3] -= 1.5
    assert stacking.group_chains([first, second], 5).tolist() == [0, 1, 0, 2, 1]


@pytest.mark.parametrize("persistence", [0.97, 0.99, 0.9999])
def test_slow_chains_are_not_taken_for_modes(persistence):
    draws = autoregressive(persistence, (4, 1000, 200))
    assert rhat_and_ess(draws)[0].max() > 1.05
    assert not stacking.group_chains([draws], 4).any()


def test_any_even_part_of_the_resampled_draws_has_the_weights():
    positions = stacking.resampled_positions(np.array([0, 1, 0, 2]), np.array([0.25, 0.75, 0.0]), 400)
    assert np.bincount(positions // 100, minlength=4).tolist() == [50, 300, 50, 0]
    assert np.bincount(positions[::10] // 100, minlength=4).tolist() == [5, 30, 5, 0]
    assert set(positions) >= set(range(100, 200))


@pytest.fixture(scope="module")
def split():
    """A fit and its warnings. Two groups of rows have a factor each, and the model has room for one.

    Both factors end far above zero, so a mode forecasts that for the group that it follows, and zero for the other.
    """
    rng, paths = np.random.default_rng(0), autoregressive(0.8, (2, PERIODS), 3)
    paths[:, -4:] = np.linspace(paths[:, -5], 2.5, 4).T
    # Made uncorrelated, so that no compromise between the groups fits.
    paths = np.linalg.qr(np.column_stack([np.ones(PERIODS), paths.T])).Q.T[1:] * np.sqrt(PERIODS)
    paths *= np.sign(paths[:, -1:])
    noise = rng.normal(0, 0.5, (PERIODS, 8, 3))
    # An anchor on all rows admits both modes.
    anchor = quick(paths[0][:, None, None] + noise, MODEL, draws=10, warmup=10).anchor
    y = np.repeat(paths.T, 4, 1)[..., None] + noise
    groups = iter([SECOND, FIRST, SECOND, SECOND])

    def at_next_group(start, rng):
        (parameters, path), loadings = start.state, np.zeros((8, 1))
        loadings[next(groups)] = 1
        loadings *= 8 / (anchor.directions["factors"].row.T @ loadings)
        block = parameters.blocks["factors"]
        blocks = {"factors": block._replace(row=block.row._replace(loadings=loadings))}
        return State(parameters._replace(blocks=blocks, log_noise_scale=np.zeros((8, 3))), path)

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr("bayesmf.inference.levels.gibbs.disperse", at_next_group)
        fit = MODEL.fit(y, anchor=anchor, draws=400, warmup=70, thin=2, seed=0, progress=False)
    return fit, [str(own.message) for own in caught]


def follows_first(fit):
    """For each chain, by its loadings."""
    loadings = abs(fit.loadings().row.mean("draw").to_numpy()[..., 0])
    return loadings[:, FIRST].sum(1) > loadings[:, SECOND].sum(1)


def with_weight_on_first(fit, weight):
    return from_record(convergence.with_report(fit._record, mode_weights=np.array([1 - weight, weight])))


def test_the_modes_are_found_and_weighed_by_their_densities(split):
    fit, _ = split
    first = follows_first(fit)
    assert first.tolist() == [False, True, False, False]
    assert fit.report["chain_modes"].tolist() == [0, 1, 0, 0]
    logs = fit.log_likelihood(progress=False).log_likelihood["observed"].to_numpy()
    # Plain importance sampling, which serves on so small a panel.
    densities = np.array([1 / np.exp(-logs[own]).mean((0, 1)) for own in (first, ~first)])
    best = optimize.minimize_scalar(lambda w: -np.log([w, 1 - w] @ densities).sum(), bounds=(0, 1)).x
    assert fit.report["mode_weights"][1] == pytest.approx(best, abs=0.03)
    assert abs(best - first.mean()) > 0.08


def test_the_disagreement_stays_in_sight(split):
    fit, (message,) = split
    means = fit.idata.predictions["forecast_mean"].to_numpy()
    plain = rhat_and_ess(means.reshape(4, 400, -1))[0].max()
    assert plain > 1.3
    # Even if all weight is on one mode, and the diagnostics are worked out afresh.
    alone = from_record(with_weight_on_first(fit, 1.0)._record.with_draws(fit._record.draws))
    for own in fit, alone:
        assert own.diagnostics.loc["forecast_mean", "max_rhat"] == pytest.approx(plain)
    assert fit.report["mode_rhat"].max() < 1.1
    assert message.startswith("The chains disagree")
    assert "2 different modes, and were stacked" in message
    assert all(f"{weight:.2f} for chain" in message for weight in fit.report["mode_weights"])
    assert message in fit.summary().notes


@pytest.mark.parametrize(("within", "doubted"), [(1.02, False), (1.4, True)])
def test_modes_whose_own_chains_disagree_are_doubted(split, within, doubted):
    record = convergence.with_report(split[0]._record, mode_rhat=np.array([1.0, within]))
    (message,) = convergence.problems(record, split[0].diagnostics)
    assert ("may be only slow" in message) == doubted


def test_forecasts_are_the_weighted_mean_of_the_modes(split):
    fit, _ = split
    by_chain, first = fit.idata.predictions["forecast_mean"].mean("draw").to_numpy(), follows_first(fit)
    expected = 0.9 * by_chain[first].mean(0) + 0.1 * by_chain[~first].mean(0)
    assert np.abs(expected - by_chain.mean(0)).max() > 0.25
    forecast = with_weight_on_first(fit, 0.9).forecast(4)
    # Over four standard errors.
    np.testing.assert_allclose(forecast.mean(), expected, atol=0.15)
    np.testing.assert_allclose(forecast.draws(400).mean("draw"), expected, atol=0.3)


def _release(fit):
    return fit.forecast(1).mean()[:, :1, :1] * 0 + 2.0


def _news(fit):
    target = {"time": PERIODS, "row": 1, "col": 0}
    return fit.update(_release(fit), progress=False).news(fit, target, progress=False)["weight"].iloc[0]


@pytest.mark.parametrize(
    "of_first_group",
    [
        lambda fit: fit.signal("factors").mean()[-1, FIRST].mean(),
        lambda fit: fit.impute(1).mean()[-1, FIRST].mean(),
        lambda fit: fit.forecast(1, given=_release(fit), progress=False).mean()[0, 1:4].mean(),
        lambda fit: fit.responses({"row": 0, "col": 0}, 1).mean()[1, FIRST].mean(),
        lambda fit: fit.update(_release(fit), progress=False).forecast(1).mean()[0, FIRST].mean(),
        _news,
        lambda fit: fit._record.last_draw().parameters.blocks["factors"].row.loadings[FIRST].mean(),
    ],
    ids=["signal", "impute", "scenario", "responses", "update", "news", "init"],
)
def test_every_prediction_follows_the_weights(split, of_first_group):
    followed, ignored = (float(of_first_group(with_weight_on_first(split[0], own))) for own in (1.0, 0.0))
    assert followed > 2 * abs(ignored)


def test_a_saved_fit_keeps_its_weights(split, tmp_path):
    fit, (message,) = split
    fit.save(tmp_path / "fit.nc")
    loaded = bmf.load(tmp_path / "fit.nc")
    assert np.array_equal(loaded.forecast(2).draws(), fit.forecast(2).draws())
    assert message in loaded.summary().notes


def test_chains_that_agree_are_left_alone(fit):
    assert "mode_weights" not in fit.report
    assert fit._record.stacked_draws is fit._record.draws


def test_student_errors_are_not_scored_as_normal(split):
    record = split[0]._record
    tails = StudentTails(np.zeros(len(record.draws.path)), None)
    heavy = record.with_draws(
        record.draws._replace(parameters=record.draws.parameters._replace(scales=(tails,)))
    )
    assert modes.stacked(heavy) is heavy
    assert modes.stacked(record) is not record
