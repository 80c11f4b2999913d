"""Totals of the default model, with a ragged edge and a column of means."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesmf.fit import from_record

pytestmark = pytest.mark.filterwarnings("error")


def test_a_ragged_edge_is_drawn_with_the_forecast(record):
    fit = from_record(record)
    forecast, paths = fit.forecast(4), fit.impute(4, start=18).draws().to_numpy()
    assert_allclose(paths[:, 2:], forecast.draws())
    assert np.ptp(paths[:, 1, 2, 0]) > 0
    total = forecast.resample(6).sum().sum("row")
    assert_allclose(total.draws()[:, 0, 0], paths.sum((1, 2)))
    # The published means of three periods add up, and a gap leaves no total.
    assert_allclose(total.history[2, 0], [np.nan, 3 * fit.y[[14, 17], :, 1].sum()])
    assert_allclose(fit.impute().resample(6).mean().mean()[2, :, 1], fit.y[[14, 17], :, 1].mean("time"))


def test_a_scenario_keeps_its_given_cells(record):
    fit = from_record(record)
    given = fit.forecast(2).mean()[:, :, :1] + 1
    scenario = fit.forecast(2, given=given)
    total = pickle.loads(pickle.dumps(scenario.sel(col=0).resample(11).sum()))
    assert_allclose(total.mean()[0, 0, 0], fit.y[11:, 0, 0].sum() + given[:, 0, 0].sum())
    assert (total.std()[0, :, 0] > 0).values.tolist() == [False, True, True]


def test_published_values_grow_but_are_not_summed_over_time(record):
    fit = from_record(record)
    forecast = fit.forecast(1)
    expected = forecast.aggregated().draws()[:, 0, :, 1].sum("row") / fit.y[17, :, 1].sum().item() - 1
    for growth in (
        forecast.aggregated().sum("row").pct_change(3),
        pickle.loads(pickle.dumps(forecast.sum("row").pct_change(3).aggregated())),
    ):
        assert_allclose(growth.draws()[:, 0, 0, 1], expected)
    assert fit.impute().aggregated().sum("row").mean()[:3, 0, 1].isnull().values.tolist() == [
        True,
        True,
        False,
    ]
    with pytest.raises(ValueError, match="Leave out aggregated"):
        forecast.aggregated().sum("row").resample(3)


def test_responses_add_up_over_their_horizon(record):
    responses = from_record(record).responses({"row": 0, "col": 0}, 3)
    assert_allclose(responses.sum("horizon").draws()[:, 0], responses.draws().sum("horizon"))
