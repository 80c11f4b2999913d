"""Transforms and aggregations by column: what they do to a fit, and what is refused or noted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.models.observations.measurement import Measurement
from tests import mixed
from tests.problems import MODEL


def resolved(y, **options):
    return resolve(bmf.MatrixFactorModel(**options), y, None, None)


@pytest.mark.usefixtures("few_starts")
def test_each_column_is_fitted_on_its_own_scale(sim):
    def in_units(values):
        values = np.array(values)
        values[..., 0], values[..., 1] = np.exp(values[..., 0]), np.expm1(values[..., 1].clip(0))
        values[..., 2] = 100 * special.expit(values[..., 2])
        return values

    plain = (sim.y - sim.y.min("time")) / 8
    model = replace(MODEL, transform={0: "log", 1: "log1p", "2": ["logit", 0, 100]})
    fits = MODEL.fit(plain, "em"), model.fit(plain.copy(data=in_units(plain)), "em")
    theirs, ours = (fit.forecast(30).draws(200).to_numpy() for fit in fits)
    np.testing.assert_allclose(ours, in_units(theirs), rtol=1e-4, atol=1e-5)
    assert theirs[..., 1].min() < 0
    assert ours[..., 1].min() == 0
    parts = (fits[1].signal(name).draws(3)[..., 3:] for name in ("trends", "factors", "deterministic"))
    np.testing.assert_allclose(sum(parts), fits[1].signal().draws(3)[..., 3:])
    assert "logit from 0 to 100 for '2'" in repr(model)
    assert hash(model) == hash(replace(model))


@pytest.mark.parametrize("transform", ["log", "log1p"])
def test_a_column_of_growth_rates_is_advised_a_transform_of_its_own(transform):
    y = np.random.default_rng(0).uniform(1, 2, (20, 3, 2))
    with pytest.raises(
        ValueError, match=r"no transform for what can be negative.*transform=\{column: choice\}"
    ):
        resolved(y - [0, 1.5], transform=transform)
    with pytest.raises(ValueError, match=r"y\.where\(y >=? 0\)\.$"):
        resolved(y - 1.5, transform=transform)


def test_the_slopes_are_those_of_the_transforms():
    transform = {0: "log", 1: "log1p", 2: ("logit", -1.0, 9.0)}
    measurement = Measurement.from_positions(transform, {0: ("sum", 3), 1: ("sum", 7), 3: ("sum", 4)}, 4)
    values, step = np.random.default_rng(0).uniform(1, 8, (5, 4)), 1e-6
    slopes = (measurement.transformed(values + step) - measurement.transformed(values - step)) / (2 * step)
    np.testing.assert_allclose(np.exp(measurement.log_slopes(values)), slopes, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"transform": {"rate": ("logit", 0, 1)}},
            "between 0 and 1, but time=2020-02, country='AT', series='rate' is",
        ),
        (
            {"transform": {"GDP": "log"}},
            "transform names 'GDP', but it goes by column, and 'series' has 'output'",
        ),
        (
            {"transform": {"rate": ("logit", 1, 1)}},
            "transform of 'rate' must be one of .* with low below high",
        ),
        ({"transform": "sqrt"}, "transform must be one of"),
        ({"aggregation": {"gdp": "sum"}}, r"aggregation of 'gdp' must be .* such as \('sum', 3\)"),
        ({"aggregation": {"gdp": ("sum", 0)}}, "aggregation of 'gdp' must be"),
        ({"aggregation": {"AT": ("sum", 3)}}, "aggregation names 'AT', but it goes by column"),
        (
            {"aggregation": {"survey": ("mean", 3)}},
            "'survey' one value .* time=2020-02, country='AT', series='survey'",
        ),
        (
            {"aggregation": {"gdp": ("last", 4)}},
            "'gdp' one value .* time=2020-06, country='BE', series='gdp'",
        ),
        (
            {"aggregation": {"gdp": ("sum", 3)}, "transform": {"gdp": ("logit", 0, 99)}},
            r"'gdp' has a logit .*'mean', 3",
        ),
    ],
)
def test_the_impossible_is_refused_by_column_and_cell(options, message):
    with pytest.raises(ValueError, match=message):
        bmf.MatrixFactorModel(**options).fit(mixed.published())


def test_a_negative_count_is_refused():
    y = mixed.published()
    y[4, 2, 1] = -1
    with pytest.raises(ValueError, match="0 or more, but time=2020-05, country='CH', series='survey' is -1"):
        resolved(y, transform={"survey": "log1p"})


def test_notes_suggest_an_aggregation_and_a_transform_for_counts():
    y = mixed.published()
    y[:, :, 1] = np.random.default_rng(0).poisson(0.5, y.shape[:2])
    notes = " ".join(resolved(y).notes)
    assert "aggregation={'gdp': ('sum', 3)}" in notes
    assert "aggregation={'rate': ('sum', 2)}" in notes
    assert "below zero: 'survey'. transform=\"count\"" in notes
    notes = " ".join(
        resolved(y, aggregation={"gdp": ("last", 3), "rate": ("mean", 2)}, transform="log1p").notes
    )
    assert "Seen only" not in notes
    assert "below zero" not in notes


def test_a_span_that_begins_before_the_panel_is_left_out_with_a_note():
    inputs = resolved(mixed.published()[1:], aggregation={"gdp": ("sum", 3)})
    assert any("before the panel does: time=2020-03, country='BE'" in note for note in inputs.notes)
    assert inputs.problem.pattern.observed[:5, 6].tolist() == [False, False, True, True, True]


def test_quarters_that_are_dated_by_their_first_month_get_a_warning():
    y = mixed.published().assign_coords(time=pd.date_range("2019-11-01", periods=mixed.PERIODS, freq="MS"))
    with pytest.warns(UserWarning, match="time=2020-01-01, country='BE'.* dated by their first period"):
        resolved(y, aggregation={"gdp": ("sum", 3)})


@pytest.mark.parametrize("span", [3, 7])
def test_aggregates_leave_the_ranks_and_the_scales_as_they_were(span):
    y = bmf.simulate((168, 8, 7), factors=(2, 2), trends=(1, 1), seed=2).y
    sums = y.copy()
    sums[..., 5:] = y[..., 5:].rolling(time=span).sum().where(y["time"] % span == span - 1)
    whole, found = resolved(y), resolved(sums, aggregation=dict.fromkeys((5, 6), ("sum", span)))
    assert found.model.ranks == whole.model.ranks == {"trends": (1, 1), "factors": (2, 2)}
    assert found.model.noise_correlation is None
    np.testing.assert_allclose(found.anchor.scaling.centre, whole.anchor.scaling.centre)
    # Means of white noise change less than it does, by up to the span.
    assert np.abs(np.log(found.anchor.scaling.scale / whole.anchor.scaling.scale)).max() < np.log(span)
