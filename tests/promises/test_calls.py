"""Calls as a program for release 50dbaff makes them, where a signature alone proves too little."""

import ast
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayesmf as bmf
from bayesmf.results import Fit, plots
from bayesmf.results.storage import read_fields, save
from tools.check_interface import UPGRADING, listed_defaults

SAVED = Path(__file__).parent / "saved" / "50dbaff" / "auto_ranks.nc"
SCORES = pd.DataFrame(
    0.9,
    pd.MultiIndex.from_product([["model", "naive"], [1, 2]], names=["forecaster", "horizon"]),
    ["relative_rmse", "mase", "relative_crps", "coverage"],
)
# Each call, and the number of axes that it returns.
PLOTS = {
    "backtest_scores": (lambda fit: plots.backtest_scores(SCORES, ax=None), 4),
    "components": (lambda fit: plots.components(fit, "north", "tea", plots.LEVELS, None), 6),
    "fan_charts": (
        lambda fit: plots.fan_charts(fit.forecast(3), "north", ["tea", "rice"], [0.8], 4, None),
        2,
    ),
    "loadings": (lambda fit: plots.loadings(fit, "shocks", "varimax", True, plots.LEVELS, None), 2),
    "missing": (lambda fit: plots.missing(fit.y, ax=None), 2),
    "paths": (lambda fit: plots.paths(fit, "shocks", None, plots.LEVELS, None), 1),
    "ranks": (lambda fit: plots.ranks(fit.rank_selection, ax=None), 3),
}
# `select_ranks` takes these through `**options`, so the record of its signature cannot hold them.
RANK_OPTIONS = {
    "auto": {"factors": "auto", "trends": "auto", "shocks": None},
    "eigenvalue_ratio": {"moment": "second", "alpha": 0, "lags": 2, "two_step": False},
    "max_ratio": {"lags": 2, "two_step": True},
    "sum_ratio": {"lags": 2, "two_step": True},
    "anti_projection": {"criterion": "it1"},
    "diagonal_path": {"test": "rank", "lags": 2, "test_lags": 10, "level": 0.05, "draws": 1000, "seed": 0},
}


@pytest.fixture(scope="module")
def loaded():
    return bmf.load(SAVED)


@pytest.mark.parametrize("name", PLOTS)
def test_the_plot_functions_draw(name, loaded):
    matplotlib.use("Agg")
    call, count = PLOTS[name]
    axes = call(loaded)
    pyplot.close("all")
    assert isinstance(axes, np.ndarray)
    assert axes.shape == (count,)
    assert all(own.has_data() for own in axes)


def test_the_storage_functions_read_and_write(loaded, tmp_path):
    fields = read_fields(SAVED, Fit, bmf.MatrixFactorModel)
    assert {"model", "y", "exog", "anchor", "rank_selection", "notes"} <= set(fields)
    assert fields["model"] == loaded.model
    save(Fit(**fields), tmp_path / "fit.nc")
    assert bmf.load(tmp_path / "fit.nc").forecast(3).draws().identical(loaded.forecast(3).draws())


@pytest.mark.parametrize("method", RANK_OPTIONS)
def test_select_ranks_keeps_its_options_and_their_defaults(method, loaded):
    listed = listed_defaults(UPGRADING.read_text(encoding="utf-8"), f'select_ranks(method="{method}")')
    options = RANK_OPTIONS[method] | {name: ast.literal_eval(value) for name, value in listed}
    plain, spelled = (bmf.select_ranks(loaded.y, method, **own) for own in ({}, options))
    assert plain.reason == spelled.reason
    for name, table in plain.evidence.items():
        pd.testing.assert_frame_equal(table, spelled.evidence[name])
