"""The warning about means that lie far from the data."""

import warnings

import numpy as np
import pytest
import xarray as xr

from bayesmf.results.prediction import Prediction


@pytest.mark.parametrize(("periods", "warns"), [(3, False), (20, True)])
def test_a_tripled_level_is_doubted_only_after_a_long_steady_past(periods, warns):
    values = np.r_[100 + np.cos(np.arange(periods)), np.nan][:, None, None].repeat(2, 1)
    y = xr.DataArray(values, {"time": np.arange(periods + 1), "row": [0, 1], "col": [0]})
    draws = np.linspace(299, 301, 10)[None]
    forecast = Prediction("forecast", y[-1:], 10, lambda which: lambda row, col: draws[:, which], y[:-1])
    for own in (forecast, forecast.sum()):
        with warnings.catch_warnings(record=True, action="always") as caught:
            own.mean()
        assert any("far outside" in str(warning.message) for warning in caught) == warns


@pytest.mark.parametrize(
    ("periods", "words"), [(1, "only 1 value to"), (3, "only 3 values to"), (12, "shown. Use")]
)
def test_the_warning_says_if_a_series_has_few_values(periods, words):
    values = np.r_[np.ones(periods), np.nan][:, None, None]
    y = xr.DataArray(values, {"time": np.arange(periods + 1), "row": [0], "col": [0]})
    draws = np.linspace(299, 301, 10)[None]
    forecast = Prediction("forecast", y[-1:], 10, lambda which: lambda row, col: draws[:, which], y[:-1])
    with pytest.warns(UserWarning, match=words):
        forecast.mean()
