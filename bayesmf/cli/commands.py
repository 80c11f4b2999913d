"""What the commands do."""

from __future__ import annotations

import argparse
import atexit
import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesmf import datasets
from bayesmf.backtesting import backtest
from bayesmf.cli import options, totals
from bayesmf.cli.cluster import connected
from bayesmf.cli.output import check_writable, report, write_chart, write_prediction, write_table
from bayesmf.cli.parsing import parser
from bayesmf.cli.published import published_table
from bayesmf.data import as_panel, read_panel
from bayesmf.data.arguments import check_count
from bayesmf.data.readers.lazy import lazy_format
from bayesmf.factor_model import MatrixFactorModel
from bayesmf.fit import Fit
from bayesmf.inference.settings import DRAWS
from bayesmf.results.cells import checked_horizon
from bayesmf.runtime import threads

if TYPE_CHECKING:
    from distributed import Client

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
        try:
            command = {"forecast": _forecast, "backtest": _backtest, "demo": _demo}[arguments.command]
            if "chunks" in arguments and "scheduler" not in arguments:
                raise ValueError("--chunks shares the panel among a cluster's workers. Give --scheduler too.")
            with connected(getattr(arguments, "scheduler", None)) as client:
                command(arguments, client)
        except KeyboardInterrupt:
            report("error", "Interrupted.")
            if threads.unfinished():  # an orderly exit would wait for them
                sys.stdout.flush()
                atexit.register(os._exit, INTERRUPTED)
            return INTERRUPTED
        except Exception as error:
            report("error", _describe(error))
            return 1
    return 0


def _inputs(
    arguments: argparse.Namespace, lazily: bool = False
) -> tuple[xr.DataArray, MatrixFactorModel, int]:
    """The panel, the model and the horizon."""
    horizon = check_count("--horizon", arguments.horizon, 1)
    MatrixFactorModel(**options.given(arguments, options.MODEL))  # refuse a bad option before a long read
    y = _read(arguments, lazily)
    rows, cols = map(y.get_index, y.dims[1:])
    return y, MatrixFactorModel(**options.given(arguments, options.MODEL, cols, rows)), horizon


def _read(arguments: argparse.Namespace, lazily: bool) -> xr.DataArray:
    """The panel, which stays in its file if that is asked for and its format allows it."""
    files = [arguments.file.expanduser(), *arguments.more]
    read = partial(
        read_panel, files if arguments.more else files[0], **options.given(arguments, options.READER)
    )
    is_possible = not arguments.more and lazy_format(files[0]) is not None
    chunks: Any = getattr(arguments, "chunks", "auto" if lazily and is_possible else None)
    if chunks is None and is_possible and files[0].is_dir():
        return as_panel(read(chunks="auto"))
    return read(chunks=chunks)


def _check_results(paths: Sequence[Path], arguments: argparse.Namespace) -> None:
    sources = [file.expanduser().resolve() for file in [arguments.file, *arguments.more]]
    for path in paths:
        for source in sources:
            if source.is_relative_to(path.resolve()) or (path.exists() and path.samefile(source)):
                raise ValueError(f"The results would overwrite the data in {path}. Give another --out.")
            if path.resolve().is_relative_to(source) and source.is_dir():
                raise ValueError(f"The results would lie among the data in {source}. Give another --out.")
        check_writable(path, is_folder=not path.suffix)


def _forecast(arguments: argparse.Namespace, client: Client | None) -> None:
    y, model, horizon = _inputs(arguments, lazily=client is not None)
    if y.chunks is not None and model.aggregation:
        raise ValueError("--aggregation needs the panel in memory. Pass chunks=None, or leave it out.")
    saved = "fit.nc" if y.chunks is None else "fit"
    combining = options.given(arguments, options.TOTALS | options.OVER_TIME)
    wanted = {
        "forecast.csv": True,
        "published.csv": model.aggregation,
        "forecast.png": True,
        "totals.csv": combining,
        "totals.png": combining,
        "anomalies.csv": "anomalies" in arguments,
        saved: True,
    }
    paths = {name: arguments.out / name for name in wanted if wanted[name]}
    _check_results(list(paths.values()), arguments)
    checked_horizon(horizon, 1, y, _total_draws(arguments))  # before the wait for the fit
    if combining:
        totals.check(combining, y, horizon)
    fit = _fit(model, y, arguments, client)
    arguments.out.mkdir(parents=True, exist_ok=True)
    fit.save(paths[saved])
    forecast = fit.forecast(horizon)
    write_prediction(forecast, y, horizon * y[0].size, paths["forecast.csv"])
    write_chart(forecast.plot, paths["forecast.png"])
    if model.aggregation and (releases := published_table(fit, horizon)) is not None:
        write_table(releases, paths["published.csv"])
    else:
        paths.pop("published.csv", None)
    if combining:
        combined = totals.combined(forecast, combining, y)
        summed = totals.sides(combining, y)
        if y.dims[1] in summed:
            write_table(combined.to_frame(), paths["totals.csv"])
        else:
            write_prediction(
                combined, y, horizon * (y.shape[1] if summed else y[0].size), paths["totals.csv"]
            )
        write_chart(combined.plot, paths["totals.png"])
    if "anomalies" in arguments:
        write_table(fit.anomalies(), paths["anomalies.csv"])
    written = list(paths.values())
    print(f"{fit.summary()}\n\nWrote {', '.join(map(str, written[:-1]))} and {written[-1]}")


def _backtest(arguments: argparse.Namespace, client: Client | None) -> None:
    y, model, horizon = _inputs(arguments)
    table, chart = arguments.out / "scores.csv", arguments.out / "scores.png"
    _check_results([table, chart], arguments)
    given = options.given(arguments, options.BACKTEST | options.FIT, y.get_index(y.dims[2]))
    sides = totals.sides(options.given(arguments, options.TOTALS), y) or None
    result = backtest(model, y, horizon, totals=sides, client=client, progress=sys.stderr.isatty(), **given)
    arguments.out.mkdir(parents=True, exist_ok=True)
    write_table(result.scores, table)
    write_chart(result.plot, chart)
    print(f"{result!r}\n\nWrote {table} and {chart}")


def _demo(arguments: argparse.Namespace, client: Client | None) -> None:
    chart = arguments.out
    if chart.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out names the chart, and must end in .png, .pdf or .svg, unlike {chart}.")
    check_writable(chart)
    model = MatrixFactorModel(transform="log")
    fit = _fit(model, datasets.penn_world_table(), arguments, client)
    chart.parent.mkdir(parents=True, exist_ok=True)
    forecast = partial(fit.forecast(10).plot, ["USA", "JPN", "DEU"], ["rgdpna", "emp", "labsh"])
    write_chart(partial(_beside_loadings, forecast, fit), chart)
    print(
        f"{fit.summary()}\n\nWrote {chart}: ten years' forecasts of real GDP, employment and labour's share, "
        "and the factors' loadings"
    )


def _beside_loadings(forecast: Callable[..., np.ndarray], fit: Fit) -> np.ndarray:
    from matplotlib import pyplot

    loadings = fit.loadings()
    rows, cols = loadings.row.shape[-1], loadings.col.shape[-1]
    figure = pyplot.figure(figsize=(15, 7.5), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 1)).flat
    left.suptitle("Forecasts")
    right.suptitle("Loadings of the factors")
    above, below = right.subfigures(2, 1, squeeze=False, height_ratios=(2, 1)).flat
    fit.plot_loadings(
        ax=[*above.subplots(1, rows, squeeze=False).flat, *below.subplots(1, cols, squeeze=False).flat]
    )
    return forecast(ax=left.subplots(3, 3))


def _total_draws(arguments: argparse.Namespace) -> int:
    chains = inspect.signature(MatrixFactorModel.fit).parameters["chains"].default
    return getattr(arguments, "chains", chains) * getattr(arguments, "draws", DRAWS)


def _fit(
    model: MatrixFactorModel, y: xr.DataArray, arguments: argparse.Namespace, client: Client | None
) -> Fit:
    return model.fit(y, client=client, progress=sys.stderr.isatty(), **options.given(arguments, options.FIT))


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}."
    expected = isinstance(
        error, ValueError | TypeError | OSError | FloatingPointError | MemoryError | ImportError
    )
    return str(error) if expected and str(error) else f"{type(error).__name__}: {error}"
