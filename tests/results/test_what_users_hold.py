"""Editing an argument or an answer changes no later answer, and odd labels stay text in every answer."""

import csv
import dataclasses
import io
import pickle
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.text import Text

import bayesmf as bmf
from bayesmf.auto import innovations
from bayesmf.cli.output import write_table
from tests.problems import quick

SAVED = Path(__file__).parents[1] / "promises" / "saved"
ROWS, COLS, DIMS = ["=1+1", "<b>x</b>", "$a$"], ["_x", r"$\no$"], ("@when", "$r$ <i>", "=c")
GROUPS = dict(zip(ROWS, ["=2+2", "<b>g</b> $g$", "=2+2"], strict=True))
REGRESSORS = ["<b>p</b>", "$q$"]


def arguments():
    rng, times = np.random.default_rng(0), pd.period_range("2015-01", periods=39, freq="M")
    exog = pd.DataFrame(rng.normal(size=(39, 2)), times, REGRESSORS)
    values = 20 + rng.normal(size=(36, 3, 2)) + rng.normal(size=(36, 1, 1))
    values[20, 0, 0], values[34, 1, 1] = 90, np.nan
    coords = dict(zip(DIMS, (times[:36], np.array(ROWS, object), np.array(COLS, object)), strict=True))
    y = xr.DataArray(values, coords, DIMS, attrs={"sources": ["till"]})
    model = bmf.MatrixFactorModel(factors_in="innovations", transform={"_x": "log"}, holidays={"$a$": "FR"})
    return model, y, exog


def fitted(model, y, exog, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(innovations, "MOST_SETTINGS", innovations.FEWEST_SETTINGS)
        return quick(y, model, exog=exog, draws=8, warmup=4, thin=None, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(*arguments())


def overwrite(value):
    """Edit in place all that can be reached through public names."""
    if isinstance(value, np.ndarray):
        with suppress(ValueError):  # it is read-only
            value[...] = 7
    elif isinstance(value, xr.DataArray):
        overwrite([value.data, value.attrs, *(own.values for own in value.coords.values())])
        value.name = "edited"
    elif isinstance(value, pd.DataFrame):
        overwrite([value.to_numpy(), value.columns.values, np.asarray(value.index)])
        value.loc[:, value.dtypes == np.float64] = 7.0
        value.index.names = [f"edited {k}" for k in range(value.index.nlevels)]
    elif isinstance(value, bmf.Prediction):
        overwrite([value.history, value.mean(), value.draws(), value.to_frame()])
    elif dataclasses.is_dataclass(value):
        overwrite([getattr(value, own.name) for own in dataclasses.fields(value) if own.name[0] != "_"])
    elif hasattr(value, "values") and callable(value.values):
        overwrite(list(value.values()))
        if isinstance(value, dict):
            value.clear()
    elif isinstance(value, list | tuple):
        for own in value:
            overwrite(own)
        if isinstance(value, list):
            value.clear()


def future(fit, horizon=2):
    return np.ones((horizon, fit.exog.shape[1])) if fit.exog.size else None


def answers(fit):
    forecast = fit.forecast(2, exog=future(fit))
    panels = fit.y, forecast.history, forecast.pct_change().draws(), fit.signal().mean(), fit.exog
    return repr([fit.model.options(), *(own.to_dict() for own in panels)])


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return bmf.load(folder / "fit.nc")


WAYS = {
    "fitted": lambda fit, _: fit,
    "updated": lambda fit, _: fit.update(1.01 * fit.y[-1:], progress=False),
    "loaded": reloaded,
    "unpickled": lambda fit, _: pickle.loads(pickle.dumps(fit)),
}


@pytest.mark.parametrize("way", WAYS)
def test_editing_the_attributes_of_a_fit_changes_nothing(way, fit, tmp_path):
    fit = WAYS[way](fit, tmp_path)
    before = answers(fit)
    overwrite(fit)
    assert answers(fit) == before


@pytest.mark.parametrize("in_levels", [False, True])
def test_editing_the_answers_changes_nothing(in_levels, fit):
    fit = bmf.load(SAVED / "59c185b" / "default_logs.nc") if in_levels else fit
    before = answers(fit), repr(fit)
    overwrite([fit.idata, fit.summary(), fit.loadings(), fit.noise_correlation(), fit.factor_paths()])
    overwrite([fit.diagnostics, fit.report])
    overwrite([fit.impute(), fit.signal(), fit.residuals(), fit.anomalies(), fit.variance_decomposition()])
    assert (answers(fit), repr(fit)) == before


def test_editing_the_arguments_of_a_fit_changes_nothing(fit):
    (_, y, exog), model, anchor = arguments(), fit.model, fit.anchor
    again = fitted(model, y, exog, anchor=anchor)
    before = answers(pickle.loads(pickle.dumps(again)))
    overwrite([model, y, exog, anchor])
    assert answers(again) == before


def test_editing_the_report_changes_nothing():
    fit = bmf.load(SAVED / "50dbaff" / "em.nc")
    before = fit.report["objective"].tolist()
    overwrite(fit.report)
    assert fit.report["objective"].tolist() == before


def test_editing_the_arguments_or_the_history_of_a_prediction_changes_nothing(fit):
    def made():
        exog, given, groups = arguments()[2], 1.1 * fit.forecast(1, exog=future(fit, 1)).mean(), dict(GROUPS)
        labels, sizes = {"row": ["$a$"], "col": COLS[:1]}, {"first": 2.0}
        given[:, 1:] = np.nan
        return [exog, given, groups, labels, sizes], [
            fit.forecast(2, exog=exog).groupby(row=groups).sum(),
            fit.forecast(2, exog=exog, given=given, progress=False),
            fit.responses((labels,), 2),
            fit.responses(MappingProxyType(labels), 2, size=0.1),
        ]

    def results(predictions):
        later = [own.pct_change(2) for own in predictions[:2]]
        panels = [own.draws() for own in predictions + later] + [own.history for own in later]
        return repr([own.to_dict() for own in panels])

    expected, (given, predictions) = results(made()[1]), made()
    overwrite([given, list(predictions)])
    assert results(predictions) == expected
    assert results(pickle.loads(pickle.dumps(predictions))) == expected


def test_a_history_can_still_be_replaced(fit):
    signal = fit.signal()
    signal.history = None
    assert signal.sel(row="$a$").history is None


def written(axes):
    """The texts of a figure as they are drawn, of which none may be a formula."""
    axes[0].figure.draw_without_rendering()
    texts = [own._preprocess_math(own.get_text()) for own in axes[0].figure.findobj(Text)]
    pyplot.close("all")
    assert not any(is_math for _, is_math in texts)
    return "\n".join(text for text, _ in texts)


def test_labels_are_text_in_plots(fit):
    mpl.use("agg")
    totals = fit.forecast(2, exog=future(fit)).groupby(row=GROUPS).sum().sel(col="_x")
    for plot, labels in (
        (totals.plot, [*GROUPS.values(), "_x"]),
        (fit.plot_residuals, ROWS + COLS),
        (fit.plot_variance_decomposition, [*ROWS, *COLS, *DIMS[1:]]),
    ):
        texts = written(plot())
        assert all(label in texts for label in labels)


def test_labels_are_text_in_html(fit):
    totals = fit.forecast(2, exog=future(fit)).sel(row=ROWS[1]).groupby(row=GROUPS).sum()
    tables = fit.anomalies(0), fit.loadings().to_frame(), fit.diagnostics, fit.exog
    for shown in (fit, fit.model, totals, *tables, fit.residuals(), fit.variance_decomposition()):
        page = shown._repr_html_()
        assert not any(label in page for label in ("<b>x", "<b>g", "<b>p", "<i>"))
    assert "&lt;b&gt;g&lt;/b&gt; $g$" in totals._repr_html_()
    assert all("mathjax_ignore" in shown._repr_html_() for shown in (fit, totals))


def test_labels_are_text_in_tables(fit, tmp_path):
    def cells(table):
        write_table(table, tmp_path / "table.csv")
        return list(csv.reader(io.StringIO((tmp_path / "table.csv").read_bytes().decode(), newline="")))

    groups = dict(zip(ROWS, ["=2+2", "a\r=3+3", "\t@b"], strict=True))
    totals = cells(fit.forecast(1, exog=future(fit, 1)).groupby(row=groups).sum().sum("col").to_frame())
    assert [line[1] for line in totals] == [DIMS[1], "'=2+2", "a\r=3+3", "'\t@b"]
    header, first, *_ = cells(fit.anomalies())
    assert header[:3] == ["'@when", DIMS[1], "'=c"]
    assert first[:3] == ["2016-09", "'=1+1", "_x"]
    assert cells(fit.anomalies()[:0]) == [header]
