"""Every Python example runs: those of each page in one namespace, and those of the docstrings.

Run it with ``pytest docs``.
"""

import ast
import doctest
import inspect
import pkgutil
import re
import tomllib

import jax
import matplotlib
import pytest
from matplotlib import pyplot

import bayesmf as bmf
from bayesmf.auto import innovations
from tools.refresh_examples import EXAMPLE, PAGES, ROOT

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")

TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
EXAMPLES = {page: [found["code"] for found in EXAMPLE.finditer(text)] for page, text in TEXTS.items()}
SOURCES = sorted((ROOT / "bayesmf").rglob("*.py"))
# Read from the source, since doctest's own search misses cached properties.
DOCSTRINGS = {
    f"{path.stem}:{node.lineno}:{node.name}": docstring
    for path in SOURCES
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(node, ast.ClassDef | ast.FunctionDef)
    and ">>> " in (docstring := ast.get_docstring(node) or "")
}


@pytest.fixture(scope="module", autouse=True)
def few_draws():
    matplotlib.use("Agg")
    with pytest.MonkeyPatch.context() as patch:
        for function in (bmf.MatrixFactorModel.fit, bmf.backtest):
            few = {"draws": 20, "warmup": 20, "chains": 2}
            patch.setattr(function, "__kwdefaults__", function.__kwdefaults__ | few)
        patch.setattr(innovations, "MOST_SETTINGS", innovations.FEWEST_SETTINGS)
        yield


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run(page):
    namespace = {}
    for example in EXAMPLES[page]:
        exec(compile(example, page, "exec"), namespace)
    return namespace


@pytest.fixture(scope="module")
def given_names():
    return run("docs/api.md")


@pytest.mark.parametrize("page", [page for page in EXAMPLES if EXAMPLES[page] and page != "docs/api.md"])
def test_a_page_runs(page):
    run(page)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_a_docstring_runs(name, given_names):
    examples = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], given_names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(examples).failed


@pytest.mark.parametrize("page", TEXTS)
def test_no_example_escapes_under_another_name(page):
    openings = re.findall(r"^ *```(.*)$", TEXTS[page], re.M)[::2]
    assert set(openings) <= {"python", "sh", "text"}
    assert openings.count("python") == len(EXAMPLES[page])


def test_the_reference_has_every_public_name():
    reference = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    documented = {pkgutil.resolve_name(name) for name in re.findall(r":: (bayesmf[\w.]+)", reference)}
    modules = [bmf, *filter(inspect.ismodule, (getattr(bmf, name) for name in bmf.__all__))]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert not [own for own in public if own not in documented and not inspect.ismodule(own)]


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
