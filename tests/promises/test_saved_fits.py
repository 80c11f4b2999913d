"""A fit saved by a release opens, whole. Never write the kept files again: add a folder for each release.

What is stored, and what follows from it without random numbers, is held here to rounding. Of simulated figures only
the labels are: ``test_predictions.py`` holds their distributions.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmf as bmf
from tools.make_saved_fit import figures

SAVED = Path(__file__).parent / "saved"
load = cache(bmf.load)
# R-hat and ESS come from ranks, and another processor breaks the ties between draws in another way. That moves
# a few cells of these tables by far more than rounding, whereas a change of the draws would move them all.
RANKED = ("diagnostics", "summary.convergence")
MOST_MOVED = 0.25
# These releases gave tied draws different ranks, and on chains as short as the kept ones an ESS could be negative.
# Correcting that is no break, so only their typical R-hat is held, and loosely. ArviZ is the measure of the rest.
MISRANKED, TYPICAL_MOVE = ("50dbaff", "59c185b"), 0.1
TABLES = (*RANKED, "summary.variance", "summary.dynamics", "summary.common")
SIMULATED = ("forecast.mean", "forecast.std", "forecast.quantiles", "impute.mean", "impute.std")
# Some releases recorded the numbers in a sentence of the summary.
WORDING = ("summary.counts",)


def each(pattern):
    paths = sorted(SAVED.glob(pattern))
    assert paths, f"No kept file matches {pattern}."
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}")


@cache
def figures_of(path):
    return figures(load(path))


def differences(kept, found, where=""):
    """Where `found` lacks something of `kept`, or differs by more than rounding. It may hold more."""
    if isinstance(kept, dict) and isinstance(found, dict):
        for name, own in kept.items():
            if name in found:
                yield from differences(own, found[name], f"{where}/{name}")
            else:
                yield f"{where}/{name} is lost"
    elif isinstance(kept, list) and isinstance(found, list) and len(kept) == len(found):
        for k, pair in enumerate(zip(kept, found, strict=True)):
            yield from differences(*pair, f"{where}/{k}")
    elif found != (pytest.approx(kept, rel=1e-8, abs=1e-9) if isinstance(kept, float) else kept):
        yield f"{where} was {kept!r}, and is {found!r}"


def lines_of(table, labels):
    """A table may gain lines. One that is lost or out of order still shows as a difference."""
    lines = [k for k, label in enumerate(table["index"]) if label in labels]
    columns = {name: [column[k] for k in lines] for name, column in table["columns"].items()}
    return {"index": [table["index"][k] for k in lines], "columns": columns}


def promised(kept):
    """A record without wording, and without the values that depend on random numbers."""
    kept = {name: own for name, own in kept.items() if name not in WORDING}
    for name in SIMULATED:
        kept[name] = {key: own for key, own in kept[name].items() if key not in ("values", "weighted_means")}
    return kept


@pytest.mark.parametrize(
    ("release", "names"),
    [
        ("50dbaff", "format_1 student volatility regressors nuts svi em auto_ranks"),
        ("59c185b", "correlated mixed spikes default default_logs default_season"),
    ],
)
def test_no_fit_of_a_release_has_gone(release, names):
    assert {path.stem for path in SAVED.glob(f"{release}/*.nc")} == set(names.split())


def test_the_kept_default_fits_hold_what_auto_chose():
    plain, logs, season = (load(SAVED / "59c185b" / f"default{end}.nc") for end in ("", "_logs", "_season"))
    assert (plain.model.noise_correlation, plain.model.drift, plain.model.volatility) == (
        "both",
        "recent",
        "series",
    )
    assert (logs.model.transform, logs.model.trends) == ("log", (1, 1))
    assert (season.model.season, list(season.exog)) == (4, ["price"])


@each("*/*.nc")
def test_a_kept_fit_gives_what_its_release_computed(path):
    kept = promised(json.loads(path.with_suffix(".json").read_text(encoding="utf-8")))
    found = figures_of(path)
    found = found | {name: lines_of(found[name], kept[name]["index"]) for name in TABLES if name in kept}
    cells = {name: {"columns": kept[name].pop("columns")} for name in RANKED}
    problems = list(differences(kept, found))
    assert not problems, "\n".join(problems)

    for name, table in cells.items():
        assert set(table["columns"]) <= set(found[name]["columns"])
    if path.parent.name in MISRANKED:
        then, now = (np.array(own["diagnostics"]["columns"]["max_rhat"], float) for own in (cells, found))
        assert not len(then) or np.median(np.abs(now / then - 1)) < TYPICAL_MOVE
        return
    moved = list(differences(cells, found))
    count = sum(len(column) for table in cells.values() for column in table["columns"].values())
    assert len(moved) <= MOST_MOVED * count, "\n".join(moved)


def test_the_comparison_finds_a_changed_or_lost_figure():
    kept = {"a": {"values": [1.0, 2.0]}, "b": "text", "c": None}
    assert not list(differences(kept, kept | {"a": {"values": [1.0, 2.0 + 1e-12]}, "new": 1}))
    assert len(list(differences(kept, {"a": {"values": [1.0, 2.000001]}, "b": "other"}))) == 3


@each("*/*.csv")
def test_the_table_of_a_forecast_keeps_its_lines_and_columns(path):
    expected = pd.read_csv(path, index_col=[0, 1, 2], keep_default_na=False)
    found = load(path.with_suffix(".nc")).forecast(3, exog=np.ones(3)).to_frame()
    assert [tuple(map(str, cell)) for cell in found.index] == list(expected.index)
    assert list(found.columns) == list(expected.columns)


@each("*/*.nc")
def test_saving_a_kept_fit_again_changes_nothing(path, tmp_path):
    load(path).save(tmp_path / "again.nc")
    assert figures(bmf.load(tmp_path / "again.nc")) == figures_of(path)


def check_news(path):
    fit = load(path)
    news = fit.forecast(1).mean() + 1
    news[0, 1:] = np.nan

    updated = fit.update(news, progress=False)
    assert updated.model == fit.model
    assert len(updated.y) == len(fit.y) + 1
    for prediction in (updated.impute(), fit.forecast(1, given=news, progress=False)):
        mean, std = prediction.mean()[-1], prediction.std()[-1]
        np.testing.assert_allclose(mean[0], news[0, 0])
        assert np.isfinite(mean).all()
        assert (std[1:] > 0).all()


@each("*/student.nc")
def test_a_kept_fit_with_student_errors_takes_news(path):
    check_news(path)


@each("*/volatility.nc")
def test_a_kept_fit_with_volatility_takes_news(path):
    check_news(path)


@each("*/em.nc")
def test_a_kept_fit_anchors_and_starts_a_new_one(path):
    fit = load(path)
    again = fit.model.fit(fit.y, "em", draws=8, anchor=fit.anchor, init=fit, progress=False)
    # The prior is the same and the start is its mode, so EM has nowhere to go.
    assert again.report["objective"][-1] == pytest.approx(fit.report["objective"][-1], abs=0.05)
    np.testing.assert_allclose(
        again.idata.posterior["noise_scale"], fit.idata.posterior["noise_scale"], rtol=0.02
    )
