"""The command line's options. Most are arguments of `read_panel`, of the model, of its ``fit`` or of `backtest`."""

import argparse
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

from bayesmf.data.readers.request import FREQUENCIES
from bayesmf.inference.settings import METHODS

T = TypeVar("T")
Option = dict[str, Any]  # the keywords of `add_argument`
Options = dict[str, Option]


def _checked(convert: Callable[[str], T], expected: str) -> Callable[[str], T]:
    def parse(text: str) -> T:
        try:
            return convert(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {expected}") from None

    return parse


def _ranks(text: str) -> tuple[int, int] | str | None:
    if text.lower() in ("auto", "none"):
        return _word(text)
    rows, cols = re.split("[,x]", text.strip("()"))
    return int(rows), int(cols)


def _pair(text: str) -> tuple[str, str]:
    """A key may itself begin with "="."""
    cut = text.index("=", 1 if "=" in text[1:] else 0)
    return text[:cut], text[cut + 1 :]


def _pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text)
    except re.error as error:
        raise ValueError(text) from error
    if pattern.groups < 2:
        raise ValueError(text)
    return pattern


def _origins(text: str) -> int | list[int]:
    return [int(part) for part in text.split(",") if part] if "," in text else int(text)


def _word(text: str) -> str | None:
    return None if text.lower() == "none" else text.lower()


def _number_or_text(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _chunks(text: str) -> int | str | None:
    if text.lower() in ("auto", "none"):
        return _word(text)
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def _transform(text: str) -> tuple[str, float, float] | str | None:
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


def _by_column(convert: Callable[[str], T], expected: str) -> Option:
    """An option whose values are (label, choice), with the label None for all columns, or all rows."""

    def parse(text: str) -> tuple[str | None, T]:
        label, equals, choice = text.rpartition("=")
        return label.strip() if equals else None, convert(choice.strip())

    return {"action": "append", "type": _checked(parse, expected)}


_COLUMN = {"action": "append", "metavar": "COLUMN"}
_PAIR = {"action": "append", "type": _checked(_pair, "two texts joined by =")}
_RANKS = {"type": _checked(_ranks, "a pair of ranks such as 2,2, nor auto or none"), "metavar": "R,C"}
_COUNT = {"type": _checked(int, "a whole number"), "metavar": "N"}
_SWITCH = {"action": argparse.BooleanOptionalAction}

HORIZON: Option = _COUNT | {"required": True, "help": "periods to forecast"}
READER: Options = {
    "time": _COLUMN | {"help": "the column of times; repeat it if they span several columns"},
    "row": _COLUMN | {"help": "the column of row labels, such as countries; may be repeated"},
    "col": _COLUMN | {"help": "the column of column labels, such as variables; may be repeated"},
    "value": _COLUMN | {"help": "the numbers; repeat it to pick columns of a wide table"},
    "split": {"metavar": "TEXT", "help": "cuts a series' name, such as FR_gdp, into row and column"},
    "split_pattern": {
        "type": _checked(_pattern, "a regular expression with two groups"),
        "dest": "split",
        "metavar": "REGEX",
        "help": "cuts a series' name by a pattern with two groups, such as '([^_]+)_(.+)'",
    },
    "where": _PAIR | {"metavar": "COLUMN=VALUE", "help": "keep only these lines; may be repeated"},
    "rename": _PAIR | {"metavar": "OLD=NEW", "help": "replace a label; may be repeated"},
    "na_values": {"action": "append", "metavar": "CODE", "help": "a code for missing; may be repeated"},
    "skip": {
        "action": "append",
        "metavar": "CELL",
        "help": "leave out lines with this cell; may be repeated",
    },
    "empty_keys": {
        "choices": ["drop", "fill"],
        "help": "for a line with numbers but an empty key: leave it out, or repeat the key above",
    },
    "frequency": {"choices": list(FREQUENCIES.values()), "help": "keep only the times of this kind"},
    "header": {
        "type": lambda text: text.split(","),
        "metavar": "NAME,NAME",
        "help": "the columns' names, if the file has none",
    },
    "table": {"type": _number_or_text, "help": "one of several tables, by number from 0 or by title"},
    "sheet": {"type": _number_or_text, "help": "a workbook's sheet, by number from 0 or by name"},
    "sep": {"type": lambda text: text.replace(r"\t", "\t"), "help": "the separator of cells"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, a point or a comma"},
    "encoding": {"help": "the text's encoding, such as cp1252"},
    "dayfirst": _SWITCH | {"help": "whether 01/02/2020 is in February"},
    "date_format": {"metavar": "FORMAT", "help": "a strptime format, or excel"},
}
MODEL: Options = {
    "factors": _RANKS | {"help": "ranks of the stationary factors, or auto or none"},
    "trends": _RANKS | {"help": "ranks of the common trends, or auto or none"},
    "shocks": _RANKS | {"help": "ranks of the common shocks, or auto or none"},
    "lags": _COUNT | {"help": "order of the factors' autoregression"},
    "noise_lags": {
        "type": _number_or_text,
        "metavar": "N",
        "help": "order of each series' own autoregression, or auto",
    },
    "factors_in": {
        "type": _word,
        "metavar": "{auto,innovations,levels}",
        "help": "whether the factors drive the series' innovations or their levels",
    },
    "intercept": _SWITCH | {"help": "whether each series has a mean of its own"},
    "drift": _SWITCH | {"help": "whether each series has a slope in time"},
    "season": {
        "type": _checked(
            lambda text: tuple(map(float, text.split(","))), "numbers such as 12, 52.18 or 24,168"
        ),
        "metavar": "N[,N]",
        "help": "periods in a seasonal cycle, such as 12 or 52.18; or several, such as 24,168",
    },
    "transform": _by_column(_transform, "a transform such as log, gdp=log or rate=logit:0:100")
    | {
        "metavar": "[LABEL=]KIND",
        "help": "log, log1p, count, logit, logit:LOW:HIGH or none, for one column or for all; may be repeated",
    },
    "aggregation": _by_column(_aggregation, "an aggregation such as gdp=sum:3")
    | {
        "metavar": "[LABEL=]KIND:N",
        "help": "the column's values are the sum, mean or last of N periods; may be repeated",
    },
    "holidays": _by_column(str, "a country's code")
    | {
        "metavar": "[ROW=]COUNTRY",
        "help": "a country's public holidays, such as US, for one row or for all; may be repeated",
    },
    "errors": {
        "type": _word,
        "metavar": "{auto,normal,outliers,student}",
        "help": "normal sets no outlier aside",
    },
    "volatility": {
        "type": _word,
        "metavar": "{auto,series,common,none}",
        "help": "whether the innovations change in size, for each series or for all together",
    },
    "noise_correlation": {
        "type": _word,
        "metavar": "{auto,rows,cols,both,none}",
        "help": "whether the idiosyncratic innovations are correlated across rows, columns or both",
    },
}
FIT: Options = {
    "method": {"choices": list(METHODS), "help": "em is the quickest, but ignores parameter uncertainty"},
    "draws": _COUNT | {"help": "draws kept from each chain"},
    "warmup": _COUNT | {"help": "draws discarded from each chain"},
    "chains": _COUNT | {"help": "number of chains"},
    "thin": _COUNT | {"help": "keep one Gibbs sweep in every N"},
    "seed": _COUNT | {"help": "the same seed gives the same forecast"},
}
CLUSTER: Options = {
    "scheduler": {"metavar": "ADDRESS", "help": "work on the Dask cluster whose scheduler has this address"}
}
CHUNKS: Options = {
    "chunks": {
        "type": _checked(_chunks, "a whole number of at least 1, nor auto or none"),
        "metavar": "N",
        "help": "the workers read Zarr, NetCDF or Parquet in blocks of N labels of the longer side; "
        "auto is the default, and none reads the file here",
    }
}
TOTALS: Options = {
    "totals": {
        "action": "append",
        "metavar": "DIMENSION",
        "help": "sum over row or col, or over the dimension of this name; may be repeated",
    },
    "group": _PAIR | {"metavar": "ROW=GROUP", "help": "sum the rows by groups; give it for every row"},
}
OVER_TIME: Options = {
    "resample": {
        "type": _number_or_text,
        "metavar": "RULE",
        "help": "sum over longer periods, such as Y, Q, M or W, or over so many periods",
    },
    "pct_change": _COUNT | {"help": "growth over N periods, as a fraction, after any sums"},
}
ANOMALIES: Options = {
    "anomalies": {"action": "store_true", "help": "list the unusual cells of the data in anomalies.csv"}
}
BACKTEST: Options = {
    "origins": {
        "type": _checked(_origins, "a count, nor a list of training lengths such as 48,54,60"),
        "metavar": "N",
        "help": "how many origins, or the periods before each, as in 48,54,60",
    },
    "step": _COUNT | {"help": "periods between origins"},
    "delays": _by_column(int, "a delay such as gdp=2")
    | {"metavar": "[LABEL=]N", "help": "the column is published N periods late; may be repeated"},
}


def given(
    arguments: argparse.Namespace,
    options: Options,
    columns: Iterable[Hashable] = (),
    rows: Iterable[Hashable] = (),
) -> dict[str, Any]:
    """Those of ``options`` that the user gave, as keyword arguments. ``columns`` and ``rows`` are the panel's."""
    values = {name: value for name, value in vars(arguments).items() if name in options}
    for name in values.keys() & {"time", "row", "col"}:
        values[name] = list(dict.fromkeys(values[name]))  # advice may repeat a column that was given
    if "rename" in values:
        values["rename"] = dict(values["rename"])
    if pairs := values.get("where"):
        values["where"] = {key: [value for own, value in pairs if own == key] for key, _ in pairs}
    for name in values.keys() & {"transform", "aggregation", "delays", "holidays", "group"}:
        values[name] = _choices(name, values[name], rows if name == "holidays" else columns)
    return values


def _choices(
    name: str, pairs: list[tuple[str | None, T]], labels: Iterable[Hashable]
) -> T | Mapping[str | None, T] | None:
    """One choice for all labels, or a dict in which that choice serves those that are not named."""
    choices = dict(pairs)
    for label, choice in pairs:
        if label is not None and choice != choices[label]:
            raise ValueError(f"{flag(name)} is given twice for {label!r}. Keep one of the two.")
    rest = choices.pop(None, None)
    if not choices:
        return rest
    return choices if rest is None else dict.fromkeys(map(str, labels), rest) | choices


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
