"""A program written against a release keeps working. Only public names belong in this folder."""

import dataclasses
import re
from functools import cache
from pathlib import Path

import pytest

import bayesmf as bmf
from tools.check_interface import UPGRADING, broken, incompatible, read
from tools.record_interface import record

RECORDS = sorted((Path(__file__).parent / "interfaces").glob("*.txt"))


def test_every_release_has_its_interface_and_its_fits():
    releases = {path.stem for path in RECORDS}
    assert {"50dbaff", "59c185b"} <= releases
    assert releases == {path.parent.name for path in Path(__file__).parent.glob("saved/*/*.nc")}


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_the_package_accepts_what_a_release_did(path):
    problems = broken(read(path), UPGRADING.read_text(encoding="utf-8"))
    assert not problems, "\n".join(problems)


@pytest.mark.parametrize(
    "new",
    ["(a, b=1, *, c=2, d=3)", "(a, b=1, d=3, *, c=2)", "(a, b=1, c=2)", "(a=0, b=1, *, c=2, **more)"],
)
def test_a_signature_may_grow(new):
    assert not list(incompatible("(a, b=1, *, c=2)", new))


@pytest.mark.parametrize(
    ("new", "reason"),
    [
        ("(a, b=1)", "lost the argument c"),
        ("(a, b=1, **options)", "lost the argument c"),
        ("(a, c=2, b=1)", "b in position 2"),
        ("(a, *, b=1, c=2)", "b in position 2"),
        ("(a, /, b=1, *, c=2)", "a by keyword"),
        ("(a, b=1, *, c=2, d)", "new required argument d"),
        ("(a, b=5, *, c=2)", "had b=1, and has 5"),
        ("(a, b, *, c=2)", "no default"),
    ],
)
def test_a_signature_that_breaks_calls_is_found(new, reason):
    (found,) = incompatible("(a, b=1, *, c=2)", new)
    assert reason in found


@pytest.mark.parametrize(
    ("name", "description", "reason"),
    [
        ("bayesmf.absent", "module", "is lost"),
        ("bayesmf.cli", "module loaded with the package", "no longer reachable"),
        ("bayesmf.data:absent", "function ()", "is lost"),
        ("bayesmf:load", "class", "no longer a class"),
        ("bayesmf:Fit", "alias bayesmf:Prediction", "is no longer"),
        ("bayesmf:Fit.absent", "attribute", "is lost"),
        ("bayesmf:Fit.summary", "attribute", "from attribute to method"),
        ("bayesmf:Fit.save", "method (path, mode='w')", "lost the argument mode"),
        ("bayesmf.models:Block._fields", "tuple row_loadings col_loadings", "were"),
        ("bayesmf.results.plots:LEVELS", "value (0.8,)", "was (0.8,)"),
        ("<fit.loadings()>.absent", "attribute", "is lost"),
        ("<sites of model.numpyro_model()>.absent", "entry ()", "is lost"),
        ("<sites of model.numpyro_model()>.intercept", "entry (24,)", "was (24,)"),
        ("$ absent", "command", "is lost"),
        ("$ demo --absent", "flag {}", "is lost"),
        ("$ demo --out", 'flag {"values": 1, "default": "a.png"}', "had default a.png"),
        ("$ demo --method", 'flag {"values": 1, "choices": ["absent"]}', "takes only"),
        ("$ demo --seed", 'flag {"values": 1, "repeats": true}', "no longer be repeated"),
        ("$ forecast", "command", "--horizon is now required"),
    ],
)
def test_a_line_that_is_not_honoured_is_found(name, description, reason):
    assert reason in "\n".join(broken({name: description}))


def test_changes_to_the_package_are_found(monkeypatch):
    @dataclasses.dataclass
    class Priors:
        pass

    recorded = read(Path(__file__).parent / "interfaces" / "50dbaff.txt")
    monkeypatch.delattr(bmf.datasets, "penn_world_table")
    monkeypatch.setattr(bmf.plots, "__all__", ["ranks"])
    monkeypatch.setattr(bmf, "Priors", Priors)
    monkeypatch.setitem(bmf.MatrixFactorModel.fit.__kwdefaults__, "seed", 1)
    found = "\n".join(broken(recorded))
    assert "bayesmf.datasets:penn_world_table is lost" in found
    assert "bayesmf.plots:missing has left `__all__`" in found
    assert "bayesmf:Priors has lost the argument loading_sd" in found
    assert "bayesmf:MatrixFactorModel.fit had seed=0, and has 1" in found


# The name of a recorded line, what the page calls its owner, and an argument that has a default.
CHANGED = {
    "function": ("bayesmf:simulate", "simulate", "seed"),
    "class": ("bayesmf:MatrixFactorModel", "MatrixFactorModel", "errors"),
    "method": ("bayesmf:MatrixFactorModel.fit", "MatrixFactorModel.fit", "method"),
    "result": ("<fit.news()>.plot", "fit.news().plot", "most"),
    "flag": ("$ demo --out", "bayesmf demo", "--out"),
}


@cache
def present_lines():
    return dict(record())


@pytest.fixture(params=CHANGED)
def change(request):
    """A record in which one default was 'earlier', and the owner, argument and present value to list."""
    name, owner, argument = CHANGED[request.param]
    present = present_lines()[name]
    pattern = r'(?<="default": ")[^"]+' if request.param == "flag" else rf"(?<=\b{argument}=)[^,)]+"
    # A page may use either kind of quotes.
    value = re.search(pattern, present)[0].replace("'", '"')
    return {name: re.sub(pattern, "'earlier'", present)}, owner, argument, value


def test_a_default_may_change_where_the_page_lists_it(change):
    recorded, owner, argument, value = change
    page = f"| Call | New | Earlier |\n|---|---|---|\n| `{owner}` | `other=1`, `{argument}={value}` | `{argument}=0` |"
    assert not broken(recorded, page)


@pytest.mark.parametrize(
    "page",
    [
        "",
        "`{owner}` now has `{argument}={value}`.",
        "| `other` | `{argument}={value}` |",
        "| `{owner}.other` | `{argument}={value}` |",
        "| `{owner}` | `other={value}` |",
        "| `{owner}` | `{argument}=other` | `{argument}={value}` |",
        "| `{owner}` | `other=1` |\n| `other` | `{argument}={value}` |",
    ],
)
def test_a_default_that_the_page_does_not_list_is_refused(change, page):
    recorded, owner, argument, value = change
    (found,) = broken(recorded, page.format(owner=owner, argument=argument, value=value))
    assert "'earlier'" in found
    assert "docs/upgrading.md does not list" in found


@pytest.mark.parametrize(("new", "reason"), [("(a, b)", "no default"), ("(a, *, b=None)", "b in position 2")])
def test_the_page_excuses_nothing_but_a_new_default(new, reason):
    (found,) = incompatible("(a, b=1)", new, [("b", "None")])
    assert reason in found
