"""What the commands do."""

import argparse
import atexit
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesmf import datasets
from bayesmf.backtesting import Backtest, backtest
from bayesmf.cli import options
from bayesmf.cli.parsing import parser
from bayesmf.cli.published import published_table
from bayesmf.cli.wording import in_option_terms
from bayesmf.data import read_panel
from bayesmf.data.arguments import check_count
from bayesmf.factor_model import MatrixFactorModel
from bayesmf.fit import Fit
from bayesmf.results import Prediction
from bayesmf.results.cells import checked_horizon
from bayesmf.runtime import threads

FORMULA_STARTS = ("=", "+", "-", "@")
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot show is no reason to fail.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", str(message))
        try:
            {"forecast": _forecast, "backtest": _backtest, "demo": _demo}[arguments.command](arguments)
        except KeyboardInterrupt:
            _report("error", "Interrupted.")
            if threads.unfinished():  # an orderly exit would wait for them
                sys.stdout.flush()
                atexit.register(os._exit, INTERRUPTED)
            return INTERRUPTED
        except Exception as error:
            _report("error", _describe(error))
            return 1
    return 0


def _inputs(arguments: argparse.Namespace) -> tuple[xr.DataArray, MatrixFactorModel, int]:
    """The panel, the model and the horizon."""
    horizon = check_count("--horizon", arguments.horizon, 1)
    MatrixFactorModel(**options.given(arguments, options.MODEL))  # refuse a bad option before a long read
    files = [arguments.file, *arguments.more] if arguments.more else arguments.file
    y = read_panel(files, **options.given(arguments, options.READER))
    return y, MatrixFactorModel(**options.given(arguments, options.MODEL, y.get_index(y.dims[2]))), horizon


def _check_results(paths: Sequence[Path], arguments: argparse.Namespace) -> None:
    for path in paths:
        if path.exists() and any(
            path.samefile(file.expanduser()) for file in [arguments.file, *arguments.more]
        ):
            raise ValueError(f"The results would overwrite the data in {path}. Give another --out.")
        _check_writable(path)


def _forecast(arguments: argparse.Namespace) -> None:
    y, model, horizon = _inputs(arguments)
    table, chart, saved, published = (
        arguments.out / name for name in ("forecast.csv", "forecast.png", "fit.nc", "published.csv")
    )
    written = [table, chart, saved]
    _check_results([*written, published] if model.aggregation else written, arguments)
    sampling = (MatrixFactorModel.fit.__kwdefaults__ or {}) | options.given(arguments, options.FIT)
    checked_horizon(horizon, 1, y, sampling["chains"] * sampling["draws"])  # before the wait for the fit
    fit = _fit(model, y, arguments)
    arguments.out.mkdir(parents=True, exist_ok=True)
    fit.save(saved)
    forecast = fit.forecast(horizon)
    _write_table(forecast.to_frame(), table)
    _write_chart(forecast, chart)
    if model.aggregation and (releases := published_table(fit, horizon)) is not None:
        _write_table(releases, published)
        written.insert(1, published)
    print(f"{fit.summary()}\n\nWrote {', '.join(map(str, written[:-1]))} and {written[-1]}")


def _backtest(arguments: argparse.Namespace) -> None:
    y, model, horizon = _inputs(arguments)
    table, chart = arguments.out / "scores.csv", arguments.out / "scores.png"
    _check_results([table, chart], arguments)
    given = options.given(arguments, options.BACKTEST | options.FIT, y.get_index(y.dims[2]))
    result = backtest(model, y, horizon, progress=sys.stderr.isatty(), **given)
    arguments.out.mkdir(parents=True, exist_ok=True)
    _write_table(result.scores, table)
    _write_chart(result, chart)
    print(f"{result!r}\n\nWrote {table} and {chart}")


def _demo(arguments: argparse.Namespace) -> None:
    chart = arguments.out
    if chart.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out names the chart, and must end in .png, .pdf or .svg, unlike {chart}.")
    _check_writable(chart)
    model = MatrixFactorModel(transform="log")
    fit = _fit(model, datasets.penn_world_table(), arguments)
    chart.parent.mkdir(parents=True, exist_ok=True)
    _write_chart(fit.forecast(10), chart, row=["USA", "JPN", "DEU"], col=["rgdpna", "emp", "labsh"])
    print(
        f"{fit.summary()}\n\nWrote {chart}: ten years' forecasts of real GDP, employment and labour's share"
    )


def _fit(model: MatrixFactorModel, y: xr.DataArray, arguments: argparse.Namespace) -> Fit:
    return model.fit(y, progress=sys.stderr.isatty(), **options.given(arguments, options.FIT))


def _check_writable(path: Path) -> None:
    """Before the fit, which would otherwise be lost."""
    existing = next(place for place in (path, *path.absolute().parents) if place.exists())
    if existing.is_dir() == (existing == path):
        kind = "a folder" if existing.is_dir() else "a file"
        raise ValueError(f"Cannot write {path}, because {existing} is {kind}. Give another --out.")
    if not os.access(existing, os.W_OK):
        raise ValueError(f"There is no permission to write {path}. Give another --out.")


def _write_table(frame: pd.DataFrame, path: Path) -> None:
    frame = frame.rename(index=_as_text).rename_axis(index=[_as_text(name) for name in frame.index.names])
    content = frame.to_csv()
    # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


def _as_text(label: Any) -> Any:
    """A spreadsheet would run such a label as a formula."""
    return f"'{label}" if isinstance(label, str) and label.lstrip().startswith(FORMULA_STARTS) else label


def _write_chart(result: Prediction | Backtest, path: Path, **labels: Any) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # whatever the user's settings, there may be no display
    axes = result.plot(**labels)
    with warnings.catch_warnings(record=True) as caught:
        axes[0].figure.savefig(path, dpi=130)
    pyplot.close(axes[0].figure)
    # matplotlib warns once for each letter that its font lacks.
    lacking = "The chart's font lacks letters of some labels. Set font.family in a matplotlibrc file."
    for message in dict.fromkeys(lacking if "Glyph" in str(w.message) else str(w.message) for w in caught):
        _report("warning", message)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}."
    expected = isinstance(error, ValueError | TypeError | OSError | FloatingPointError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _report(kind: str, message: str) -> None:
    print(f"bayesmf: {kind}: {in_option_terms(' '.join(message.split()))}", file=sys.stderr)
