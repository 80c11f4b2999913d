"""Residuals, anomalies and the summary of a default fit, on a panel with planted faults."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import bayesmf as bmf
from bayesmf.fit import from_record
from bayesmf.results.residuals import mean_within
from tests.problems import quick

PERIODS, COUNTS, SUMS = 60, 3, 4
EVENTS = {(20, 0, 0): "outlier", (30, 1, 1): "jump", (59, 2, 0): "outlier or jump", (35, 0, SUMS): "outlier"}
EVENTS |= {(0, 5, 2): "outlier", (25, 1, COUNTS): "outlier"}
PASSING, LASTING, AFTER_GAP = (40, 3, 1), (45, 4, 0), (30, 2, 2)


@pytest.fixture(scope="module")
def fit():
    """Random walks with a common factor, but for a column of rare counts. The last column has sums of three."""
    rng = np.random.default_rng(1)
    y = (0.8 * rng.normal(size=(PERIODS, 6, 5)) + 0.6 * rng.normal(size=(PERIODS, 1, 1))).cumsum(0)
    y[..., COUNTS] = rng.poisson([0.1, 20, 0.5, 1, 3, 0.3], (PERIODS, 6))
    sums = y[..., SUMS].reshape(-1, 3, 6).sum(1)
    y[..., SUMS], y[2::3, :, SUMS] = np.nan, sums
    y[20, 0, 0] += 40
    y[30:, 1, 1] -= 30
    y[59, 2, 0] += 50
    y[35, 0, SUMS] += 300
    y[0, 5, 2] -= 60
    y[25, 1, COUNTS] *= 50
    y[PASSING] += 5
    y[45:, 4, 0] += 8
    y[10:30, 2, 2], y[:, 5, 0] = np.nan, 3.0
    options = {"transform": {COUNTS: "count"}, "aggregation": {SUMS: ("sum", 3)}}
    return quick(y, bmf.MatrixFactorModel(factors_in="innovations", **options), draws=20, warmup=30)


@pytest.fixture(scope="module")
def residuals(fit):
    return fit.residuals()


def test_residuals_are_standard_and_missing_only_without_a_prediction(fit, residuals):
    seen = fit.y.notnull().to_numpy()
    predicted = seen & (seen.cumsum(0) > 1)
    predicted[:, 5, 0], predicted[:2, 5, 2] = False, [True, False]
    assert residuals.dims == fit.y.dims
    assert (residuals.notnull() == predicted).all()
    usual = residuals.where(residuals["kind"] == "innovation")
    assert (abs(usual.mean(("time", "row"))) < 0.3).all()
    assert (abs(usual.std(("time", "row")) - 0.95) < 0.25).all()
    assert abs(residuals[AFTER_GAP]) < 3


def test_events_come_first_with_their_kinds(fit, residuals):
    table = fit.anomalies()
    events, rest = table[: len(EVENTS)], table[len(EVENTS) :]
    assert events["kind"].to_dict() == EVENTS == {cell: residuals["kind"][cell].item() for cell in EVENTS}
    assert set(rest.index[:2]) == {PASSING, LASTING}
    assert (rest["kind"] == "innovation").all()
    assert all(own["residual"].abs().is_monotonic_decreasing for own in (events, rest))
    assert (events["residual"].abs() > 10).all()
    for column, panel in (("residual", residuals), ("observed", fit.y)):
        assert table[column].tolist() == [panel[cell] for cell in table.index]
    planted = (table["observed"] - table["expected"])[list(EVENTS)[:5]]
    np.testing.assert_allclose(planted, [40, -30, 50, 300, -60], rtol=0.12)
    assert not table["observed"].between(table["low"], table["high"], "neither").any()
    assert len(fit.anomalies(1000)) == len(EVENTS)


def test_a_wild_cell_leaves_its_successors_alone(residuals):
    for time, row, col in [*EVENTS, PASSING, LASTING]:
        assert not (abs(residuals[time + 1 : time + 4, row, col]) > 2.5).any()


def test_an_update_and_a_saved_fit_answer_too(fit, tmp_path):
    new = fit.forecast(3).quantile(0.5).drop_vars("quantile")[:, :2, :2]
    new[0, 0, 0] += 6
    new[1:] = np.nan
    fit.update(new, progress=False).save(tmp_path / "fit.nc")
    later = bmf.load(tmp_path / "fit.nc")
    assert later.anomalies().loc[PERIODS].index.tolist() == [(0, 0)]
    assert later.residuals()[PERIODS:].count() == 4
    assert (later.factor_paths(1)[:, :, PERIODS:].std(("chain", "draw")) > 0).all()
    constant = later.variance_decomposition(2).isnull().any(("chain", "draw", "source"))
    assert np.argwhere(constant.to_numpy()).tolist() == [[5, 0]]
    with pytest.raises(ValueError, match="row=5, col=0, which is constant"):
        later.responses({"row": [4, 5], "col": 0})


def test_the_summary_has_one_share(fit):
    summary = fit.summary()
    share = summary.variance.loc["factors", "median"]
    assert f"factors {share:.0%} (" in repr(summary)
    assert summary.common.loc["row", "factors"].mean() == pytest.approx(share, abs=0.015)
    assert summary.factors["share"].sum() == pytest.approx(share, abs=0.015)
    assert summary.factors["share"].between(summary.factors["5%"], summary.factors["95%"]).all()
    assert 1 - fit.variance_decomposition()[..., -1].mean() == pytest.approx(share, abs=0.06)


def test_the_estimators_are_compared_on_the_factor_that_stands_out(fit):
    table = fit.compare_estimators()
    assert table.attrs["ranks"] == (1, 1)
    assert (table["verdict"] == "agreement").all()
    draws, signs = fit._record.draws, np.array([1, -1] * 3)[:, None]
    wrong = draws.correlations._replace(
        row=draws.correlations.row._replace(root=draws.correlations.row.root * signs)
    )
    table = from_record(fit._record.with_draws(draws._replace(correlations=wrong))).compare_estimators()
    assert (table.xs("row loadings", level="part")["verdict"] == "conflict").all()


def test_the_plot_marks_the_events_and_refuses_a_constant(fit):
    matplotlib.use("agg")
    (marks,) = (line for line in fit.plot_residuals()[0].lines if line.get_label() == "outlier or jump")
    assert sorted(marks.get_xdata()) == sorted(time for time, _, _ in EVENTS)
    with pytest.raises(ValueError, match="constant"):
        fit.plot_residuals(5, 0)
    pyplot.close("all")


def test_a_count_s_residual_is_the_mean_within_its_bounds():
    lower, upper = np.array([[-30, -1, 2, 40, -41, -3], [1.3, 1, 2.5, 41, -40, -2.999]])
    np.testing.assert_allclose(mean_within(lower, upper), stats.truncnorm.mean(lower, upper), atol=1e-8)
    assert mean_within(np.array([1.5]), np.array([1.5])) == 1.5
