"""Conditional forecasts against conditioning the fit's own joint draws; and updates that meet a shock."""

import warnings
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesmf as bmf
from bayesmf import fitting
from bayesmf.fit import from_record
from bayesmf.inference.levels import refilter
from bayesmf.models.components.common_volatility import Volatility
from bayesmf.models.components.student import StudentTails
from bayesmf.models.parameters import State
from bayesmf.results import scenarios
from bayesmf.results.contradictions import contradiction
from bayesmf.runtime.batches import take
from tests.problems import SHAPE, dense_posterior, quick

JOINT_DRAWS = 400_000


def with_scale(fit, scale, draws=None, **options):
    """The fit with a scale term whose draws are made by hand. It has a joint forecast like any other."""
    record, (parameters, path) = fit._record, draws or fit._record.draws
    record = replace(record, model=replace(record.model, **options))
    return from_record(record.with_draws(State(parameters._replace(scales=(scale,)), path)))


def student(fit, draws=None):
    count = len((draws or fit._record.draws).path)
    log_excess_df = np.random.default_rng(0).normal(0, 0 if draws else 1, count)
    return with_scale(fit, StudentTails(log_excess_df, None), draws, errors="student")


def volatile(fit, draws=None):
    count = len((draws or fit._record.draws).path)
    scale = Volatility(np.zeros((count, SHAPE[0])), np.full(count, 1.5), np.full(count, np.log(0.3)))
    return with_scale(fit, scale, draws, volatility="common")


def strongest(sim):
    """The two series that follow the trend most closely."""
    order = np.argsort(-sim.blocks["trends"].signal.std(0).ravel())
    return [np.unravel_index(series, SHAPE[1:]) for series in order[:2]]


def joint_draws(fit, horizon, series):
    forecast = fit.forecast(horizon)
    sample = forecast._sampler(np.arange(JOINT_DRAWS) % len(fit._record.draws.path))
    return [sample(*own) for own in series]


def assert_conditioned(found, source, value, target, effective):
    """``found`` are draws of the ``target`` given ``source = value``, and worth so many independent ones."""
    near = target[:, np.argsort(np.abs(source - value))[:1500]]
    error = near.std(1) * np.sqrt(1 / 1500 + 1 / effective)
    assert (np.abs(found.mean(1) - near.mean(1)) < 4 * error).all()
    assert (np.abs(stats.iqr(found, 1) - stats.iqr(near, 1)) < 4 * 1.6 * error).all()


@pytest.mark.parametrize(
    "variant", [lambda fit: fit, student, volatile], ids=["normal", "student", "volatility"]
)
def test_a_conditional_forecast_is_the_joint_forecast_conditioned(fit, sim, variant, monkeypatch):
    monkeypatch.delattr(fitting, "forecast_by_sampling")
    fit, (first, second) = variant(fit), strongest(sim)
    source, other = joint_draws(fit, 3, (first, second))
    given = np.full((2, *SHAPE[1:]), np.nan)
    given[1][first] = value = np.quantile(source[1], 0.98)
    found = fit.forecast(3, given=given, progress=False).draws().to_numpy().transpose(2, 3, 1, 0)
    assert_conditioned(
        np.vstack([found[second], found[first][::2]]), source[1], value, np.vstack([other, source[::2]]), 1000
    )


@pytest.fixture(scope="module")
def walks():
    """So short that the drifts are in doubt."""
    y = (np.random.default_rng(0).normal(size=(30, 2, 2)) + 0.3).cumsum(0)
    model = bmf.MatrixFactorModel(
        factors=None,
        trends=None,
        noise_lags=1,
        drift=True,
        drift_changes=0,
        volatility=None,
        noise_correlation=None,
    )
    return quick(y, model, draws=2000, thin=2)


@pytest.mark.parametrize("least_share", [1 / 4, 2], ids=["by resampling", "by sampling again"])
def test_the_parameters_learn_from_given_cells(walks, least_share, monkeypatch):
    monkeypatch.setattr(scenarios, "LEAST_SHARE", least_share)
    (source,) = joint_draws(walks, 24, [(0, 0)])
    given = np.full((8, 2, 2), np.nan)
    given[-1, 0, 0] = value = np.quantile(source[7], 0.97)
    found = walks.forecast(24, given=given, progress=False).draws().to_numpy()[:, -1:, 0, 0].T
    assert_conditioned(found, source[7], value, source[-1:], 1000)
    unlearnt = walks.update(given, progress=False).forecast(16)
    assert found.mean() - unlearnt.mean()[-1, 0, 0] > 0.3 * found.std()


def test_weights_that_change_nothing_are_ignored(fit, monkeypatch):
    monkeypatch.setattr(scenarios, "MOST_CELLS", 10)
    monkeypatch.delattr(fitting, "forecast_by_sampling")
    given = fit.forecast(1).mean()[:, :3]
    assert (fit.forecast(1, given=given, progress=False).std()[:, 3:] < fit.forecast(1).std()[:, 3:]).all()


def fixed_draws(fit, count=2000):
    """With one value of the parameters and of the path."""
    return take(fit._record.draws, np.zeros(count, int))


@pytest.mark.long
def test_an_update_settles_whether_an_outlier_is_the_noise_or_the_blocks(fit, sim):
    """Against conditioning the joint forecast, as the parameters are fixed and have nothing to learn."""
    (first, second), given = strongest(sim), np.full((1, *SHAPE[1:]), np.nan)
    fixed = student(fit, fixed_draws(fit)).update(sim.complete[-1:].to_numpy(), progress=False)
    source, other = joint_draws(fixed, 1, (first, second))
    given[0][first] = value = np.quantile(source, 0.997)
    found = fixed.update(given, progress=False).impute().draws().to_numpy()[:, -1][:, *second]
    assert_conditioned(found[None], source[0], value, other, 2000)


def before_a_jump(fit):
    """A fit with a common volatility, and a next period that is 300 times as wild as it expects."""
    fixed = volatile(fit, fixed_draws(fit, 400))
    forecast = fixed.forecast(1)
    return fixed, forecast.mean() + 300 * (forecast.draws(1)[0] - forecast.mean())


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The new data contradict")
def test_an_update_follows_a_jump_in_volatility(fit, monkeypatch):
    """Against many more rounds. One round can make only a small part of the jump."""
    fixed, wild = before_a_jump(fit)
    path = np.log(fixed.update(wild, progress=False).idata.posterior["volatility"][0, :, -1].to_numpy())
    with monkeypatch.context() as patch:
        patch.setattr(refilter, "FIRST_ROUNDS", 128)
        long = np.log(fixed.update(wild, progress=False).idata.posterior["volatility"][0, :, -1].to_numpy())
    assert path.mean() == pytest.approx(long.mean(), abs=4 * long.std() * np.sqrt(2 / 400))
    assert path.mean() > np.log(300) - 1.5


@pytest.mark.filterwarnings("ignore:The new data contradict")
def test_an_update_warns_if_its_rounds_do_not_settle(fit, monkeypatch):
    fixed, wild = before_a_jump(fit)
    monkeypatch.setattr(refilter, "MOST_ROUNDS", 4)
    with pytest.warns(UserWarning, match="had not settled.*refit=True"):
        fixed.update(wild, progress=False)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda y, new: y[:, 2:3, 1:2] + 20, "row=2, col=1: most of its history is revised"),
        (lambda y, new: new + 15 * (new["row"] == 4) * (new["col"] == 0), "row=4, col=0: its values are off"),
        (lambda y, new: xr.concat([y + 1e-4, 1000 * new[:1]], "time"), "it and most other changed series"),
    ],
    ids=["a rebased history", "a new base", "a new unit, beside small revisions"],
)
def test_an_update_warns_of_data_that_contradict_the_fit(point_fit, sim, change, reason):
    with pytest.warns(UserWarning, match=f"contradict.*{reason}.*refit=True"):
        point_fit.update(change(sim.y, point_fit.forecast(4).draws(1)[0].drop_vars("draw")), progress=False)


def test_an_update_is_silent_on_data_that_the_fit_expects(fit, sim):
    small = from_record(fit._record.thinned(40))
    futures = fit.forecast(4).draws(12).drop_vars("draw")
    futures[::2, -1, 0, 0] += 4 * fit.forecast(4).std()[-1, 0, 0].item()  # a lone outlier
    with warnings.catch_warnings(action="error"):
        for future in futures:
            small.update(future, progress=False)
        small.update(sim.y[-8:] + 0.05, progress=False)


def test_a_jump_that_an_update_finds_in_the_past_is_no_revision():
    y = np.random.default_rng(0).normal(size=(60, 3, 2)).cumsum(0)
    y[5:, 0, 0] += 200
    fit = bmf.MatrixFactorModel(factors_in="innovations", errors="normal").fit(y, "em", progress=False)
    jumpless = fit._record.problem.y - 200 * (np.arange(60) >= 5)[:, None] * (np.arange(6) == 0)
    after = copy(fit._record)
    vars(after)["problem"] = fit._record.problem._replace(y=jumpless)
    assert contradiction(fit._record, after, np.zeros(y.shape, bool)) is None
    assert "revised" in contradiction(fit._record, after, np.ones(y.shape, bool))


def test_revised_regressors_are_used():
    fit = bmf.load(Path(__file__).parents[1] / "promises" / "saved" / "50dbaff" / "format_1.nc")
    final, provisional = fit.exog, fit.exog[-1:] + 30 * fit.exog.std()
    off = fit.update(fit.y[-1:], exog=provisional, progress=False)
    pd.testing.assert_frame_equal(off.exog, pd.concat([final[:-1], provisional]), check_names=False)
    future = fit.forecast(1, exog=[1.0]).mean().get_index(fit.y.dims[0])
    whole = pd.concat([final, pd.DataFrame(1.0, future, final.columns)])
    with pytest.warns(UserWarning, match="where the fit has .* pass a revision to update"):
        off.forecast(1, exog=whole)
    restored = off.update(fit.y[-1:], exog=whole, progress=False)
    assert restored.exog.equals(final)
    moved, back, original = (own.signal("trends").mean()[-1] for own in (off, restored, fit))
    assert abs(back - original).max() < abs(moved - original).max() / 3


def test_gaps_and_future_are_drawn_jointly(point_fit, sim):
    y = np.concatenate([sim.complete[-1:]] * 3)
    y[:, 0, 0] = np.nan
    fit = point_fit.update(y, progress=False)
    joint = fit.impute(horizon=2, start=62)
    draws = joint.draws().to_numpy()[:, :2, 0, 0]
    covariance = dense_covariance(point_fit, fit.y)
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert list(joint.mean()["time"]) == [62, 63, 64]
    assert expected > 0.2
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(expected, abs=4 / np.sqrt(4000))
    with pytest.raises(ValueError, match=r"start is 65, after the last period.*Raise horizon"):
        fit.impute(horizon=2, start=65)


def dense_covariance(fit, y):
    """Of the first series' last period and the next."""
    values = np.concatenate([y, np.full((1, *SHAPE[1:]), np.nan)])
    return dense_posterior(fit, values)[2].panel_given(values)[1][np.ix_([-60, -30], [-60, -30])]
