"""Score the default model on a folder of panels, beside statsforecast and, if it is installed, Chronos-2.

python -m benchmarks.accuracy FOLDER [PANEL ...] [--results FOLDER] [--forecasters NAME ...]

panels.toml says how to build FOLDER. Forecasts are stored by panel and forecaster, and only those that are missing
are made. After a change to a forecaster, delete its files or name another folder of results.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd

import bayesmf as bmf
from benchmarks import panels, scores
from benchmarks.panels import Forecasts, Panel

SAMPLING = {"chains": 2, "draws": 150, "warmup": 150, "progress": False}
PEER = "statsforecast"
# By name: the package that a forecaster imports, and its function. Only those that run are imported.
FORECASTERS = {
    PEER: ("statsforecast", "benchmarks.peers:forecast"),
    "bayesmf": ("bayesmf", "benchmarks.accuracy:forecast"),
    "chronos": ("chronos", "benchmarks.pretrained:forecast"),
}


def forecast(panel: Panel) -> Forecasts:
    """What is "auto" is chosen at the first origin, and the parameters at each."""
    model = bmf.MatrixFactorModel(**panel.options)
    draws, nowcasts = [], []
    with warnings.catch_warnings(action="ignore"):  # so few draws always bring a warning
        for past, news in zip(panel.pasts, panel.news, strict=True):
            fit = model.fit(past, **SAMPLING)
            model, ahead = fit.model, fit.forecast(panel.horizon).draws()
            draws.append(ahead.to_numpy())
            # A series without a past, or with a constant one, cannot be conditioned on.
            usable = (np.isfinite(past).sum(0) > 2) & (np.nanstd(past, 0) > 0)
            given = ahead.isel(draw=0, time=[0], drop=True).copy(data=np.where(usable, news, np.nan)[None])
            nowcasts.append(fit.forecast(1, given=given, progress=False).mean().to_numpy()[0])
    return {"draws": np.stack(draws, 1), "nowcast": np.array(nowcasts)}


def stored(path: Path, panel: Panel, make: Callable[[Panel], Forecasts]) -> Forecasts:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        start, unfinished = time.perf_counter(), path.with_suffix(".part.npz")
        np.savez(unfinished, fingerprint=panel.fingerprint, **make(panel))
        unfinished.replace(path)
        print(f"{path}: {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    with np.load(path) as file:
        found = dict(file)
    if found.pop("fingerprint") != panel.fingerprint:
        raise ValueError(f"{path} was made from other data or options. Delete it, or name another --results.")
    return found


def tables(chosen: Sequence[Panel], names: Sequence[str], results: Path) -> dict[str, pd.DataFrame]:
    """By title, a table for each forecaster; and another for the panels of counts."""
    lines: dict[str, dict[str, dict[str, float]]] = {}
    for panel in sorted(chosen, key=lambda own: own.counts):
        found = {
            name: stored(
                results / name / f"{panel.name}.npz",
                panel,
                lambda own, name=name: resolve_name(FORECASTERS[name][1])(own),
            )
            for name in dict.fromkeys([PEER, *names])
        }
        for name, own in found.items():
            title = f"{name}, on counts" if panel.counts else name
            lines.setdefault(title, {})[panel.name] = scores.score(panel, own, found[PEER])
    return {title: scores.with_overall(pd.DataFrame(own).T) for title, own in lines.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    parser.add_argument("--results", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--forecasters", nargs="+", choices=FORECASTERS, help=f"{PEER} is always among them")
    asked = parser.parse_args(arguments)
    try:
        chosen = panels.read(asked.folder, asked.panels)
    except ValueError as error:
        parser.error(str(error))

    names = []
    for name in dict.fromkeys([PEER, *(asked.forecasters or FORECASTERS)]):
        complete = all((asked.results / name / f"{panel.name}.npz").exists() for panel in chosen)
        if complete or find_spec(FORECASTERS[name][0]):
            names.append(name)
        elif name == PEER or asked.forecasters:
            parser.error(f"{name} is not installed. docs/benchmarks.md says how to install the peers.")
        else:
            print(f"{name} is not installed, and is left out.")
    print(f"rmse, crps and nowcast are ratios to {PEER}'s. The rest is the cover of 90% intervals.")
    for title, table in tables(chosen, names, asked.results).items():
        print(f"\n{title}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
