"""From a table to a panel's cells, for each way of laying one out."""

import re

import pandas as pd

from bayesmf.data.cells import Cells
from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.assembly import Columns, assemble
from bayesmf.data.readers.columns import as_labels, find_column, has_column, joined_keys, texts, value_columns
from bayesmf.data.readers.head import (
    check_has_header,
    join_period_lines,
    name_series,
    without_units,
)
from bayesmf.data.readers.headers import fold
from bayesmf.data.readers.keys import complete_keys, completes_years, counts_lines, name_keys, read_times
from bayesmf.data.readers.naming import TIME_NAME
from bayesmf.data.readers.numbers import is_datum, is_number
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import ONE_ROW, split_names
from bayesmf.data.readers.tables import Table


def to_parts(table: Table, request: Request) -> list[Cells]:
    """Tell the table's layout from the request, and read it."""
    wanted = {role: names or [role] * has_column(table, role) for role, names in request.names.items()}
    has_keys = wanted["row"] or any(has_column(table, name) for name in wanted["col"])
    if request.split is not None or not has_keys:
        return _series_as_columns(table, request)
    if not any(has_column(table, name) for names in wanted.values() for name in names):
        check_has_header(table, 0)
    table = join_period_lines(table, request)
    periods = [k for k, text in enumerate(table.header) if request.is_time(text)]
    # With periods in the header, time= only names the dimension.
    if all(has_column(table, name) for name in request.names["time"] or ["time"]):
        periods = []
    if periods:
        wanted["time"] = []
    side, keys = (
        range(periods[0] if periods else len(table.header)),
        wanted["time"] + wanted["row"] + wanted["col"],
    )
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
        return _periods_as_columns(table, request, columns, periods)
    if columns["time"]:
        return _times_down_the_side(table, request, columns)
    raise _unknown_layout(table)


def _unknown_layout(table: Table) -> ValueError:
    return ValueError(
        f"Cannot tell the layout of a table with the columns {show_some(table.header, 12)}. For a long "
        "table pass time=, row=, col= and value=; for periods as columns, row= and col=; for series as "
        "columns, time=, and split= if their names hold two labels."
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


def _periods_as_columns(table: Table, request: Request, columns: Columns, periods: list[int]) -> list[Cells]:
    used = columns["row"] + columns["col"]
    periods = columns["value"] if request.names["value"] else periods
    table = complete_keys(without_units(table, periods, None, request), [], used, request)
    for k, name in enumerate([] if request.names["value"] else table.header):
        may_be_period = k not in periods + used and (k > periods[0] or re.match(r"\d{4}", name))
        if may_be_period and any(map(is_datum, texts(table, k))):
            problem = f"Column {k + 1}, {show(name)}, holds numbers but is not headed by a time"
            if k < periods[-1]:
                raise ValueError(f"{problem}. Correct its header, or list the periods to read with value=.")
            warn(f"{problem}, so it is left out.")
    keys = _label_keys(table, request, columns)
    keys.setdefault(request.dim("col"), pd.Index(["value"] * len(table.cells), dtype=object))
    keep, times = request.times([table.header[k] for k in periods], request.dim("time"))
    columns = columns | {"value": [k for k, is_kept in zip(periods, keep, strict=True) if is_kept]}
    return assemble(table, request, keys, times.rename(request.dim("time")), columns)


def _series_as_columns(table: Table, request: Request) -> list[Cells]:
    names = request.names["time"] or [name for name in ("time", "date") if has_column(table, name)][:1]
    first = _first_key(table, request)
    if not names and request.split is None and not _has_calendar(table, first, request):
        names = [name for name in table.header if TIME_NAME.fullmatch(fold(name))]
        if len(names) != 1:
            raise _unknown_layout(table)
    named = [find_column(table, name, "time") for name in names if has_column(table, name)]
    table = name_series(table, named[0] if named else first, request)
    if named or not table.header[first]:
        table = name_keys(table, names, request, range(first, len(table.header)))
    used = [find_column(table, name, "time") for name in names] or [first]
    if len(used) == 1 and completes_years(table, used[0], request):
        used.append(used[0] + 1)
    table, times = read_times(complete_keys(table, used, [], request), used, request)
    if request.split is None and not request.names["time"] and times.has_duplicates:
        raise _unknown_layout(table)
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
        {request.dim("row"): pd.Index([ONE_ROW] * len(table.cells), dtype=object)}
        if not columns["row"]
        else {}
    )
    return keys | {
        request.dim(role): as_labels(joined_keys(table, columns[role]), request.rename)
        for role in ("row", "col")
        if columns[role]
    }
