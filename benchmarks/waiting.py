"""The wait for a default fit and forecast of real panels, beside that for statsforecast on the same cores.

python -m benchmarks.waiting FOLDER [PANEL ...] [--peer MODULE:FUNCTION]

FOLDER holds PANEL.npz, with the arrays y (time, row, col), season (0 for none) and horizon. The peer's function
takes one series, the season or None, and the horizon. Each time is that of a new process, imports included.
"""

import argparse
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd

from benchmarks import reference


def _load(path: str) -> tuple[np.ndarray, int | None, int]:
    with np.load(path) as file:
        return file["y"], int(file["season"]) or None, int(file["horizon"])


def ours(started: float, path: str) -> dict[str, float]:
    import bayesmf as bmf

    (y, season, horizon), imported = _load(path), time.time()
    fit = bmf.MatrixFactorModel(season=season).fit(y, progress=False)
    fit.forecast(horizon).quantile([0.05, 0.5, 0.95])
    found = {"seconds": time.time() - started, "imports": imported - started, "thin": fit.report["thin"]}
    table = fit.diagnostics
    forecasts = table.loc[["forecast_mean", "forecast_sd"]]
    found |= {"ess": forecasts["min_ess_bulk"].min(), "forecast_rhat": forecasts["max_rhat"].max()}
    found["rhat"], again = table["max_rhat"].max(), time.time()
    fit.update(np.concatenate([y, y[-1:]]), progress=False)
    return found | {"update": time.time() - again}


def theirs(started: float, path: str, peer: str) -> dict[str, float]:
    (y, season, horizon), one_series = _load(path), resolve_name(peer)
    imported = time.time()
    warnings.simplefilter("ignore")
    # Forked workers have the imports already, which favours the peer.
    with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
        list(pool.map(partial(one_series, season=season, horizon=horizon), y.reshape(len(y), -1).T))
    return {"seconds": time.time() - started, "imports": imported - started}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    parser.add_argument("--peer", default="benchmarks.peers:one_series")
    arguments, lines = parser.parse_args(), {}
    for name in arguments.panels or sorted(path.stem for path in arguments.folder.glob("*.npz")):
        path = str(arguments.folder / f"{name}.npz")
        peer = reference.in_fresh_process("waiting", "theirs", path, arguments.peer)
        with tempfile.TemporaryDirectory() as cache:
            empty, filled = (
                reference.in_fresh_process("waiting", "ours", path, cache=cache) for _ in range(2)
            )
        lines[name] = {
            "peer seconds": peer["seconds"],
            "empty seconds": empty["seconds"],
            "filled seconds": filled["seconds"],
            "empty ratio": empty["seconds"] / peer["seconds"],
            "filled ratio": filled["seconds"] / peer["seconds"],
            "without imports": (filled["seconds"] - filled["imports"]) / (peer["seconds"] - peer["imports"]),
            "update / fit": filled["update"] / (filled["seconds"] - filled["imports"]),
        } | {key: filled[key] for key in ("thin", "ess", "forecast_rhat", "rhat")}
        print(name, *(f"{key} {value:.3f};" for key, value in lines[name].items()), flush=True)
    table = pd.DataFrame(lines).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
