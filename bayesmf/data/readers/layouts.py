"""From a table to a panel's cells, for each way of laying one out."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.cells import ROLES, Cells, check_names
from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.panel import parts_of
from bayesmf.data.parts import MixedSeriesError
from bayesmf.data.readers.columns import (
    as_labels,
    find_column,
    has_column,
    joined_keys,
    texts,
    time_texts,
    value_columns,
)
from bayesmf.data.readers.headers import fold
from bayesmf.data.readers.numbers import is_datum, parse_numbers
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import split_names
from bayesmf.data.readers.tables import Table


def to_parts(table: Table, request: Request) -> list[Cells]:
    """Tell the table's layout from the request, and read it."""
    if request.split is not None:
        return _series_as_columns(table, request)
    periods = [k for k, text in enumerate(table.header) if request.is_time(text)]
    # With periods in the header, time= only names the dimension.
    header_has_times = bool(periods) and not all(
        has_column(table, n) for n in request.names["time"] or ["time"]
    )
    wanted = {role: names or [role] * has_column(table, role) for role, names in request.names.items()}
    if header_has_times:
        wanted["time"] = []
        if not table.header[0] and len(wanted["row"]) == 1 and not has_column(table, wanted["row"][0]):
            table = replace(table, header=[*wanted["row"], *table.header[1:]])  # row names have no header
    elif len(wanted["col"]) == 1 and not has_column(table, wanted["col"][0]) and len(wanted["value"]) != 1:
        wanted["col"] = []  # likewise, it names the dimension of the variables in the header
    columns = {role: [find_column(table, name, role) for name in names] for role, names in wanted.items()}
    if header_has_times and columns["row"]:
        return _periods_as_columns(table, request, columns, periods)
    if not header_has_times and columns["time"] and columns["row"]:
        return _times_down_the_side(table, request, columns)
    raise ValueError(
        f"Cannot tell the layout of a table with the columns {show_some(table.header, 12)}. For a long "
        "table pass time=, row=, col= and value=; for periods as columns, row= and col=; for series as "
        "columns, split=."
    )


def _times_down_the_side(table: Table, request: Request, columns: dict[str, list[int]]) -> list[Cells]:
    """A long table or, without a key for col, one with a column for each variable."""
    keys = {request.dim("time"): request.times(time_texts(table, columns["time"]))}
    keys |= _label_keys(table, request, columns)
    used = columns["time"] + columns["row"] + columns["col"]
    values = columns["value"] or value_columns(table, used)
    others_remain = not columns["value"] and len(used + values) < sum(map(bool, table.header))
    if request.names["col"] and others_remain:
        find_column(table, request.names["col"][0], "col")  # one of them was meant: refuse a mistyped name
    if columns["col"] and len(values) > 1:
        others = show_some(table.header[k] for k in values)
        raise ValueError(f"Say with value= which one column holds the numbers: {others}.")
    names = request.names["value"] or [table.header[k] for k in values]
    return _assemble(table, request, keys, as_labels(names, request.rename), used, values)


def _periods_as_columns(
    table: Table, request: Request, columns: dict[str, list[int]], periods: list[int]
) -> list[Cells]:
    used = columns["row"] + columns["col"]
    periods = columns["value"] if request.names["value"] else periods
    for k, name in enumerate([] if request.names["value"] else table.header):
        may_be_period = k not in periods + used and (k > periods[0] or re.match(r"\d{4}", name))
        if may_be_period and any(map(is_datum, texts(table, k))):
            problem = f"Column {k + 1}, {show(name)}, holds numbers but is not headed by a time"
            if k < periods[-1]:
                raise ValueError(f"{problem}. Correct its header, or list the periods to read with value=.")
            warn(f"{problem}, so it is left out.")
    keys = _label_keys(table, request, columns)
    keys.setdefault(request.dim("col"), pd.Index(["value"] * len(table.cells), dtype=object))
    header = request.times([table.header[k] for k in periods]).rename(request.dim("time"))
    return _assemble(table, request, keys, header, used, periods)


def _series_as_columns(table: Table, request: Request) -> list[Cells]:
    assert request.split is not None
    names = request.names["time"] or [name for name in ("time", "date") if has_column(table, name)][:1]
    if names and (table.header[0] or has_column(table, names[0])):
        used = [find_column(table, name, "time") for name in names]
    else:
        used = [next(k for k, name in enumerate(table.header) if name or any(texts(table, k)))]
    values = [find_column(table, name, "value") for name in request.names["value"]]
    values = values or value_columns(table, used)
    labels = split_names([table.header[k] for k in values], request.split, request.rename)
    header = pd.MultiIndex.from_arrays(labels, names=[request.dim("row"), request.dim("col")])
    keys = {request.dim("time"): request.times(time_texts(table, used))}
    return _assemble(table, request, keys, header, used, values)


def _label_keys(table: Table, request: Request, columns: dict[str, list[int]]) -> dict[str, pd.Index]:
    return {
        request.dim(role): as_labels(joined_keys(table, columns[role]), request.rename)
        for role in ("row", "col")
        if columns[role]
    }


def _assemble(
    table: Table,
    request: Request,
    keys: dict[str, pd.Index],
    header: pd.Index,
    used: list[int],
    values: list[int],
) -> list[Cells]:
    """The cells of the columns `values`, which `header` labels, with `keys` down the side."""

    def where(position: int) -> str:
        line, k = divmod(position, len(values))
        labels = ", ".join(f"{dim}={show(key[line])}" for dim, key in keys.items())
        return f"line {table.cells.index[line]}, column {show(table.header[values[k]])}; {labels}"

    body = table.cells[values]
    if all(dtype.kind in "biuf" for dtype in body.dtypes):
        numbers = body.to_numpy(np.float64, na_value=np.nan)
    else:
        cells = body.astype(object).to_numpy().ravel()
        numbers = parse_numbers(cells, request.decimal, table.separator, request.na_values, where)
    dims = {role: request.dim(role) for role in ROLES}
    # from_arrays would sort the labels, which periods of several frequencies do not allow.
    codes, levels = zip(*(key.factorize() for key in keys.values()), strict=True)
    index = pd.MultiIndex(levels, codes, names=list(keys))
    _check_unique(table, index, used + values)
    frame = pd.DataFrame(numbers.reshape(body.shape), index, header if len(keys) < 3 else ["value"])
    if len(keys) == 2 and header.name is None:
        frame.columns.name = dims["col"]
    check_names(names := list(dims.values()))
    try:
        return parts_of(frame, names, None, request.na_values)
    except MixedSeriesError as error:
        side = [names.index(name) for name in keys]
        lines = [index.to_flat_index().isin([tuple(cell[k] for k in side)]).argmax() for cell in error.cells]
        raise ValueError(f"{error.cause} {_frequency_remedy(table, lines, used + values)}") from None


def _frequency_remedy(table: Table, lines: list[int], used: list[int]) -> str:
    rivals = table.cells.iloc[lines].astype(str)
    if lines[0] == lines[1]:
        return (
            f"See line {rivals.index[0]}. Correct a mistyped time, or list the periods to read with value=."
        )
    see = f"See lines {rivals.index[0]} and {rivals.index[1]}"
    # A note or a status may differ too, but only a key of frequency parts the lines as the times do.
    differing = [name for name in _differing(table, rivals, used) if re.match("freq|periodicity", fold(name))]
    if not differing:
        return (
            f"{see}. Correct a mistyped time, or remove one frequency of that series. If a column tells the "
            "frequencies apart, select one with where=, or add that column to col=."
        )
    return (
        f"{see}. Keep one frequency with where={{{show(differing[0])}: ...}}, or keep both by adding "
        f"{show(differing[0])} to the columns in row= or col=."
    )


def _differing(table: Table, rivals: pd.DataFrame, used: list[int]) -> list[str]:
    return [name for k, name in enumerate(table.header) if name and k not in used and rivals[k].nunique() > 1]


def _check_unique(table: Table, keys: pd.MultiIndex, used: list[int]) -> None:
    if not (repeats := keys.duplicated()).any():
        return
    key = keys[repeats][0]
    rivals = table.cells[keys.isin([key])].astype(str)
    differing = _differing(table, rivals, used)
    labels = ", ".join(f"{dim}={show(label)}" for dim, label in zip(keys.names, key, strict=True))
    raise ValueError(
        f"The file has {repeats.sum():,} duplicate key(s): lines {rivals.index[0]} and {rivals.index[1]} "
        f"both give {labels}. "
        + (
            f"They differ in {show_some(differing)}: keep one kind with "
            f"where={{{show(differing[0])}: ...}}, or keep all by giving row= or col= a list."
            if differing
            else "No other column tells them apart, so where= cannot choose: remove one of them."
        )
    )
