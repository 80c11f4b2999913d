"""Run the manual's examples in full, and store what they show: ``python tools/refresh_examples.py [PAGE ...]``.

A text block right after an example gets what the example prints, and a picture right after it gets its figure.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<printed>.*?)^```\n|\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.M | re.S,
)


def refresh(page: Path) -> None:
    text, namespace = page.read_text(encoding="utf-8"), {}
    if not any(example["printed"] is not None or example["picture"] for example in EXAMPLE.finditer(text)):
        return

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(example["code"], page.name, "exec"), namespace)
        if example["picture"]:
            pyplot.gcf().savefig(page.parent / example["picture"], dpi=110)
        pyplot.close("all")
        if example["printed"] is None:
            return example[0]
        printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        return f"{text[example.start() : example.start('printed')]}{printed}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(run, text), encoding="utf-8")
    print(f"{page.name} ran")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
