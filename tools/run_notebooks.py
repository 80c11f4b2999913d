"""Run the notebooks and store their outputs: ``python tools/run_notebooks.py [--short] [NOTEBOOK ...]``.

With ``--short`` every fit makes only a few draws, averages over few settings, and nothing is stored.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"
SHORTEN = """
import bayesmf
for function in (bayesmf.MatrixFactorModel.fit, bayesmf.backtest):
    function.__kwdefaults__.update(draws=20, warmup=20, chains=2)
bayesmf.auto.innovations.MOST_SETTINGS = bayesmf.auto.innovations.FEWEST_SETTINGS
"""
# Progress bars and warnings' file names mean nothing in a stored notebook.
QUIET = """
import warnings
with warnings.catch_warnings(action="ignore"):
    import arviz, bayesmf
for function in (bayesmf.MatrixFactorModel.fit, bayesmf.backtest, bayesmf.Fit.forecast, bayesmf.Fit.update,
                 bayesmf.Fit.log_likelihood, bayesmf.Fit.news):
    function.__kwdefaults__.update(progress=False)
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
"""


def run(path: Path, short: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(QUIET + SHORTEN * short))
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if not short:
        notebook.cells.pop(0)
        nbformat.write(notebook, path)
    print(f"{path.name} ran")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--short", action="store_true")
    parser.add_argument("notebooks", nargs="*", type=Path)
    arguments = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        list(
            pool.map(
                lambda path: run(path, arguments.short), arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
            )
        )


if __name__ == "__main__":
    main()
