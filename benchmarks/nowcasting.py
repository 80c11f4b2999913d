"""Nowcasts of quarterly GDP growth in nine euro-area countries, beside statsmodels' DynamicFactorMQ and an AR(1).

python -m benchmarks.nowcasting FILE [--time]

FILE has the columns time, row, col and value, with GDP in the last month of each quarter. It is ea_mixed of
panels.toml. Every model is fitted once, to the end of 2012, and then sees the data grow. With --time, each is
instead fitted to all the data at its default settings, in a new process.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import bayesmf as bmf
from benchmarks import reference

LOGGED = ["GDP", "IPMN", "IPCAG", "IPING", "TRNCAG", "HICPOV", "HICPNEF", "REER42", "SHIX"]
FITTED_TO = pd.Period("2012-12", "M")
QUARTERS = pd.period_range("2013Q1", "2024Q4", freq="Q")
ERAS = {"2013 to 2019": QUARTERS.year < 2020, "2020 to 2024": QUARTERS.year >= 2020}
MONTHS_KNOWN = (3, 2, 1)
# Every update works through all draws, so these are fewer and further apart than by default.
SAMPLING = {"draws": 30, "warmup": 50, "thin": 4}
MODEL = bmf.MatrixFactorModel(transform=dict.fromkeys(LOGGED, "log"), aggregation={"GDP": ("sum", 3)})


def load(path: str) -> xr.DataArray:
    y = bmf.read_panel(path, time="time", row="row", col="col", value="value")
    return y.assign_coords(time=y.get_index("time").to_period("M"))


def vintage(y: xr.DataArray, quarter: pd.Period, months: int) -> xr.DataArray:
    """Up to the quarter's end: the indicators of its first ``months``, and the GDP of earlier quarters."""
    seen = y.sel(time=slice(None, quarter.asfreq("M"))).copy()
    seen[len(seen) - 3 + months :] = np.nan
    seen.loc[{"time": quarter.asfreq("M"), "col": "GDP"}] = np.nan
    return seen


def growth(y: xr.DataArray) -> pd.DataFrame:
    """Of GDP, in log points, by quarter and country."""
    gdp = np.log(y.sel(col="GDP").to_pandas().dropna(how="all"))
    return 100 * gdp.set_axis(gdp.index.asfreq("Q")).diff()


def ours(y: xr.DataArray, seed: int = 0) -> np.ndarray:
    """(months known, quarter, 3, country): the mean and the ends of the 90% band."""
    fit = MODEL.fit(y.sel(time=slice(None, FITTED_TO)), seed=seed, progress=False, **SAMPLING)
    print(fit.model.options())

    found = np.empty((len(MONTHS_KNOWN), len(QUARTERS), 3, y.sizes["row"]))
    for (k, quarter), months in itertools.product(enumerate(QUARTERS), sorted(MONTHS_KNOWN)):
        with warnings.catch_warnings(action="ignore"):  # it comes to advise a refit
            fit = fit.update(vintage(y, quarter, months), progress=False)
        gdp = fit.impute(start=quarter - 1).aggregated().sel(col="GDP").draws().to_numpy()[..., 0]
        draws = 100 * np.log(gdp[:, -1] / gdp[:, 0])
        found[MONTHS_KNOWN.index(months), k] = [draws.mean(0), *np.quantile(draws, [0.05, 0.95], axis=0)]
    return found


def changes(seen: xr.DataArray, country: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    monthly = seen.sel(row=country).to_pandas().drop(columns="GDP")
    monthly[LOGGED[1:]] = 100 * np.log(monthly[LOGGED[1:]])
    return monthly.diff().iloc[1:], growth(seen)[[country]].iloc[1:]


def peer_fit(seen: xr.DataArray, country: str):
    """One country's model, with two factors of order 2, on changes. EM runs to convergence."""
    from statsmodels.tsa.api import DynamicFactorMQ

    monthly, quarterly = changes(seen, country)
    model = DynamicFactorMQ(monthly, endog_quarterly=quarterly, factor_multiplicities=2, factor_orders=2)
    return model.fit(disp=False)


def dynamic_factors(y: xr.DataArray) -> np.ndarray:
    """The same from a model for each country."""

    def nowcast(fitted, country: str, quarter: pd.Period, months: int) -> list[float]:
        monthly, quarterly = changes(vintage(y, quarter, months), country)
        found = fitted.apply(monthly, endog_quarterly=quarterly, retain_standardization=True).get_prediction(
            quarter.asfreq("M"), information_set="smoothed"
        )
        band = found.conf_int(0.1).iloc[0]
        return [found.predicted_mean[country].iloc[0], band[f"lower {country}"], band[f"upper {country}"]]

    found = []
    for country in y.get_index("row"):
        with warnings.catch_warnings(action="ignore"):
            fitted = peer_fit(y.sel(time=slice(None, FITTED_TO)), country)
            found.append([[nowcast(fitted, country, q, months) for q in QUARTERS] for months in MONTHS_KNOWN])
    return np.moveaxis(found, 0, -1)


def autoregression(y: xr.DataArray) -> np.ndarray:
    """The same from each country's growth in the quarter before."""
    rates, found = growth(y), []
    for country in rates:
        past = rates[country].loc[: FITTED_TO.asfreq("Q")].dropna().to_numpy()
        line = np.polyfit(past[:-1], past[1:], 1)
        width = 1.645 * np.std(past[1:] - np.polyval(line, past[:-1]), ddof=2)
        found.append(
            np.polyval(line, rates[country].loc[QUARTERS - 1].to_numpy())[:, None] + [0, -width, width]
        )
    return np.array([np.moveaxis(found, 0, -1)] * len(MONTHS_KNOWN))


def table(y: xr.DataArray, found: dict[str, np.ndarray]) -> pd.DataFrame:
    """RMSE in log points and over the peer's, both as geometric means over countries; and coverage."""
    actual, lines = growth(y).loc[QUARTERS].to_numpy(), {}
    for era, which in ERAS.items():
        for k, months in enumerate(MONTHS_KNOWN):
            rmse = {
                name: np.exp(np.log(((own[k, :, 0] - actual)[which] ** 2).mean(0)).mean() / 2)
                for name, own in found.items()
            }
            for name, own in found.items():
                inside = (own[k, :, 1] <= actual) & (actual <= own[k, :, 2])
                lines[era, months, name] = (
                    rmse[name],
                    rmse[name] / rmse["DynamicFactorMQ"],
                    inside[which].mean(),
                )
    return pd.DataFrame(lines, ["rmse", "ratio", "cover"]).T.rename_axis(["era", "months", "model"])


def our_wait(started: float, path: str) -> dict[str, float]:
    from bayesmf.results.diagnostics import rhat_and_ess

    y = load(path)
    gdp = (
        MODEL.fit(y, progress=False).impute(start=y.get_index("time")[-1]).aggregated().sel(col="GDP").draws()
    )
    rhat, ess = rhat_and_ess(gdp.to_numpy().reshape(4, -1, y.sizes["row"]))
    return {"seconds": time.time() - started, "rhat": rhat.max(), "ess": ess.min()}


def their_wait(started: float, path: str) -> dict[str, float]:
    """The panel is read before the clock starts, as that needs the package's imports."""
    y, started = load(path), time.time()
    with warnings.catch_warnings(action="ignore"):
        for country in y.get_index("row"):
            peer_fit(y, country)
    return {"seconds": time.time() - started}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--time", action="store_true")
    asked = parser.parse_args()
    if asked.time:
        own, peer = (
            reference.in_fresh_process("nowcasting", name, asked.file) for name in ("our_wait", "their_wait")
        )
        print(f"bayesmf {own}, DynamicFactorMQ {peer}: {own['seconds'] / peer['seconds']:.2f}")
        return
    y, found = load(asked.file), {}
    for name, run in {"bayesmf": ours, "DynamicFactorMQ": dynamic_factors, "AR(1)": autoregression}.items():
        start = time.perf_counter()
        found[name] = run(y)
        print(f"{name}: {time.perf_counter() - start:.0f} s")
    print(table(y, found).round(3).to_string())


if __name__ == "__main__":
    main()
