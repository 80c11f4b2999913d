"""The parser of the commands and their options."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from bayesmf.cli.options import (
    ANOMALIES,
    BACKTEST,
    CHUNKS,
    CLUSTER,
    FIT,
    HORIZON,
    MODEL,
    OVER_TIME,
    READER,
    TOTALS,
    Options,
    flag,
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bayesmf: error: {' '.join(message.split())}. See {self.prog} --help.\n")

    def parse_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> argparse.Namespace:
        return super().parse_args(_attach_dashes(sys.argv[1:] if args is None else args), namespace)


def _attach_dashes(words: Sequence[str]) -> list[str]:
    """argparse takes a code such as -1e30 for an option, and drops -- even from --na-values=--."""
    takes_text = [flag(name) for name in ("na_values", "skip", "split", "rename", "where")]
    attached: list[str] = []
    for word in words:
        is_option = word.startswith("--") and word[2:3].isalpha()
        if attached and attached[-1] in takes_text and word.startswith("-") and not is_option:
            word = f"{attached.pop()}={word}"
        # The readers strip the space again.
        attached.append(f"{word} " if word in ("--na-values=--", "--skip=--") else word)
    return attached


def parser() -> Parser:
    top = Parser(prog="bayesmf", description="Bayesian matrix factor models for matrix-valued time series.")
    top.add_argument("--version", action="version", version=f"bayesmf {version('bayesmf')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="{forecast,backtest,demo}")

    purpose = "Fit the panel in one or more files, and write forecast.csv, forecast.png and fit.nc."
    _add_file_command(commands, "forecast", purpose, TOTALS | OVER_TIME | ANOMALIES, CLUSTER | CHUNKS)
    purpose = "Score forecasts from past origins beside naive ones, and write scores.csv and scores.png."
    _add_file_command(commands, "backtest", purpose, BACKTEST | TOTALS, CLUSTER)

    purpose = "Fit the bundled Penn World Table, print the summary and draw a forecast."
    demo = commands.add_parser("demo", help=purpose, description=purpose)
    demo.add_argument(
        "--out", type=Path, default="bayesmf-demo.png", metavar="FILE", help="default: %(default)s"
    )
    _add(demo, "fitting", FIT)
    return top


def _add_file_command(
    commands: "argparse._SubParsersAction[Parser]", name: str, purpose: str, own: Options, cluster: Options
) -> None:
    usage = "%(prog)s FILE [FILE ...] --horizon N --out DIR [options]"
    command = commands.add_parser(name, help=purpose, description=purpose, usage=usage)
    command.add_argument(
        "file", type=Path, metavar="FILE", help="delimited text, Excel, Stata, Parquet, NetCDF or Zarr"
    )
    command.add_argument(
        "more", nargs="*", default=[], type=Path, metavar="FILE", help="further files, at any frequency"
    )
    command.add_argument("--horizon", **HORIZON)
    command.add_argument("--out", required=True, type=Path, metavar="DIR", help="created if need be")
    for title, options in (
        (f"the {name}", own),
        ("reading the file", READER),
        ("the model", MODEL),
        ("fitting", FIT),
        ("a cluster", cluster),
    ):
        _add(command, title, options)


def _add(command: argparse.ArgumentParser, title: str, options: Options) -> None:
    group = command.add_argument_group(title)
    for name, settings in options.items():
        # An option that is left out takes the library's own default.
        group.add_argument(flag(name), default=argparse.SUPPRESS, **settings)
