"""From a table to a panel's cells, for each way of laying one out."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.cells import Cells
from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.assembly import Columns, assemble
from bayesmf.data.readers.columns import as_labels, find_column, has_column, joined_keys, texts, value_columns
from bayesmf.data.readers.dimensions import (
    labels_above,
    time_under_the_header,
    with_headings_as_keys,
    without_flags,
)
from bayesmf.data.readers.head import check_has_header, join_period_lines, name_series, without_units
from bayesmf.data.readers.headers import TIME_NAME, fold
from bayesmf.data.readers.keys import complete_keys, completes_years, counts_lines, name_keys, read_times
from bayesmf.data.readers.numbers import is_datum, is_missing, is_number
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import ONE_ROW, split_names
from bayesmf.data.readers.tables import Table
from bayesmf.data.spelling.forms import counted_periods


def names_by_role(table: Table, request: Request) -> dict[str, list[str]]:
    """A column that is called "value", say, has that role unless the caller gave it another."""
    claimed = {fold(name) for names in request.names.values() for name in names}
    return {
        role: names or [role] * (role not in claimed and has_column(table, role))
        for role, names in request.names.items()
    }


def to_parts(table: Table, request: Request) -> list[Cells]:
    """Tell the table's layout from the request, and read it."""
    wanted = names_by_role(table, request)
    has_keys = wanted["row"] or any(has_column(table, name) for name in wanted["col"])
    if request.split is not None or not has_keys:
        return _series_as_columns(table, request)
    if time := time_under_the_header(table, request):
        split = (lambda name: (name, "value")) if request.names["row"] else None
        return _series_as_columns(
            table, replace(request, names={**request.names, "time": [time]}, split=split)
        )
    if not any(has_column(table, name) for names in wanted.values() for name in names):
        check_has_header(table, 0)
    table = join_period_lines(table, request)
    periods = [k for k, text in enumerate(table.header) if request.is_time(text)]
    # With periods in the header, time= only names the dimension.
    if wanted["time"] and all(has_column(table, name) for name in wanted["time"]):
        periods = []
    elif not periods:
        counted = {k: text for k, text in enumerate(table.header) if counted_periods([text])}
        periods = list(counted) if len(counted) > 1 and counted_periods(list(counted.values())) else []
    side, above = range(periods[0] if periods else len(table.header)), {}
    if periods:
        table = with_headings_as_keys(table)
        above = {
            role: own for role in ("row", "col") if (own := labels_above(table, wanted[role], len(side)))
        }
        wanted |= {role: [] for role in ("time", *above)} | {"value": request.names["value"]}
    keys = wanted["time"] + wanted["row"] + wanted["col"]
    # Line numbers are a key only if nothing else can be, lest a mistyped name should fall on them.
    if (len(side) > len(keys) or any(table.header[k] for k in side)) and counts_lines(table):
        side = side[1:]
    table = name_keys(table, keys, request, side)
    if (
        not periods
        and len(wanted["col"]) == 1 != len(wanted["value"])
        and not has_column(table, wanted["col"][0])
    ):
        wanted["col"] = []  # likewise, it names the dimension of the variables in the header
    columns = {role: [find_column(table, name, role) for name in names] for role, names in wanted.items()}
    if periods:
        return _periods_as_columns(table, request, columns, periods, above)
    if columns["time"]:
        return _times_down_the_side(table, request, columns)
    raise _unknown_layout(table, request)


def _unknown_layout(table: Table, request: Request) -> ValueError:
    lacking = ", ".join(f"{role}=" for role, names in request.names.items() if not names)
    keys = "row=" if request.names["col"] else "row= and col="
    return ValueError(
        f"Cannot tell the layout of a table with the columns {show_some(table.header, 12)}. "
        + (
            "No column is headed by a time. Name the column of times with time=, or write periods like 2020Q1."
            if request.names["row"]
            else f"For a long table pass {lacking}; for periods as columns, {keys}; "
            "for series as columns, time=, and split= if their names hold two labels."
        )
    )


def _times_down_the_side(table: Table, request: Request, columns: Columns) -> list[Cells]:
    """A long table or, without a key for col, one with a column for each variable."""
    used = columns["time"] + columns["row"] + columns["col"]
    table = without_units(table, [k for k in table.cells if k not in used], columns["time"][0], request)
    table = complete_keys(table, columns["time"], columns["row"] + columns["col"], request)
    table, times = read_times(table, columns["time"], request)
    keys = {request.dim("time"): times} | _label_keys(table, request, columns)
    values = columns["value"] or value_columns(table, used)
    others_remain = not columns["value"] and len(used + values) < sum(map(bool, table.header))
    if request.names["col"] and others_remain:
        find_column(table, request.names["col"][0], "col")  # one of them was meant: refuse a mistyped name
    if columns["col"] and len(values) > 1:
        others = show_some(table.header[k] for k in values)
        raise ValueError(f"Say with value= which one column holds the numbers: {others}.")
    names = request.names["value"] or [table.header[k] for k in values]
    return assemble(table, request, keys, as_labels(names, request.rename), columns | {"value": values})


def _periods_as_columns(
    table: Table, request: Request, columns: Columns, periods: list[int], above: dict[str, list[str]]
) -> list[Cells]:
    """The lines `above` the header may hold the row or column labels."""
    used = columns["row"] + columns["col"]
    if not used:
        raise ValueError("Each line needs a key. Name a column beside the periods with row= or col=.")
    table = complete_keys(without_units(table, columns["value"] or periods, None, request), [], used, request)
    labels = next(iter(above.values()), [])
    headers = {k: table.header[k] for k in columns["value"]} or without_flags(table, periods, labels)
    for k, name in enumerate([] if columns["value"] else table.header):
        may_be_period = k not in headers and k not in used and (k > periods[0] or re.match(r"\d{4}", name))
        if may_be_period and any(map(is_datum, texts(table, k).unique())):
            problem = f"Column {k + 1}, {show(name)}, holds numbers but is not headed by a time"
            if k < periods[-1]:
                raise ValueError(f"{problem}. Correct its header, or list the periods to read with value=.")
            warn(f"{problem}, so it is left out.")
    keep, times = request.times(list(headers.values()), request.dim("time"))
    values, others = (np.array(list(headers))[own].tolist() for own in (keep, ~keep))
    if others and joined_keys(table, used).has_duplicates:  # a series has a line for each frequency
        table = replace(table, cells=table.cells[_has_values(table, values) | ~_has_values(table, others)])
    keys, header = _label_keys(table, request, columns), times.rename(request.dim("time"))
    for role in above:
        keys.pop(request.dim(role), None)
        codes, levels = zip(
            times.factorize(), as_labels([labels[k] for k in values], request.rename).factorize(), strict=True
        )
        header = pd.MultiIndex(levels, codes, names=[request.dim("time"), request.dim(role)])
    if not above:
        keys.setdefault(request.dim("col"), pd.Index(["value"] * len(table.cells), dtype=object))
        for line in list(table.above.values())[-1:] if times.has_duplicates and not columns["col"] else ():
            if line[periods[0]] and (name := next(filter(None, line[: periods[0]]), "")):
                raise ValueError(
                    f"The header has duplicate periods. If the line above tells them apart, pass col={show(name)}."
                )
    return assemble(table, request, keys, header, columns | {"value": values})


def _has_values(table: Table, columns: list[int]) -> np.ndarray:
    cells = (texts(table, k) for k in columns)
    return np.any([~own.isin(list(filter(is_missing, own.unique()))) for own in cells], axis=0)


def _series_as_columns(table: Table, request: Request) -> list[Cells]:
    names = request.names["time"] or [name for name in ("time", "date") if has_column(table, name)][:1]
    first = _first_key(table, request)
    if not names and request.split is None and not _has_calendar(table, first, request):
        names = [name for name in table.header if TIME_NAME.fullmatch(fold(name))]
        if len(names) != 1:
            raise _unknown_layout(table, request)
    named = [find_column(table, name, "time") for name in names if has_column(table, name)]
    table = name_series(table, named[0] if named else first, request)
    if named or not table.header[first]:
        table = name_keys(table, names, request, range(first, len(table.header)))
    used = [find_column(table, name, "time") for name in names] or [first]
    if len(used) == 1 and completes_years(table, used[0], request):
        used.append(used[0] + 1)
    table, times = read_times(complete_keys(table, used, [], request), used, request)
    if request.split is None and not request.names["time"] and times.has_duplicates:
        raise _unknown_layout(table, request)
    values = [find_column(table, name, "value") for name in request.names["value"]]
    values = values or value_columns(table, used)
    series = [table.header[k] for k in values]
    parts = [name for name in series if name[:1].isalpha() and request.is_time(f"2000-{name}")]
    if request.split is None and len(parts) > 1:
        warn(
            f"The columns {show_some(parts, 3)} are read as series of their own, though they look like parts "
            "of a year. To make one series of them, write a line for each period."
        )
    labels = split_names(series, request.split, request.rename)
    header = pd.MultiIndex.from_arrays(labels, names=[request.dim("row"), request.dim("col")])
    columns = {"time": used, "row": [], "col": [], "value": values}
    return assemble(table, request, {request.dim("time"): times}, header, columns)


def _first_key(table: Table, request: Request) -> int:
    """The first column that holds anything, unless it only numbers the lines beside a column of times."""
    if len(table.header) > 2 and counts_lines(table):
        cell = texts(table, 1)[-1]
        if TIME_NAME.fullmatch(fold(table.header[1])) or (request.is_time(cell) and not is_number(cell)):
            return 1
    return next(k for k, name in enumerate(table.header) if name or any(texts(table, k)))


def _has_calendar(table: Table, column: int, request: Request) -> bool:
    """Whether a column holds times beyond doubt. Plain numbers might as well be labels."""
    if TIME_NAME.fullmatch(fold(table.header[column])):
        return True
    cells = [cell for cell in texts(table, column)[-100:] if request.is_time(cell)]
    if not any(map(is_number, cells)):
        return bool(cells)
    has_years = any(re.fullmatch(r"\d{4}", name) for name in table.header[column + 1 :])
    return not has_years and all(
        re.match(r"(1[6-9]|2[01])\d\d", cell) or not is_number(cell) for cell in cells
    )


def _label_keys(table: Table, request: Request, columns: Columns) -> dict[str, pd.Index]:
    keys = (
        {} if columns["row"] else {request.dim("row"): pd.Index([ONE_ROW] * len(table.cells), dtype=object)}
    )
    for role in (role for role in ("row", "col") if columns[role]):
        codes, distinct = joined_keys(table, columns[role]).factorize()
        renamed, labels = as_labels(list(distinct), request.rename).factorize()
        keys[request.dim(role)] = pd.CategoricalIndex(pd.Categorical.from_codes(renamed[codes], labels))
    return keys
