"""Record the distributions that saved fits predict: ``python tools/record_predictions.py RELEASE FOLDER …``.

Run it with RELEASE installed. Beside each fit ``NAME.nc`` it writes ``NAME.predictions.json``, unless that is there
already. The file holds quantiles of many simulated draws, for each drawn cell and for some sums of cells.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import bayesmf as bmf

HORIZON = 3
# A multiple of every kept fit's number of draws, so that each of those is used equally often.
DRAWS = 48_000
LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
DIGITS = 9


def record_of(path: Path) -> Path:
    return path.with_suffix(".predictions.json")


def predictions(fit: bmf.Fit) -> dict[str, bmf.Prediction]:
    """Keep the keys and their meaning: the tests look up the old ones."""
    exog = np.ones((HORIZON, fit.exog.shape[1])) if fit.exog.size else None
    found = {"forecast": fit.forecast(HORIZON, exog=exog), "impute": fit.impute()}
    if fit.model.aggregation:
        found["forecast.aggregated"] = found["forecast"].aggregated()
    return found


def quantities(draws: np.ndarray, scales: dict[str, float]) -> dict[str, np.ndarray]:
    """The draws of each cell in ``scales``, and of the sums that show how those cells move together.

    A cell is named by its position, as ``"time row col"``. A sum has ``*`` for each axis that it runs over, and
    divides each cell by its scale, so that no unit dominates.
    """
    found, terms = {}, {}
    for cell, scale in scales.items():
        time, row, col = cell.split()
        found[cell] = draws[:, int(time), int(row), int(col)]
        for name in (f"* {row} {col}", f"{time} * {col}", f"{time} {row} *", f"{time} * *", "* * *"):
            terms.setdefault(name, []).append(found[cell] / scale)
    return found | {name: sum(own) for name, own in terms.items() if len(own) > 1}


def describe(draws: np.ndarray) -> dict[str, Any]:
    scales = {}
    for cell in np.argwhere(np.ptp(draws, axis=0) > 0):
        lower, upper = np.quantile(draws[(slice(None), *cell)], [0.25, 0.75])
        scales[" ".join(map(str, cell))] = float(f"{upper - lower:.3g}")
    ranks = [round(level * len(draws)) for level in LEVELS]
    quantiles = {
        name: [float(f"{value:.{DIGITS}g}") for value in np.sort(own)[np.subtract(ranks, 1)]]
        for name, own in quantities(draws, scales).items()
    }
    return {"draws": len(draws), "ranks": ranks, "scales": scales, "quantiles": quantiles}


def main(release: str, folders: list[Path]) -> None:
    for path in sorted(path for folder in folders for path in folder.glob("*.nc")):
        if not record_of(path).exists():
            found = predictions(bmf.load(path))
            kept = {name: describe(own.draws(DRAWS).to_numpy()) for name, own in found.items()}
            text = json.dumps({"recorded_by": release, "predictions": kept}, allow_nan=False)
            record_of(path).write_text(text.replace("], ", "],\n") + "\n", encoding="utf-8")
            print(f"Wrote {record_of(path)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description="Record what the installed release predicts from saved fits."
    )
    parser.add_argument("release")
    parser.add_argument("folders", nargs="+", type=Path, metavar="folder")
    given = parser.parse_args()
    print(f"Predicting with {Path(bmf.__file__).parent}")
    main(given.release, given.folders)
