"""The Python examples of the README and the manual run, each page in one namespace."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest
from matplotlib import pyplot

import bayesmf as bmf

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: examples
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (examples := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S))
}


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    for function in (bmf.MatrixFactorModel.fit, bmf.backtest):
        monkeypatch.setattr(function, "__kwdefaults__", function.__kwdefaults__ | {"draws": 50, "warmup": 20})
    namespace = {}
    for example in EXAMPLES[page]:
        exec(compile(example, page, "exec"), namespace)
    pyplot.close("all")
    assert not jax.config.jax_enable_x64


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*bmf.__all__, *bmf.models.__all__, *bmf.inference.__all__]
    names += [name for owner in (bmf.Fit, bmf.Prediction) for name in vars(owner) if not name.startswith("_")]
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", text)]
