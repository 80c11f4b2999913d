"""Each is refused by name, before anything compiles."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from tests.problems import MODEL, SHAPE, compilations

Y = bmf.simulate(SHAPE).y + 50


def changed(where, value):
    y = Y.copy()
    y[where] = value
    return y


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 2}, "factors must be a pair"),
        ({"trends": (0, 1)}, "trends must be a pair"),
        ({"shocks": "yes"}, "shocks must be a pair"),
        ({"lags": 0}, "lags must be a whole number of at least 1"),
        ({"noise_lags": 1.5}, "noise_lags must be a whole number"),
        ({"season": 1}, "season must be a number of periods of at least 2"),
        ({"drift": 1}, "drift must be one of"),
        ({"transform": "sqrt"}, "transform must be one of None, 'log'"),
        ({"errors": "t"}, "errors must be one of"),
    ],
)
def test_specification(options, message):
    with pytest.raises(ValueError, match=message):
        bmf.MatrixFactorModel(**options)


@pytest.mark.parametrize("options", [{"loading_sd": 0}, {"noise_persistence": 1}, {"drift_sd": np.nan}])
def test_priors(options):
    with pytest.raises(ValueError, match=f"Priors.{next(iter(options))} must be a number"):
        bmf.Priors(**options)


@pytest.mark.parametrize(
    ("options", "y", "arguments", "message"),
    [
        ({"factors": (7, 1)}, Y, {}, r"factors=\(7, 1\) exceeds.*\(6, 5\)"),
        ({}, Y[:3], {}, "data in 3 periods"),
        ({"season": 59}, Y, {}, "season takes 59"),
        ({}, changed((4, 1, 2), np.inf), {}, "time=4, row=1, col=2 is inf"),
        ({"transform": "log"}, changed((4, 1, 2), 0), {}, "time=4, row=1, col=2 is 0"),
        ({}, changed(np.s_[:, 3], np.nan), {}, "no observation for row 3"),
        ({}, changed(np.s_[:, :, 4], np.nan), {}, "no observation for col 4"),
        ({}, Y * 0, {}, "constant or missing"),
        ({}, Y.rename(row="draw"), {}, "Rename that dimension"),
        ({}, Y.rename(row="factors_row"), {}, "Rename that dimension"),
        ({}, Y, {"method": "hmc"}, "method must be one of"),
        ({}, Y, {"draws": 0}, "draws must be"),
        ({}, Y, {"draws": 10**7}, r"would take [\d.]+ GB"),
        ({}, Y, {"method": "em", "thin": 2}, "thin is for"),
        ({}, Y, {"exog": np.ones(60)}, "exog 'x0' is constant"),
        ({}, Y, {"exog": np.arange(59.0)}, "exog has 59 periods, but 60"),
        ({}, Y, {"exog": np.zeros((60, 2, 7))}, "exog must have the shape"),
        ({}, Y, {"exog": pd.DataFrame({"oil": ["dear"] * 60})}, "'oil' is dear"),
        ({}, Y, {"init": bmf.estimators.projected(Y, (2, 2))}, r"init has factors of ranks \(2, 2\)"),
        ({"noise_correlation": "rows"}, Y, {"method": "nuts", "cut": False}, "run NUTS on numpyro_model"),
        (
            {"factors": (11, 11)},
            np.random.default_rng(0).normal(size=(9, 11, 11)),
            {},
            "past the limit of 100",
        ),
    ],
)
def test_fit(options, y, arguments, message):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        replace(MODEL, **options).fit(y, **arguments)
    assert not seen


def test_results(point_fit):
    unknown = xr.DataArray(np.ones((1, 1, 1)), {"time": [60], "row": [99], "col": [98]})
    for call, message in [
        (lambda: point_fit.forecast(0), "horizon must be"),
        (lambda: point_fit.forecast(10**9), "horizon must be a whole number from 1 to"),
        (lambda: point_fit.impute(10**9), "horizon must be a whole number from 0 to"),
        (lambda: point_fit.forecast(1, exog=[1.0]), "fitted without it"),
        (lambda: point_fit.forecast(1, given=np.ones((2, *SHAPE[1:]))), "outside the 1 periods"),
        (lambda: point_fit.forecast(1).quantile(95), "probabilities from 0 to 1"),
        (lambda: point_fit.forecast(1).sel(row=9), "9 is not a label of 'row'"),
        (lambda: point_fit.signal().draws(10**6), "past the limit"),
        (lambda: point_fit.signal("shocks"), "component must be one of"),
        (lambda: point_fit.loadings("shocks"), "no block 'shocks'"),
        (lambda: point_fit.update(unknown), "lacks: 99"),
        (lambda: MODEL.fit(Y[:, ::-1], anchor=point_fit.anchor), "in that order"),
        (lambda: bmf.backtest(MODEL, Y.rename(row="origin")), "Rename that dimension"),
        (
            lambda: replace(MODEL, factors=(2, 1)).fit(Y, anchor=point_fit.anchor),
            "anchor is from a model with factors",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_printed_model_makes_the_same_model():
    model = bmf.MatrixFactorModel(trend_lags=0, volatility=None, priors=bmf.Priors(loading_sd=2))
    assert eval(repr(model).splitlines()[0], vars(bmf).copy()) == model
