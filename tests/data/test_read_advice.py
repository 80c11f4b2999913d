"""Each remedy is cut out of its message and applied: as an argument in Python, as options on the command line."""

import ast
import re
import shlex
import warnings
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr

from bayesmf.cli import commands, main
from bayesmf.data import read_panel

LONG = "year,area,item,unit,value\n2020,FR,gdp,EUR,1\n2020,FR,gdp,USD,2\n2021,FR,gdp,EUR,4\n"
KEYS = {"time": "year", "row": "area", "col": "item", "value": "value"}
CODES = "Entity,Code,Year,a\nAland,AAA,2019,1\nWorld,,2019,8\nWorld,,2020,16\nBland,BBB,2019,2\n"
OUTLINE = "Area,Fuel,2020\nNorth,oil,1\n,gas,2\n"
MIXED = "Title,UK_a\n2020,8\n2020 Q1,1\n2020 Q2,2\n2020 Q3,4\n"
SDMX = "FREQ,year,area,item,value\nA,2020,X,a,8\nQ,2020-Q1,X,a,1\nQ,2020-Q2,X,a,2\n"
TWO_HEADS = ",FR gdp,DE gdp\ndate,old one,old two\n2020,1,2\n"
LEVELS = xr.DataArray(np.ones((3, 3, 3, 2)), {"level": [5, 6]}, ("time", "y", "x", "level"))


def wide(cell):
    return f"area\t2019\t2020\t2021\nX\t1\t{cell}\t2\n", {"row": "area"}


# The file, the arguments, which piece of advice to take, and the shape and sum that must result.
CASES = {
    "no header": ("2020Q1,1,2\n2020Q2,4,8\n", {}, "header", 0, (2, 1, 2), 15),
    "drop empty keys": (CODES, {"time": "Year", "row": "Code", "value": "a"}, "empty_keys", 0, (1, 2, 1), 3),
    "fill empty keys": (OUTLINE, {"row": "Area", "col": "Fuel"}, "empty_keys", 1, (1, 1, 2), 3),
    "frequencies in lines": (MIXED, {"split": "_"}, "frequency", 0, (3, 1, 1), 7),
    "frequencies in the header": ("area,2020,2020Q1,2020Q2\nX,8,1,2\n", {"row": "area"}, "frequency", 0, (2, 1, 1), 3),
    "one frequency by its key": (SDMX, KEYS, "where", 0, (2, 1, 1), 3),
    "both frequencies": (SDMX, KEYS, "col", 0, (4, 1, 2), 11),
    "one unit": (LONG, KEYS, "where", 0, (2, 1, 1), 5),
    "both units": (LONG, KEYS, "col", 0, (2, 1, 2), 7),
    "a second key of rows": ("area,unit,2020\nX,a,1\nX,b,2\n", {"row": "area"}, "row", 0, (1, 2, 1), 3),
    "a first key of rows": ("year,id,a\n2020,7,1\n2020,8,2\n", {"time": "year", "value": "a"}, "row", 0, (1, 2, 1), 3),
    "an unnamed key": (",,2020\nX,a,1\nX,b,2\n", {"row": "area"}, "row", 0, (1, 2, 1), 3),
    "where in an unnamed key": (",,2020\nX,it's a,1\nX,b,2\n", {"row": "area"}, "where", 0, (1, 1, 1), 1),
    "months beside years": (
        "year,month,area,item,value\n2020,1,X,a,1\n2020,2,X,a,2\n", KEYS, "time", 0, (2, 1, 1), 3,
    ),
    "totals": ("year,a\n2020,1\n2021,2\nAll years,3\n", {}, "skip", 0, (2, 1, 1), 3),
    "yearly means": ("year,month,a\n2020,Nov,1\n2020,Dec,2\n2020,Annual,9\n", {}, "skip", 0, (2, 1, 1), 3),
    "weights": ("year,a,b\nWeight,0.25,0.75\n2020,1,2\n", {}, "skip", 0, (1, 1, 2), 3),
    "the lower names": (TWO_HEADS, {"split": " "}, "skip", 0, (1, 1, 2), 3),
    "the upper names": (TWO_HEADS, {"split": " ", "time": "date"}, "skip", 1, (1, 2, 1), 3),
    **{cell: (*wide(cell), "na_values", 0, (3, 1, 1), 3) for cell in ("--", "-", "(D)", "-x", "#DIV/0!", "-inf")},
    "a code": ("year,a\n2020,1\n2021,-1e30\n2022,2\n2023,-1e30\n", {}, "na_values", 0, (4, 1, 1), 3),
    "points": (*wide("1.234"), "decimal", 0, (3, 1, 1), 4.234),
    "commas": (*wide("1.234"), "decimal", 1, (3, 1, 1), 1237),
    "look-alikes": ("time,row,a\n2020,U.S.,1\n2021,u.s.,2\n", {}, "rename", 0, (2, 1, 1), 3),
    "serial dates": ("date,a\n43861,1\n43890,2\n43921,4\n", {}, "date_format", 0, (3, 1, 1), 7),
    "day first": ("date,a\n01/02/2020,1\n01/03/2020,2\n", {}, "dayfirst", 0, (2, 1, 1), 3),
    "code page": ("date,Côte\n2020,1\n".encode("cp1252"), {}, "encoding", 0, (1, 1, 1), 1),
    "a fourth dimension": (
        bytes(LEVELS.to_netcdf(engine="scipy")), {}, "where", 0, (3, 3, 3), 27,
    ),
}  # fmt: skip


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    content, *rest = CASES[request.param]
    (path := tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    return path, *rest


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs the command up to the fit, and gives the panel that it read, if any, and what it complained of."""

    def command(*words):
        panels = []

        def stop(model, y, arguments, client):
            panels.append(y)
            raise SystemExit(0)

        monkeypatch.setattr(commands, "_fit", stop)
        with warnings.catch_warnings(action="always"), suppress(SystemExit):
            main(["forecast", *map(str, words), "--horizon", "1", "--out", str(tmp_path / "out")])
        return panels[0] if panels else None, capsys.readouterr().err

    return command


@pytest.mark.filterwarnings("error::UserWarning")
def test_advice_in_python(case):
    path, given, name, which, shape, total = case
    with pytest.raises((ValueError, UserWarning)) as caught:
        read_panel(path, **given)
    literal = re.findall(
        rf"(?:[Pp]ass|with|or) {name}=(\[.*?\]|{{.*?}}|'.*?'|True|False)", str(caught.value)
    )[which]
    panel = read_panel(path, **given | {name: ast.literal_eval(re.sub(r"float\((.*)\)", r"\1", literal))})
    assert (panel.shape, panel.sum()) == (shape, pytest.approx(total))


def test_advice_on_the_command_line(case, run):
    path, given, name, which, shape, total = case
    words = [word for key, value in given.items() for word in (f"--{key}", value)]
    _, message = run(path, *words)
    assert not re.search(r"(?:[Pp]ass|with|or) \w+=|_panel|pandas|float\(", message)
    word = r"""(?:'[^']*'|"[^"]*"|=|-?\d[\de+]*)+"""
    option = f"--{name.replace('_', '-')}" + ("" if name == "dayfirst" else f" {word}")
    advice = re.findall(rf"{option}(?: {option})*", message)[which]
    panel, message = run(path, *words, *shlex.split(advice))
    assert (message, panel.shape, panel.sum()) == ("", shape, pytest.approx(total))


def test_a_pattern_is_advised_and_taken_on_the_command_line(run, tmp_path):
    (path := tmp_path / "a.csv").write_text("year,FR_real_gdp,DE_real_gdp\n2020,1,2\n")
    assert "--split-pattern with two groups" in run(path, "--split", "_")[1]
    panel, _ = run(path, "--split-pattern", "([^_]+)_(.+)")
    assert panel.sel(row="DE", col="real_gdp") == 2


def test_plain_series_on_the_command_line(run, tmp_path):
    (one := tmp_path / "a.csv").write_text("Date,a,b\n2020-01,1,2\n2020-02,4,8\n")
    (other := tmp_path / "b.csv").write_text("DATE,GDP\n2020,9\n2020Q1,16\n2020Q2,32\n")
    assert run(one, "--time", "Date")[0].shape == (2, 1, 2)
    assert "--frequency 'quarter'" in run(one, other)[1]
    assert run(one, other, "--frequency", "quarter")[0].sum() == 63
