"""The summary's common shares and portraits, against the truth of simulated panels and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.models.components.noise_correlation import RowCorrelation
from bayesmf.results.summary.commonality import _movement_of
from tests.problems import MODEL, quick

pytestmark = pytest.mark.usefixtures("few_starts")


def test_common_shares_are_those_of_the_simulation(sim):
    strength = np.outer(np.geomspace(0.3, 4, sim.y.shape[1]), np.geomspace(0.5, 3, sim.y.shape[2]))
    parts = {name: sim.y.copy(data=strength * block.signal) for name, block in sim.blocks.items()}
    parts["noise"] = sim.y - sim.signal
    y = sum(parts.values())
    variances = {
        name: part.diff("time").where(y.diff("time").notnull()).var("time") for name, part in parts.items()
    }
    common = quick(y).summary().common
    for dim, other in (("row", "col"), ("col", "row")):
        table, truth = (
            common.loc[dim],
            (1 - variances["noise"] / sum(variances.values())).mean(other).to_numpy(),
        )
        sd = (table["95%"] - table["5%"]).to_numpy() / 3.29
        # A right posterior is off by four standard deviations, on one of the eleven labels, in 1 panel of 1,000.
        assert (abs(table["common"] - truth) < 4 * sd).all()
        assert np.ptp(truth) > 8 * np.median(sd), "The labels must differ by more than the tolerance."
        np.testing.assert_allclose(table["trends"] + table["factors"], table["common"])


def test_steady_growth_and_units_are_not_movement(sim):
    model = replace(MODEL, drift=True, drift_changes=0)
    growing = (sim.y + 0.5 * np.arange(len(sim.y))[:, None, None]) * np.geomspace(1, 1000, sim.y.shape[2])
    plain, grown = (model.fit(y, "em", draws=200).summary() for y in (sim.y, growing))
    assert grown.variance.loc["drift, season, exog", "median"] > 0.1
    width = plain.common["95%"] - plain.common["5%"]
    assert (abs(grown.common["common"] - plain.common["common"]) < width).all()


def test_a_portrait_names_the_labels_and_times_of_the_true_factor(fit, sim):
    summary = fit.summary()
    own, scaling = summary.factors.loc["trends[0, 0]"], fit.anchor.scaling
    loadings = sim.blocks["trends"].row_loadings[:, 0] / scaling.row_scale
    path = sim.blocks["trends"].path[:, 0, 0]
    leader = np.abs(loadings).argmax()
    assert f"+ {leader}" in own["rows"] or f"- {leader}" in own["rows"]
    sketch = np.array([ord(bar) for bar in own["path"]])
    coarse = [part.mean() for part in np.array_split(path, len(sketch))]
    agreement = np.corrcoef(sketch, coarse)[0, 1]
    assert abs(agreement) > 0.95
    assert np.sign(agreement) * (path[own["highest"]] - path[own["lowest"]]) > 0.9 * np.ptp(path)
    assert own[["share", "5%", "95%"]].tolist() == pytest.approx(summary.variance.loc["trends"].tolist())


def test_what_the_others_explain_is_a_dense_regression():
    rng = np.random.default_rng(0)
    side = RowCorrelation(rng.normal(size=(3, 6, 2)), rng.normal(size=(3, 6)), np.zeros((3, 2)), None)
    for matrix, explained in zip(side.matrices(), side.explained_by_others(), strict=True):
        for label in range(6):
            others = np.arange(6) != label
            slopes = np.linalg.solve(matrix[others][:, others], matrix[others, label])
            assert explained[label] == pytest.approx(slopes @ matrix[others, label])
    values, vectors = np.linalg.eigh(side.mean_matrix())
    np.testing.assert_allclose(abs(side.first_loadings().mean(0)), (values[-1] - 1) * abs(vectors[:, -1]))


def test_movement_is_read_as_each_series_is_published():
    rng = np.random.default_rng(0)
    months = pd.DataFrame(rng.normal(size=(48, 3)).cumsum(0))
    published = months.copy()
    published[1] = months[1].rolling(3).mean().where(months.index % 3 == 2)
    published[2] = months[2].where(months.index % 4 == 0)
    published.loc[10:15, 0] = np.nan
    published.loc[45, 2] = months.loc[45, 2]  # one close pair must not set the step
    model = bmf.MatrixFactorModel(factors=None, trends=None, aggregation={1: ("mean", 3)})
    inputs = resolve(model, published.to_numpy()[:, None], None, None)
    expected = [published[col].diff(step).var(ddof=0) for col, step in enumerate([1, 3, 4])]
    np.testing.assert_allclose(_movement_of(inputs)(months.to_numpy()), expected)


def test_labels_stay_text_in_a_notebook(fit):
    labels = [f"<b{k}>" for k in range(fit.y.shape[1])]
    shown = replace(fit, y=fit.y.assign_coords(row=labels))._repr_html_()
    assert "<b0>" not in shown
    assert "&lt;b0&gt;" in shown


@pytest.mark.filterwarnings("error")
def test_labels_of_any_kind_print_as_they_are(fit):
    rows = pd.Index([(k, "x") for k in range(fit.y.shape[1])], tupleize_cols=False)
    cols = ["Korea, Rep.", "n" * 200, *"abc"]
    summary = replace(fit, y=fit.y.assign_coords(row=("row", rows.to_numpy()), col=cols)).summary()
    assert list(summary.common.xs("row").index) == list(rows)
    assert "'Korea, Rep.' (" in " ".join(repr(summary).split())
    assert "n" * 31 not in repr(summary)


def test_a_constant_row_follows_no_factor(sim):
    y = sim.y.assign_coords(row=list("Zbcdef")).copy(deep=True)
    y[:, 0] = 3.0
    summary = MODEL.fit(y, "em", draws=20).summary()
    assert not summary.factors["rows"].str.contains("Z").any()
    assert summary.common.loc["row", "common"].isna().tolist() == [True] + [False] * 5
