"""The cover of imputations when the last periods of some rows are hidden, as in the study of a policy.

python -m benchmarks.hidden_rows FOLDER [PANEL ...] [--periods 4] [--folds 1]

panels.toml says how to build FOLDER. Each fold hides another fifth of the rows.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmf as bmf
from benchmarks import panels


def covers(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.where(np.isfinite(truth) & (low < high), (low <= truth) & (truth <= high), np.nan).ravel()


def cover(panel: panels.Panel, periods: int, folds: int) -> dict[str, float]:
    y, cells, means = panel.y[-panels.LONGEST_WINDOW :], [], []
    for rows in np.array_split(np.random.default_rng(0).permutation(y.shape[1]), min(5, y.shape[1]))[:folds]:
        hidden = y.copy()
        hidden[-periods:, rows] = np.nan
        fit = bmf.MatrixFactorModel(**panel.options).fit(
            hidden, draws=200, warmup=75, chains=2, progress=False
        )
        draws, truth = fit.impute(start=len(y) - periods).draws().to_numpy()[:, :, rows], y[-periods:, rows]
        cells.append(covers(draws, truth))
        means.append(covers(draws.mean(1), truth.mean(0)))
    return {"cells": np.nanmean(np.hstack(cells)), "means over the gap": np.nanmean(np.hstack(means))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    parser.add_argument("--periods", type=int, default=4)
    parser.add_argument("--folds", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = panels.read(given.folder, given.panels)
    table = pd.DataFrame({panel.name: cover(panel, given.periods, given.folds) for panel in chosen}).T
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


if __name__ == "__main__":
    main()
