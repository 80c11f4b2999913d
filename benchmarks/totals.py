"""Forecasts of Australia's tourism by state and in all, beside ETS with MinT reconciliation.

python -m benchmarks.totals FILE

FILE has the columns time, row (the state), col (the purpose) and value, by quarter from 1998 to 2017.
docs/benchmarks.md gives its source.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace
from hierarchicalforecast.utils import aggregate
from scipy.stats import norm
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

import bayesmf as bmf
from bayesmf.backtesting.scores import normal_crps, sample_crps

SEASON, HORIZON, ORIGINS, STEP = 4, 4, 6, 3
MODEL = bmf.MatrixFactorModel(transform="log", season=SEASON)
LIGHT = {"chains": 2, "draws": 500, "warmup": 200, "progress": False}


def with_nation(states: np.ndarray) -> np.ndarray:
    return np.concatenate([states.sum(-1, keepdims=True), states], -1)


def ours(forecast: bmf.Prediction) -> np.ndarray:
    """Draws (draw, horizon, total), of the nation and then of each state."""
    return np.concatenate([own.draws()[..., 0] for own in (forecast.sum(), forecast.sum("col"))], -1)


def reconciled(past: xr.DataArray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations (horizon, total). Every state, purpose and pair of them has its own ETS."""
    long = (
        past.to_series().rename_axis(["ds", "state", "purpose"]).rename("y").reset_index().assign(all="all")
    )
    levels = [["all"], ["all", "state"], ["all", "purpose"], ["all", "state", "purpose"]]
    series, sums, tags = aggregate(long, levels)
    peer = StatsForecast([AutoETS(SEASON)], freq="QS")
    base = peer.forecast(horizon, series, level=[90], fitted=True)
    found = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        base, tags, sums, peer.forecast_fitted_values(), level=[90]
    )
    names = ["all", *(f"all/{state}" for state in past["row"].to_numpy())]
    table, name = found.pivot(index="ds", columns="unique_id"), "AutoETS/MinTrace_method-mint_shrink"
    mean, upper = (table[own][names].to_numpy() for own in (name, f"{name}-hi-90"))
    return mean, (upper - mean) / norm.ppf(0.95)


def scores(y: xr.DataArray, start: int, end: int, horizon: int) -> xr.DataArray:
    actual = with_nation(y[end : end + horizon].sum("col").to_numpy())
    draws, (mean, sd) = (
        ours(MODEL.fit(y[start:end], **LIGHT).forecast(horizon)),
        reconciled(y[start:end], horizon),
    )
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    found = [
        [sample_crps(draws, actual), (lower <= actual) & (actual <= upper), draws.mean(0) / actual - 1],
        [normal_crps(mean, sd, actual), abs(actual - mean) <= norm.ppf(0.95) * sd, mean / actual - 1],
    ]
    labels = {"forecaster": ["bayesmf", "ETS with MinT"], "score": ["crps", "cover", "bias"]}
    return xr.DataArray(np.array(found), labels, (*labels, "horizon", "total"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    y = bmf.read_panel(parser.parse_args().file, time="time", row="row", col="col", value="value")

    nation = scores(y, 0, len(y) - 8, 8).isel(total=0)
    print("The national total, from a fit without the last eight quarters")
    print(
        nation.sel(score="cover").to_pandas().astype(int),
        nation.mean("horizon").to_pandas().round(3),
        sep="\n",
    )

    length = len(y) - HORIZON - STEP * (ORIGINS - 1)
    found = xr.concat([scores(y, k * STEP, k * STEP + length, HORIZON) for k in range(ORIGINS)], "origin")
    for name, totals in {"nation": [0], "states": slice(1, None)}.items():
        own = found.isel(total=totals)
        crps = own.sel(score="crps").mean(["horizon", "total"]).to_pandas()
        print(
            f"\n{name}, over {ORIGINS} origins",
            own.mean(["origin", "horizon", "total"]).to_pandas().round(3),
            sep="\n",
        )
        print("Ratio of CRPS by origin:", (crps["bayesmf"] / crps["ETS with MinT"]).round(2).tolist())
    by_total = found.sel(score="crps").mean(["origin", "horizon"]).to_numpy()
    print(
        "\nRatio of CRPS",
        pd.Series(by_total[0] / by_total[1], ["nation", *y["row"].to_numpy()]).round(2),
        sep="\n",
    )


if __name__ == "__main__":
    main()
