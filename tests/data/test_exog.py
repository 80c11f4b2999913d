"""Regressors on axes with holidays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.data.exog import exog_at, future_exog, revised_exog
from bayesmf.data.lengthening import lengthen

DAYS = pd.bdate_range("2022-06-01", periods=40, freq="C", holidays=["2022-06-20", "2022-07-04", "2022-07-25"])
RATE = pd.DataFrame({"rate": np.arange(40.0)}, DAYS)


def panel(days):
    return bmf.as_panel(xr.DataArray(np.ones((len(days), 1, 1)), {"time": days}, ("time", "row", "col")))


def at(exog, y):
    return exog_at(exog, y)


@pytest.mark.parametrize(
    "form", [lambda frame: frame, np.asarray, lambda frame: frame.reset_index(drop=True)]
)
def test_an_inserted_holiday_needs_no_regressor(form):
    found = at(form(RATE), panel(DAYS)).iloc[:, 0]
    assert len(found) == 43
    assert list(found[DAYS]) == list(RATE["rate"])
    assert found["2022-07-04"] == found["2022-07-01"]


def test_a_period_with_data_still_needs_one():
    with pytest.raises(ValueError, match="'rate' is nan at 2022-06-08"):
        at(RATE.drop("2022-06-08"), panel(DAYS))


@pytest.mark.parametrize("new", [RATE[30:], RATE, RATE[30:].to_numpy(), RATE.to_numpy()])
def test_nor_does_a_holiday_among_new_data(new):
    found = revised_exog(new, panel(DAYS), at(RATE, panel(DAYS[:30])))
    pd.testing.assert_frame_equal(found, at(RATE, panel(DAYS)))


def test_a_forecast_may_skip_a_holiday_only_if_the_panel_has_had_some():
    y = panel(DAYS[:36])  # to Friday, July 22
    assert list(future_exog(RATE[36:], lengthen(y, 3), at(RATE, y))["rate"]) == [35, 36, 37]
    with pytest.raises(ValueError, match="'rate' is nan at 2022-08-01"):
        future_exog(RATE[36:], lengthen(y, 6), at(RATE, y))
    y = panel(DAYS[23:36])
    with pytest.raises(ValueError, match="'rate' is nan at 2022-07-25"):
        future_exog(RATE[36:], lengthen(y, 3), at(RATE, y))
