"""Forecasts, imputations and convergence on four real panels, with default settings, beside three peers.

python -m benchmarks.real_panels {forecasts,imputation,convergence} FOLDER [PANEL ...]

FOLDER holds PANEL.csv.gz, with the columns time, row, col and value. docs/benchmarks.md gives their sources.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayesmf as bmf
from bayesmf.backtesting.scores import normal_crps, sample_crps
from benchmarks import peers

HORIZON = 4
# The model's options, and the training lengths.
PANELS = {
    "pwt": ({"transform": "log"}, range(52, 67, 2)),
    "txhousing": ({"transform": "log", "season": 12}, range(162, 184, 3)),
    "aus_retail": ({"transform": "log", "season": 12}, range(416, 438, 3)),
    "ff100_size_bm": ({}, range(1104, 1189, 12)),
}
# Scores need fewer draws than R-hat does.
LIGHT = {"chains": 2, "draws": 100, "warmup": 60, "thin": 1, "progress": False}


def load(folder: Path, name: str) -> xr.DataArray:
    y = bmf.read_panel(folder / f"{name}.csv.gz", time="time", row="row", col="col", value="value")
    return y.where(y > 0) if "transform" in PANELS[name][0] else y


def forecasts(y: xr.DataArray, options: dict, origins: range) -> None:
    result = bmf.backtest(bmf.MatrixFactorModel(**options), y, HORIZON, list(origins), **LIGHT)
    print(result.model.options())
    shape = len(origins), HORIZON, -1
    actual = result.forecasts["actual"].to_numpy().reshape(shape)
    found = {
        name: [
            result.forecasts[key].sel(forecaster=name).to_numpy().reshape(shape)
            for key in ("mean", "crps", "lower", "upper")
        ]
        for name in ("model", "naive")
    }
    values = y.to_numpy().reshape(len(y), -1)
    values, season = np.log(values) if "transform" in options else values, options.get("season")
    gaussians = {"statsforecast": peers.combination(values, origins, HORIZON, season)}
    if "transform" in options:
        gaussians |= {
            "ETS": np.swapaxes([peers.ets(values[:origin], HORIZON, season) for origin in origins], 0, 1),
            "DynamicFactorMQ": peers.dynamic_factors(values, origins, HORIZON, season),
        }
    else:
        found["history"] = list(
            np.moveaxis([historical(values[:o], a) for o, a in zip(origins, actual, strict=True)], 1, 0)
        )
    for name, (mean, sd) in gaussians.items():
        found[name] = [mean, normal_crps(mean, sd, actual), mean - 1.645 * sd, mean + 1.645 * sd]

    scored = np.all([np.isfinite(own[1]) for own in found.values()], axis=0)

    def by_series(values: np.ndarray) -> np.ndarray:
        return np.nanmean(np.where(scored, values, np.nan), axis=0)

    for name, (mean, crps, lower, upper) in found.items():
        rmse = np.nanmedian(
            np.sqrt(by_series((mean - actual) ** 2) / by_series((found["naive"][0] - actual) ** 2)), 1
        )
        relative = np.nanmedian(by_series(crps) / by_series(found["naive"][1]), 1).mean()
        covered = ((lower <= actual) & (actual <= upper))[scored].mean()
        print(
            f"  {name:16} RMSE {rmse.round(3)}, mean {rmse.mean():.3f}; CRPS {relative:.3f}, "
            f"pooled {crps[scored].mean():.5f}; 90% intervals cover {covered:.1%}"
        )


def historical(past: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Mean, CRPS and interval of each series' own past values, taken as the forecast."""
    columns = []
    for values, outcome in zip(past.T, actual.T, strict=True):
        values = values[~np.isnan(values)]
        crps = sample_crps(np.tile(values[:, None], len(outcome)), outcome)
        columns.append(np.broadcast_arrays(values.mean(), crps, *np.quantile(values, [0.05, 0.95])))
    return np.moveaxis(columns, 0, -1)


def imputation(y: xr.DataArray, options: dict, _: range) -> None:
    """Hide 10% of the cells, and a block of 12 periods in each of 20 series."""
    rng, truth = np.random.default_rng(0), np.log(y.to_numpy()).reshape(len(y), -1)
    blocks = np.zeros(truth.shape, bool)
    for series in rng.choice(truth.shape[1], 20, replace=False):
        blocks[(start := rng.integers(12, len(y) - 24)) : start + 12, series] = True
    hidden = (blocks | (rng.random(truth.shape) < 0.1)) & ~np.isnan(truth)
    fit = bmf.MatrixFactorModel(**options).fit(y.where(~hidden.reshape(y.shape)), **LIGHT)
    draws, logs = (
        np.log(fit.impute().draws().to_numpy()).reshape(-1, *truth.shape),
        np.where(hidden, np.nan, truth),
    )
    usual = peers.seasonal_means(logs, options.get("season"), len(y))
    guesses = {
        "model": draws.mean(0),
        "interpolation": pd.DataFrame(logs).interpolate(limit_direction="both").to_numpy(),
        "seasonal interpolation": usual
        + pd.DataFrame(logs - usual).interpolate(limit_direction="both").to_numpy(),
        "DynamicFactorMQ": peers.impute_by_factors(logs, options.get("season")),
    }
    for name, guess in guesses.items():
        overall, in_blocks = (
            np.sqrt(np.mean((guess - truth)[cells] ** 2)) for cells in (hidden, hidden & blocks)
        )
        print(f"  {name:24} RMSE {overall:.4f}; in the blocks {in_blocks:.4f}")
    lower, upper = np.quantile(draws[:, hidden], [0.05, 0.95], axis=0)
    print(f"  90% intervals cover {np.mean((lower <= truth[hidden]) & (truth[hidden] <= upper)):.1%}")


def convergence(y: xr.DataArray, options: dict, _: range) -> None:
    start = time.time()
    fit = bmf.MatrixFactorModel(**options).fit(y, progress=False)
    print(f"{fit.model.options()}\n  {time.time() - start:.0f} s, {fit.report['thin']} sweeps a draw")
    print(fit.diagnostics.round(3).to_string())


def main() -> None:
    tasks = {task.__name__: task for task in (forecasts, imputation, convergence)}
    parser = argparse.ArgumentParser()
    parser.add_argument("task", choices=tasks)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.panels or (["txhousing"] if arguments.task == "imputation" else PANELS):
        print(name, flush=True)
        tasks[arguments.task](load(arguments.folder, name), *PANELS[name])


if __name__ == "__main__":
    main()
