"""The wait for a default fit and forecast of real panels, beside that for statsforecast on the same cores.

python -m benchmarks.waiting FOLDER [PANEL ...] [--peer MODULE:FUNCTION]

panels.toml says how to build FOLDER. Each panel's last window is fitted, and counts only if they are named. The peer's
function takes one series, the season or None, and the horizon. Each time is that of a new process, imports included.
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

from benchmarks import panels, reference


def ours(started: float, folder: str, name: str) -> dict[str, float]:
    import bayesmf as bmf

    (panel,), imported = panels.read(Path(folder), [name]), time.time()
    fit = bmf.MatrixFactorModel(**panel.options).fit(panel.pasts[-1], progress=False)
    fit.forecast(panel.horizon).quantile([0.05, 0.5, 0.95])
    found = {"seconds": time.time() - started, "imports": imported - started, "thin": fit.report["thin"]}
    table = fit.diagnostics
    forecasts = table.loc[["forecast_mean", "forecast_sd"]]
    found |= {"ess": forecasts["min_ess_bulk"].min(), "forecast_rhat": forecasts["max_rhat"].max()}
    found["rhat"], release = table["max_rhat"].max(), fit.forecast(1).mean()
    release, again = release.round() if panel.counts else release, time.time()
    fit.update(release, progress=False)
    return found | {"update": time.time() - again}


def theirs(started: float, folder: str, name: str, peer: str) -> dict[str, float]:
    (panel,), one_series = panels.read(Path(folder), [name]), resolve_name(peer)
    y, imported = panel.pasts[-1], time.time()
    warnings.simplefilter("ignore")
    # Forked workers have the imports already, which favours the peer.
    with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
        list(
            pool.map(partial(one_series, season=panel.season, horizon=panel.horizon), y.reshape(len(y), -1).T)
        )
    return {"seconds": time.time() - started, "imports": imported - started}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    parser.add_argument("--peer", default="benchmarks.peers:one_series")
    arguments, lines = parser.parse_args(), {}
    folder, chosen = str(arguments.folder), panels.read(arguments.folder, arguments.panels)
    for name in (panel.name for panel in chosen if arguments.panels or not panel.counts):
        peer = reference.in_fresh_process("waiting", "theirs", folder, name, arguments.peer)
        with tempfile.TemporaryDirectory() as cache:
            empty, filled = (
                reference.in_fresh_process("waiting", "ours", folder, name, cache=cache) for _ in range(2)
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
