"""Write small fits that stand for those users have kept: ``python tools/make_saved_fit.py FOLDER [NAME …]``.

Run it with a release installed, and give ``tests/promises/saved/<release>``. Beside each fit goes a JSON file
of what the release computes from it. Files that are there already are left alone. Then run
``tools/record_predictions.py`` on the same folder.
"""

import argparse
import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesmf as bmf

PERIODS = 20
DRAWS = 8  # With fewer, a fit has no diagnostics.
HORIZON = 3
WHOLE = 18  # Longer arrays are kept as a few weighted means.
DIGITS = 11
PLAIN = {"factors": (1, 1), "trends": None, "noise_lags": 1, "volatility": None}
# Each has the model's arguments, and the method.
FITS: dict[str, tuple[dict[str, Any], str]] = {
    "student": (PLAIN | {"errors": "student"}, "gibbs"),
    "volatility": (PLAIN | {"volatility": "common"}, "gibbs"),
    "regressors": (PLAIN | {"trends": (1, 1), "season": 4, "drift": True, "transform": "log"}, "gibbs"),
    "nuts": (PLAIN, "nuts"),
    "svi": (PLAIN, "svi"),
    "em": (PLAIN | {"priors": bmf.Priors(loading_sd=0.8)}, "em"),
    "auto_ranks": ({"shocks": (1, 1)}, "gibbs"),
    "correlated": (
        {
            "factors": None,
            "trends": None,
            "drift": "recent",
            "volatility": "series",
            "noise_correlation": "both",
        },
        "gibbs",
    ),
    "mixed": (
        PLAIN | {"transform": {"tea": ("logit", -99, 99)}, "aggregation": {"café": ("sum", 4)}},
        "gibbs",
    ),
    "spikes": (PLAIN | {"noise_spikes": (1, 1), "intercept": False, "season": (2.5, 4)}, "em"),
    # What most users have: "auto" chooses all but what the data are.
    "default": ({}, "gibbs"),
    "default_logs": ({"transform": "log"}, "gibbs"),
    "default_season": ({"season": 4}, "gibbs"),
}


def penn_cut(years: int, countries: int) -> xr.DataArray:
    """A small real panel, with a late start, a hole and a ragged edge."""
    y = bmf.datasets.penn_world_table()[-years:].sel(
        country=["USA", "JPN", "DEU", "FRA", "GBR", "ITA"][:countries], variable=["emp", "rgdpna", "rnna"]
    )
    y = y.copy()
    y[:2, 2, 0] = y[years // 2, 1, 1] = y[-1, 3, 2] = np.nan
    return y


def data_for(name: str) -> tuple[xr.DataArray, pd.DataFrame | None]:
    if name == "default":
        return np.log(penn_cut(30, 4)), None
    if name == "default_logs":
        return penn_cut(40, 6), None
    y = bmf.simulate((PERIODS, 3, 2), factors=(1, 1), trends=None, missing=0.1, seed=0).y
    if name == "auto_ranks":  # On this larger panel, "auto" finds both a trend and a factor.
        ranks = dict.fromkeys(("factors", "trends", "shocks"), (1, 1))
        y = bmf.simulate((2 * PERIODS, 5, 4), **ranks, noise=0.3, missing=0.1, seed=5).y
    if name == "default_season":
        y = bmf.simulate((2 * PERIODS, 3, 2), factors=(1, 1), trends=None, season=4, missing=0.05, seed=1).y
    times = pd.period_range("2010Q1", periods=len(y), freq="Q")
    y = y.rename(time="quarter", row="region", col="product").rename("sales").assign_attrs(unit="kg")
    y = y.assign_coords(
        quarter=times,
        region=["north", "NA", "east", "south", "west"][: y.shape[1]],
        product=["tea", "café", "rice", "salt"][: y.shape[2]],
    )
    exog = None
    if name == "mixed":
        y[times.quarter < 4, :, 1] = np.nan
    if name == "regressors":
        y = y.copy(data=np.exp(y.to_numpy() / 10))
        exog = pd.DataFrame({"price": np.cos(np.arange(len(y)))}, times)
    if name == "default_season":
        exog = pd.DataFrame({"price": np.cos(np.arange(len(y)))}, times)
        y = y.copy(data=y.to_numpy() - exog.to_numpy()[:, :, None])
    return y, exog


def make(name: str) -> bmf.Fit:
    (arguments, method), (y, exog) = FITS[name], data_for(name)
    model = bmf.MatrixFactorModel(**arguments)
    return model.fit(y, method, draws=DRAWS, warmup=100, chains=2, seed=3, exog=exog, progress=False)


def future_exog(fit: bmf.Fit) -> np.ndarray | None:
    return np.ones((HORIZON, fit.exog.shape[1])) if fit.exog.size else None


def figures(fit: bmf.Fit) -> dict[str, Any]:
    """What a user can see of a fit, as plain values. Keep the keys: the tests look up the old ones."""
    found: dict[str, Any] = {"method": fit.method, "notes": fit.notes, "y": fit.y, "exog": fit.exog}
    found |= {"y.name": fit.y.name, "y.attrs": fit.y.attrs, "diagnostics": fit.diagnostics}
    found |= {f"report.{name}": value for name, value in fit.report.items()}
    found |= _fields("model", fit.model)
    if (selection := fit.rank_selection) is not None:
        for name in ("method", "factors", "trends", "shocks", "reason"):
            found[f"rank_selection.{name}"] = getattr(selection, name)
        found |= {f"rank_selection.evidence.{name}": table for name, table in selection.evidence.items()}

    summary = fit.summary()
    found |= {f"summary.{name}": getattr(summary, name) for name in ("variance", "dynamics", "convergence")}
    found["summary.common"] = summary.common

    predictions = {
        "forecast": fit.forecast(HORIZON, exog=future_exog(fit)),
        "impute": fit.impute(),
        "signal": fit.signal(),
    }
    predictions |= {f"signal.{name}": fit.signal(name) for name in (*fit.model.ranks, "deterministic")}
    for name, prediction in predictions.items():
        found |= {f"{name}.mean": prediction.mean(), f"{name}.std": prediction.std()}
    found["forecast.quantiles"] = predictions["forecast"].quantile([0.05, 0.95])
    for block in fit.model.ranks:
        loadings = fit.loadings(block)
        found |= {f"loadings.{block}.{name}": getattr(loadings, name) for name in ("row", "col", "path")}
    for group in ("posterior", "predictions", "observed_data", "sample_stats"):
        if hasattr(fit.idata, group):
            found |= {f"{group}.{name}": own for name, own in getattr(fit.idata, group).data_vars.items()}
    return {name: _plain(value) for name, value in found.items()}


def _fields(name: str, value: Any) -> dict[str, Any]:
    """One entry for each argument, so that a later release may add some."""
    if not dataclasses.is_dataclass(value):
        return {name: value}
    parts = (_fields(f"{name}.{own.name}", getattr(value, own.name)) for own in dataclasses.fields(value))
    return {key: item for part in parts for key, item in part.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        labels = {str(dim): _labels(value.get_index(dim)) for dim in value.dims}
        return {"dims": " ".join(labels), "labels": list(labels.values())} | _numbers(value.to_numpy())
    if isinstance(value, pd.DataFrame):
        columns = {str(name): _plain(column.tolist()) for name, column in value.items()}
        return {"index": [str(label) for label in value.index], "columns": columns}
    if isinstance(value, np.ndarray) and value.ndim:
        return _numbers(value) if value.dtype.kind in "biuf" else [str(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.item())
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{DIGITS}g}") if np.isfinite(value) else str(value)
    return value


def _labels(index: pd.Index) -> str:
    """Times and counts are regular, so their ends say enough."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or index.dtype.kind == "i":
        return f"{len(index)} from {index[0]} to {index[-1]}" if len(index) else ""
    return ", ".join(map(str, index))


def _numbers(values: np.ndarray) -> dict[str, Any]:
    flat = values.astype(float).ravel()
    if flat.size <= WHOLE:
        return {"values": _plain(flat.tolist())}
    # Each cell has its own weights, so a changed cell shows, and so does a changed order.
    weights = np.cos(np.outer([0, 1, np.sqrt(2), np.sqrt(5)], np.arange(flat.size)))
    finite = np.isfinite(flat)
    means = weights @ np.where(finite, flat, 0) / flat.size
    return {"size": flat.size, "finite": int(finite.sum()), "weighted_means": _plain(means.tolist())}


def write_figures(fit: bmf.Fit, path: Path) -> None:
    lines = [
        f"{json.dumps(name)}: {json.dumps(value, ensure_ascii=False, allow_nan=False)}"
        for name, value in figures(fit).items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main(folder: Path, names: list[str]) -> None:
    warnings.filterwarnings("ignore", "The chains disagree")  # They will, with so few draws.
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        if not (path := folder / f"{name}.nc").exists():
            fit = make(name)
            fit.save(path)
            # These come from the fit in memory, so that they also show anything that saving lost.
            write_figures(fit, path.with_suffix(".json"))
    for path in sorted(folder.glob("*.nc")):
        if not path.with_suffix(".json").exists():
            write_figures(bmf.load(path), path.with_suffix(".json"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description="Write small fits, and what this release computes from them."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="name", help=f"of {', '.join(FITS)}; default: all")
    given = parser.parse_args()
    if unknown := set(given.names) - set(FITS):
        parser.error(f"there is no fit named {', '.join(sorted(unknown))}")
    print(f"Saving with {Path(bmf.__file__).parent}")
    main(given.folder, given.names or list(FITS))
