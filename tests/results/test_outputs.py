"""Results can be written, pickled and printed."""

import dataclasses
import io
import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf

SAVED = Path(__file__).parents[1] / "promises" / "saved" / "50dbaff"


def relabelled(fit, times, dims=("time", "row", "col")):
    y = fit.y.rename(dict(zip(fit.y.dims, dims, strict=True))).assign_coords({dims[0]: times.rename(dims[0])})
    return dataclasses.replace(fit, y=y, exog=fit.exog.set_axis(times))


@pytest.fixture(scope="module")
def saved():
    """Student errors, volatility, a season and a regressor."""
    return bmf.load(SAVED / "format_1.nc")


@pytest.fixture(scope="module")
def quarterly(saved):
    return relabelled(saved, pd.period_range("2010Q1", periods=len(saved.y), freq="Q"))


def test_draws_of_a_quarterly_panel_are_written(quarterly, tmp_path):
    bmf.writable(quarterly.idata).to_netcdf(tmp_path / "draws.nc")
    found = az.from_netcdf(tmp_path / "draws.nc").observed_data["observed"]
    # The original is still selected by periods.
    second = quarterly.idata.observed_data["observed"].sel(time=pd.Period("2010Q2"))
    np.testing.assert_array_equal(found.sel(time="2010-04-01"), second)


def test_a_forecast_is_written_whole_or_for_one_period(quarterly, tmp_path):
    bands = quarterly.forecast(2, exog=np.ones(2)).quantile([0.1, 0.9])
    for k, (part, dates) in enumerate([(bands, ["2018-01-01", "2018-04-01"]), (bands[:, 1], ["2018-04-01"])]):
        bmf.writable(part).to_netcdf(tmp_path / f"{k}.nc")
        found = xr.load_dataarray(tmp_path / f"{k}.nc")
        np.testing.assert_array_equal(found, part)
        assert list(pd.DatetimeIndex(found["time"].to_numpy().ravel())) == list(pd.DatetimeIndex(dates))
    with pytest.raises(TypeError, match=r"not Prediction.*mean\(\)"):
        bmf.writable(quarterly.impute())


def test_zones_mixed_labels_and_slashes_are_written_from_a_tree(tmp_path):
    hours = pd.date_range("2024-10-27 01:00", periods=3, freq="h", tz="Europe/Berlin")
    panel = xr.DataArray(np.ones((3, 2)), {"time": hours, "key": pd.Index([1, "a"])}, name="flow")
    bmf.writable(xr.DataTree.from_dict({"data": panel.to_dataset()})).to_netcdf(
        tmp_path / "tree.nc", engine="h5netcdf"
    )
    found = xr.load_dataset(tmp_path / "tree.nc", group="data")
    assert list(found["time"][1:]) == ["2024-10-27 02:00:00+02:00", "2024-10-27 02:00:00+01:00"]
    assert list(found["key"]) == ["1", "a"]
    assert bmf.writable(panel.rename(key="from/to")).dims == ("time", "from_to")


def assert_pickles(prediction):
    found = pickle.loads(pickle.dumps(prediction))
    for own, other in ((prediction, found), (prediction.aggregated(), found.aggregated())):
        xr.testing.assert_identical(own.draws(), other.draws())
        xr.testing.assert_identical(own.draws(3), other.draws(3))
    return found


def test_each_kind_of_prediction_pickles(quarterly):
    row, col = (quarterly.y.get_index(dim)[1] for dim in ("row", "col"))
    exog = np.ones(2)
    forecast = quarterly.forecast(2, exog=exog)
    exog += 1  # which must not reach the pickle
    responses = quarterly.responses({"row": row, "col": col}, 2)
    for prediction in (
        forecast,
        forecast.sel(row=row),
        quarterly.impute(),
        quarterly.signal("season"),
        responses,
    ):
        assert_pickles(assert_pickles(prediction))
    assert_pickles(responses.aggregated().sel(col=[col]))


def test_a_conditional_forecast_pickles(quarterly):
    nothing = np.full((1, *quarterly.y.shape[1:]), np.nan)  # a value would only add a compilation
    assert_pickles(quarterly.forecast(2, given=nothing, exog=np.ones(2), progress=False))


def test_a_prediction_from_own_draws_pickles():
    known = xr.DataArray([[[np.nan, 5.0]], [[np.nan, np.nan]]], dims=("time", "row", "col"))
    draws = np.random.default_rng(0).normal(size=(6, 2, 1, 2))
    assert_pickles(bmf.Prediction("own", known, 6, lambda which: lambda i, j: draws[which, j:, i, j].T))


def test_printing_under_a_western_code_page(saved, monkeypatch):
    model = bmf.MatrixFactorModel(trends=(1, 1), trend_lags=4, season=4)
    repr(model).encode("cp1252")
    fit = relabelled(saved, saved.y.get_index(saved.y.dims[0]), ("月", "row", "col"))
    monkeypatch.setattr(
        sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    )
    print(dataclasses.replace(model, transform={"売上": "log"}), fit, fit.summary(), fit.impute())
    assert console.buffer.getvalue().count(rb"\u6708") == 3


def test_no_warning_in_jupyter_without_ipywidgets():
    """By its path, since importing the whole package takes seconds."""
    program = f"""
import runpy, sys, types
class ZMQInteractiveShell:
    config = {{"IPKernelApp": None}}
sys.modules.update(dict.fromkeys(["ipykernel.zmqshell"], types.ModuleType("shell")), ipywidgets=None)
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=ZMQInteractiveShell)
with runpy.run_path({bmf.runtime.progress.__file__!r})["progress_bar"]("Sampling", 2, True) as progress:
    progress.advance(2)
"""
    errors = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stderr
    assert "Sampling" in errors
    assert "Warning" not in errors
