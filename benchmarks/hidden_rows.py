"""The cover of imputations when the last periods of some rows are hidden, as in the study of a policy.

python -m benchmarks.hidden_rows FOLDER PANEL [PANEL ...] [--periods 4] [--folds 1]

FOLDER holds panels.json, which gives each panel's season and its columns in logs, and panels/PANEL.csv.gz, with the
columns time, row, col and value. Each fold hides another fifth of the rows.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmf as bmf

LONGEST = 300


def load(folder: Path, name: str, about: dict) -> np.ndarray:
    long = pd.read_csv(folder / "panels" / f"{name}.csv.gz")
    y = long.set_index(["time", "row", "col"])["value"].to_xarray()[-LONGEST:]
    logged = y["col"].isin(y["col"] if about.get("transform") == "log" else about.get("log_columns", []))
    return y.where(~logged, np.log(y.where(logged))).to_numpy()


def covers(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.where(np.isfinite(truth) & (low < high), (low <= truth) & (truth <= high), np.nan).ravel()


def cover(y: np.ndarray, season: int | None, periods: int, folds: int) -> dict[str, float]:
    cells, means = [], []
    for rows in np.array_split(np.random.default_rng(0).permutation(y.shape[1]), min(5, y.shape[1]))[:folds]:
        hidden = y.copy()
        hidden[-periods:, rows] = np.nan
        fit = bmf.MatrixFactorModel(season=season).fit(hidden, draws=200, warmup=75, chains=2, progress=False)
        draws, truth = fit.impute(start=len(y) - periods).draws().to_numpy()[:, :, rows], y[-periods:, rows]
        cells.append(covers(draws, truth))
        means.append(covers(draws.mean(1), truth.mean(0)))
    return {"cells": np.nanmean(np.hstack(cells)), "means over the gap": np.nanmean(np.hstack(means))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="+")
    parser.add_argument("--periods", type=int, default=4)
    parser.add_argument("--folds", type=int, default=1)
    given = parser.parse_args()
    about = json.loads((given.folder / "panels.json").read_text())
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        {
            name: cover(
                load(given.folder, name, about[name]), about[name].get("season"), given.periods, given.folds
            )
            for name in given.panels
        }
    ).T
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


if __name__ == "__main__":
    main()
