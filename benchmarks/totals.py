"""Forecasts of Australia's tourism by state and in all, beside ETS with MinT reconciliation.

python -m benchmarks.totals FILE [--seeds 3]

FILE has the columns time, row (the state), col (the purpose) and value, by quarter from 1998 to 2017.
It is tourism of panels.toml.
"""

import argparse
from collections.abc import Sequence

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


def scores(y: xr.DataArray, start: int, end: int, horizon: int, seeds: Sequence[int]) -> xr.DataArray:
    actual = with_nation(y[end : end + horizon].sum("col").to_numpy())
    mean, sd = reconciled(y[start:end], horizon)
    peer = [normal_crps(mean, sd, actual), abs(actual - mean) <= norm.ppf(0.95) * sd, mean / actual - 1]
    found = []
    for seed in seeds:
        draws = ours(MODEL.fit(y[start:end], seed=seed, progress=False).forecast(horizon))
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        own = [sample_crps(draws, actual), (lower <= actual) & (actual <= upper), draws.mean(0) / actual - 1]
        found.append([own, peer])
    labels = {"forecaster": ["bayesmf", "ETS with MinT"], "score": ["crps", "cover", "bias"]}
    return xr.DataArray(np.array(found), labels, ("seed", *labels, "horizon", "total"))


def ratio(found: xr.DataArray, by: str) -> np.ndarray:
    """Our CRPS over the peer's, each summed over all other dimensions."""
    crps = found.sel(score="crps").transpose("forecaster", by, ...).to_numpy()
    own, peer = crps.reshape(2, found.sizes[by], -1).sum(2)
    return own / peer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    y = bmf.read_panel(given.file, time="time", row="row", col="col", value="value")

    nation = scores(y, 0, len(y) - 8, 8, [0]).isel(seed=0, total=0)
    print("The national total, from a fit without the last eight quarters")
    print(nation.sel(score="cover").to_pandas().astype(int))
    print(nation.mean("horizon").to_pandas().round(3))

    # Each fit has a seed of its own, or the origins would share their Monte Carlo errors.
    length, seeds = len(y) - HORIZON - STEP * (ORIGINS - 1), range(0, 10 * given.seeds, 10)
    each = [scores(y, k * STEP, k * STEP + length, HORIZON, [s + k for s in seeds]) for k in range(ORIGINS)]
    found = xr.concat(each, "origin")
    for name, totals in {"nation": [0], "states": slice(1, None)}.items():
        own = found.isel(total=totals)
        print(f"\n{name}, over {ORIGINS} origins")
        print(own.mean(["seed", "origin", "horizon", "total"]).to_pandas().round(3))
        for by in ("seed", "origin", "horizon"):
            print(f"Ratio of CRPS by {by}:", ratio(own, by).round(3).tolist())
    by_state = pd.Series(ratio(found, "total")[1:], y["row"].to_numpy())
    print("\nRatio of CRPS by state", by_state.round(2).to_string(), sep="\n")
    print(f"Their geometric mean: {np.exp(np.log(by_state).mean()):.3f}")


if __name__ == "__main__":
    main()
