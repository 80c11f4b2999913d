"""The command line's options. Each is an argument of `read_panel`, of the model or of its ``fit``."""

import argparse
import re
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from bayesmf.fitting import ENGINES

Options = dict[str, dict[str, Any]]


def _checked(convert: Callable[[str], Any], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {expected}") from None

    return parse


def _ranks(text: str) -> Any:
    if text.lower() in ("auto", "none"):
        return _word(text)
    rows, cols = re.split("[,x]", text.strip("()"))
    return int(rows), int(cols)


def _pair(text: str) -> tuple[str, str]:
    key, value = text.split("=", 1)
    return key, value


def _word(text: str) -> str | None:
    return None if text.lower() == "none" else text.lower()


def _number_or_text(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _transform(text: str) -> Any:
    name, *bounds = text.split(":")
    if not bounds:
        return _word(name)
    low, high = map(float, bounds)
    return name.lower(), low, high


def _aggregation(text: str) -> tuple[str, int] | None:
    if _word(text) is None:
        return None
    kind, span = text.split(":")
    return kind.lower(), int(span)


def _by_column(convert: Callable[[str], Any], expected: str) -> dict[str, Any]:
    """An option whose values are (label, choice), with the label None for all columns."""

    def parse(text: str) -> tuple[str | None, Any]:
        label, equals, choice = text.rpartition("=")
        return label.strip() if equals else None, convert(choice.strip())

    return {"action": "append", "type": _checked(parse, expected)}


_COLUMN = {"action": "append", "metavar": "COLUMN"}
_PAIR = {"action": "append", "type": _checked(_pair, "two texts joined by =")}
_RANKS = {"type": _checked(_ranks, "a pair of ranks such as 2,2, nor auto or none"), "metavar": "R,C"}
_COUNT = {"type": _checked(int, "a whole number"), "metavar": "N"}
_SWITCH = {"action": argparse.BooleanOptionalAction}

READER: Options = {
    "time": _COLUMN | {"help": "the times; repeat it for a key of several columns, as for the next two"},
    "row": _COLUMN | {"help": "the row labels"},
    "col": _COLUMN | {"help": "the column labels"},
    "value": _COLUMN | {"help": "the numbers; repeat it to pick columns of a wide table"},
    "split": {"metavar": "TEXT", "help": "cuts a series' name, such as FR_gdp, into row and column"},
    "where": _PAIR | {"metavar": "COLUMN=VALUE", "help": "keep only these lines; may be repeated"},
    "rename": _PAIR | {"metavar": "OLD=NEW", "help": "replace a label; may be repeated"},
    "na_values": {"action": "append", "metavar": "CODE", "help": "a code for missing; may be repeated"},
    "table": {"type": _number_or_text, "help": "one of several tables, by number from 0 or by title"},
    "sheet": {"type": _number_or_text, "help": "a workbook's sheet, by number from 0 or by name"},
    "sep": {"type": lambda text: text.replace(r"\t", "\t"), "help": "the separator of cells"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, a point or a comma"},
    "encoding": {"help": "such as cp1252"},
    "dayfirst": _SWITCH | {"help": "whether 01/02/2020 is in February"},
    "date_format": {"metavar": "FORMAT", "help": "a strptime format, or excel"},
}
MODEL: Options = {
    "factors": _RANKS | {"help": "ranks of the stationary factors, or auto or none"},
    "trends": _RANKS | {"help": "ranks of the common trends, or auto or none"},
    "shocks": _RANKS | {"help": "ranks of the common shocks, or auto or none"},
    "lags": _COUNT | {"help": "order of the factors' autoregression"},
    "noise_lags": {"type": _number_or_text, "metavar": "N", "help": "order of each series' noise, or auto"},
    "drift": _SWITCH | {"help": "whether each series has a slope in time"},
    "season": _COUNT | {"help": "periods in a seasonal cycle, such as 12"},
    "transform": _by_column(_transform, "a transform such as log, gdp=log or rate=logit:0:100")
    | {
        "metavar": "[LABEL=]KIND",
        "help": "log, log1p, logit, logit:LOW:HIGH or none, for one column or for all; may be repeated",
    },
    "aggregation": _by_column(_aggregation, "an aggregation such as gdp=sum:3")
    | {
        "metavar": "[LABEL=]KIND:N",
        "help": "the column's values are the sum, mean or last of N periods; may be repeated",
    },
    "errors": {"type": _word, "metavar": "{normal,student}", "help": "student allows for outliers"},
    "volatility": {
        "type": _word,
        "metavar": "{auto,series,common,none}",
        "help": "noise that changes in size",
    },
    "noise_correlation": {
        "type": _word,
        "metavar": "{auto,rows,cols,both,none}",
        "help": "of the series' surprises",
    },
}
FIT: Options = {
    "method": {"choices": list(ENGINES), "help": "em is the quickest, but ignores parameter uncertainty"},
    "draws": _COUNT | {"help": "draws kept from each chain"},
    "warmup": _COUNT | {"help": "draws discarded from each chain"},
    "chains": _COUNT | {"help": "number of chains"},
    "thin": _COUNT | {"help": "keep one Gibbs sweep in so many"},
    "seed": _COUNT | {"help": "the same seed gives the same forecast"},
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bayesmf: error: {' '.join(message.split())}. See {self.prog} --help.\n")


def parser() -> Parser:
    top = Parser(prog="bayesmf", description="Bayesian matrix factor models for matrix-valued time series.")
    top.add_argument("--version", action="version", version=f"bayesmf {version('bayesmf')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="{forecast,demo}")

    purpose = "Fit the panel in one or more files, and write forecast.csv, forecast.png and fit.nc."
    usage = "%(prog)s FILE [FILE ...] --horizon N --out DIR [options]"
    forecast = commands.add_parser("forecast", help=purpose, description=purpose, usage=usage)
    forecast.add_argument("file", type=Path, metavar="FILE", help="delimited text, Excel, Parquet or NetCDF")
    forecast.add_argument(
        "more", nargs="*", default=[], type=Path, metavar="FILE", help="further files, at any frequency"
    )
    forecast.add_argument("--horizon", required=True, help="periods to forecast", **_COUNT)  # type: ignore[arg-type]
    forecast.add_argument("--out", required=True, type=Path, metavar="DIR", help="created if need be")
    for title, options in (("reading the file", READER), ("the model", MODEL), ("fitting", FIT)):
        _add(forecast, title, options)

    purpose = "Fit the bundled Penn World Table, print the summary and draw a forecast."
    demo = commands.add_parser("demo", help=purpose, description=purpose)
    demo.add_argument(
        "--out", type=Path, default="bayesmf-demo.png", metavar="FILE", help="default: %(default)s"
    )
    _add(demo, "fitting", FIT)
    return top


def given(arguments: argparse.Namespace, options: Options, columns: Iterable[Any] = ()) -> dict[str, Any]:
    """Those of ``options`` that the user gave, as keyword arguments. ``columns`` are the panel's labels."""
    values = {name: value for name, value in vars(arguments).items() if name in options}
    if "rename" in values:
        values["rename"] = dict(values["rename"])
    if pairs := values.get("where"):
        values["where"] = {key: [value for own, value in pairs if own == key] for key, _ in pairs}
    for name in values.keys() & {"transform", "aggregation"}:
        values[name] = _choices(name, values[name], columns)
    return values


def _choices(name: str, pairs: list[tuple[str | None, Any]], columns: Iterable[Any]) -> Any:
    """One choice for all columns, or a dict in which that choice serves those that are not named."""
    choices = dict(pairs)
    for label, choice in pairs:
        if label is not None and choice != choices[label]:
            raise ValueError(f"{_flag(name)} is given twice for {label!r}. Keep one of the two.")
    rest = choices.pop(None, None)
    if not choices:
        return rest
    return choices if rest is None else dict.fromkeys(map(str, columns), rest) | choices


def in_option_terms(message: str) -> str:
    """Spell the arguments that a message cites as options: ``na_values=[-9]`` as ``--na-values -9``."""

    def respell(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or ""
        # These also name dimensions, as in "the value at row='FR'".
        if name in ("time", "row", "col") and value and not message.startswith(" is not among", match.end()):
            return match[0]
        if value in ("True", "False"):
            return _flag(name if value == "True" else f"no_{name}")
        if value.startswith(("(", "[", "{")):
            value = value[1:-1].replace(", ", ",").replace(": ", "=")
        return f"{_flag(name)} {value}".strip()

    # ("logit", 0, 100) is typed as logit:0:100.
    choice = r"""\(['"](logit|sum|mean|last)['"], ([^()]*)\)"""
    message = re.sub(choice, lambda match: f"{match[1]}:{match[2].replace(', ', ':')}", message)
    literal = r"""'[^']*'|"[^"]*"|\[[^]]*\]|\{[^}]*\}|\([^)]*\)|[\w-]+"""
    return re.sub(rf"(?<![\w'\"-])({'|'.join(READER | MODEL | FIT)})=({literal})?", respell, message)


def _add(command: argparse.ArgumentParser, title: str, options: Options) -> None:
    group = command.add_argument_group(title)
    for name, settings in options.items():
        # An option that is left out takes the library's own default.
        group.add_argument(_flag(name), default=argparse.SUPPRESS, **settings)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
