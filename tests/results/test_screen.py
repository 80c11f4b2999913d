"""A printed summary fits one screen, whatever the panel, and what it leaves out stays in its attributes."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.results.summary.shortening import (
    arguments,
    both_ends,
    each_shortened,
    fitted,
    with_last_sentence,
)

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")

HEADINGS = "Set aside as outliers", "Jumps in level", "Too recent", "Never observed", "Constant"


def with_long_labels(y):
    label = "{} Gross value added, chain-linked volumes (index 2015), all activities of {}".format
    return y.assign_coords({dim: [label(k, dim) for k in range(y.sizes[dim])] for dim in y.dims[1:]})


def messy(y):
    """With outliers, a jump, a wild last value, a constant series and an empty one."""
    y, size = y.copy(deep=True), 300 * float(y.std())
    for k in range(7):
        y[8 + 4 * k, 1 + k % 4, k % 3] += size
    y[45:, 2, 3] += size
    y[-1, 4, 3] += size
    y[:, 0, 0], y[:, 5, 1] = 1.0, np.nan
    return with_long_labels(y)


def briefly_fitted(y, **options):
    return bmf.MatrixFactorModel(**options).fit(y, draws=20, warmup=10, chains=2, progress=False)


@pytest.fixture(scope="module")
def in_levels():
    fit = briefly_fitted(messy(bmf.simulate((80, 8, 6), noise=0.3, seed=1).y))
    assert fit.model.factors_in == "levels"
    return fit


@pytest.fixture(scope="module")
def in_innovations():
    """It has counts, a quarterly column and a season too, and the model is told of none."""
    rng, months = np.random.default_rng(0), pd.period_range("2010-01", periods=72, freq="M")
    values = rng.normal(size=(72, 14, 6)).cumsum(0) + 8 * np.cos(np.arange(72) * np.pi / 6)[:, None, None]
    y = messy(bmf.as_panel(values).assign_coords(time=months))
    y[..., 4] = rng.poisson(1.0, y.shape[:2])
    y[months.month % 3 > 0, :, 5] = np.nan
    return briefly_fitted(y, factors_in="innovations")


@pytest.fixture(params=["in_levels", "in_innovations"])
def messy_fit(request):
    return request.getfixturevalue(request.param)


def words(text):
    return " ".join(text.split())


def without_warnings(summary):
    """As it would be after a longer run."""
    return replace(summary, notes=summary.notes[: -len(summary._warnings)], _warnings=())


def printed_notes(summary):
    (section,) = (own for own in repr(summary).split("\n\n") if own.startswith("Notes"))
    return section.split("\n- ")[1:]


def assert_fits(summary, height=40):
    lines = repr(summary).splitlines()
    assert len(lines) <= height
    assert max(map(len, lines)) <= 100


def test_an_ordinary_panel_takes_25_lines_and_shows_every_factor():
    summary = briefly_fitted(bmf.datasets.penn_world_table()[:, :14, :4]).summary()
    assert_fits(without_warnings(summary), 25)
    rows = dict(re.findall(r"^  (factors\[., .\])  (.*)", repr(summary), re.MULTILINE))
    for i, j in np.ndindex(2, 2):
        own = summary.factors.loc[f"factors[{i}, {j}]"].fillna("no clear signs")
        assert rows[f"factors[{i}, {j}]"].startswith(f"{own['share']:.0%} (")
        assert rows[f"factors[{i}, :]"] == f"country: {own['rows']}"
        assert rows[f"factors[:, {j}]"] == f"variable: {own['cols']}"
    ranked = summary.common.loc["country", "common"].sort_values()
    assert all(f"{label} ({ranked[label]:.0%}, " in repr(summary) for label in ranked.index[[0, -1]])


def test_a_messy_panel_fits_the_screen(messy_fit):
    for summary in (messy_fit.summary(), without_warnings(messy_fit.summary())):
        assert_fits(summary)
        assert len(printed_notes(summary)) == 3
        assert all(heading in repr(summary) for heading in HEADINGS[:3])
        assert ".notes" in repr(summary).splitlines()[-1]


def test_the_notes_keep_every_finding(messy_fit):
    assert all(heading in " ".join(messy_fit.notes) for heading in HEADINGS)
    assert messy_fit.summary().notes[: len(messy_fit.notes)] == messy_fit.notes


def test_a_fit_that_lacks_no_option_has_three_notes(in_levels):
    events, special, choices = in_levels.notes
    assert [line[: len(own)] for line, own in zip(events.splitlines(), HEADINGS, strict=False)] == [
        *HEADINGS[:3]
    ]
    assert "(7 cells)" in events
    assert special.startswith("Never observed")
    assert choices.startswith(in_levels.rank_selection.reason)


def test_all_that_auto_chose_is_one_note():
    (note,) = resolve(bmf.MatrixFactorModel(), bmf.simulate(noise_lags=3).y, None, None).notes
    assert note.startswith("Found")
    assert "\nnoise_lags=5" in note


def test_missing_options_are_printed_before_other_notes(in_innovations):
    shown = words(repr(in_innovations.summary()))
    assert "Notes (3 of 4)" in shown
    assert all(
        own in shown for own in ("Pass season=12.", "Seen only once in 3 periods", 'transform="count"')
    )


def test_an_update_replaces_the_note_on_events(in_innovations):
    y = in_innovations.y
    updated = in_innovations.update(
        y[-2:-1, 4:5, 3:4].assign_coords(time=y.get_index("time")[-1:]), progress=False
    )
    assert len(updated.notes) == len(in_innovations.notes)
    assert "Too recent" not in " ".join(updated.notes)
    assert "Jumps in level" in printed_notes(updated.summary())[0]


def test_warnings_are_whole_even_beyond_the_screen(messy_fit):
    summary = messy_fit.summary()
    assert summary.notes[-1].startswith("The chains disagree")
    many = (*summary._warnings, *(f"Warning {k}. " + "It goes on. " * 30 for k in range(9)))
    for own in (summary, replace(summary, notes=(*messy_fit.notes, *many), _warnings=many)):
        assert all(words(warning) in words(repr(own)) for warning in own._warnings)


def test_any_notes_and_any_header_fit_the_screen(messy_fit):
    endless = "word " * 500
    summary = without_warnings(messy_fit.summary())
    notes = tuple(f"{k} {endless}\n" * 12 for k in range(9))
    assert_fits(replace(summary, notes=notes, header=dict.fromkeys(summary.header, endless)))


def test_the_verdict_on_the_chains_follows_the_table(in_innovations):
    summary = in_innovations.summary()
    table = pd.DataFrame(
        {"max_rhat": [1.03, 1.004], "min_ess_bulk": [1234.0, 2000.0]}, ["factors", "forecast means"]
    )
    verdict = "Agree: largest R-hat 1.030 (forecasts 1.004), smallest effective sample size 1,234"
    assert verdict in repr(replace(summary, convergence=table))
    assert "Disagree" in repr(replace(summary, convergence=table + 0.03))
    assert "Chains" not in repr(replace(summary, convergence=table[:0]))


def test_series_that_wander_are_said_to(in_levels):
    for autocorrelation, said in ((0.5, False), (0.99, True)):
        summary = in_levels.summary()
        summary.dynamics.loc["noise: median autocorrelation"] = autocorrelation
        assert ("close to a random walk" in repr(summary)) == said


def test_a_notebook_shows_the_same_words(messy_fit):
    summary = messy_fit.summary()
    assert words(html.unescape(re.sub("<[^>]*>", " ", summary._repr_html_()))) == words(repr(summary))


@pytest.mark.parametrize(
    ("versions", "width", "expected"),
    [
        (with_last_sentence("Found: a, b; c, d; e, f. Do this."), 28, "Found: a, b; … Do this."),
        (with_last_sentence("Found: 'Korea, Rep. of', 'Peru'. Go."), 30, "Found: 'Korea, Rep. of', … Go."),
        (with_last_sentence("One clause with no mark at all"), 18, "One clause with …"),
        (both_ends(list("abcdefg"), 12), 16, "a, b, 4 more, g"),
        (each_shortened(["+ first, second, third", "x, y"], "; - "), 22, "+ first, …; - x, y"),
        (arguments("a={'x': ('sum', 3), 'y': ('sum', 3)}, b=2"), 30, "a={'x': ('sum', 3), …}, b=2"),
    ],
)
def test_a_text_is_cut_where_it_loses_least(versions, width, expected):
    assert fitted(versions, width, 1) == [expected]
