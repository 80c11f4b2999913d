"""A program written against a release keeps working. Only public names belong in this folder."""

import dataclasses
from pathlib import Path

import pytest

import bayesmf as bmf
from tools.record_interface import broken, incompatible, read

RECORDS = sorted((Path(__file__).parent / "interfaces").glob("*.txt"))


def test_every_release_has_its_interface_and_its_fits():
    releases = {path.stem for path in RECORDS}
    assert "50dbaff" in releases
    assert releases == {path.parent.name for path in Path(__file__).parent.glob("saved/*/*.nc")}


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_the_package_accepts_what_a_release_did(path):
    problems = broken(read(path))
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
