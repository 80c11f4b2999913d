"""A table's head: the lines of names, units and codes above its first period."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.headers import as_text, fold
from bayesmf.data.readers.naming import ATTRIBUTE, are_distinct, naming_line
from bayesmf.data.readers.numbers import holds_number, is_datum, is_missing, is_number
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import HEADER_JOINT
from bayesmf.data.readers.tables import HEAD_LINES, Table

_WHOLE_YEAR = re.compile(r"^(year|annual|total|jahr|ann[ée]e)", re.IGNORECASE)


def join_period_lines(table: Table, request: Request) -> Table:
    """`table` with one line of periods, if it has the years in one line and their quarters or months in the next."""
    if table.line is None or table.cells.empty:
        return table
    pairs = [(table.header, _line(table, 0), 1), *((line, table.header, 0) for line in table.above.values())]
    # In one line, a year may be followed by its months.
    years = [cell if re.fullmatch(r"\d{4}", cell) else "" for cell in table.header]
    one_line = [(years, table.header, 0)] if request.frequency else []
    for upper, lower, used in pairs[:1] + pairs[1:][-1:] + one_line:
        words = {
            k: (year, f"{year}-{part}")
            for k, (year, part) in enumerate(zip(spread(upper), lower, strict=True))
            if re.fullmatch(r"\d{4}", year) and part[:1].isalpha()
        }
        if periods := {k: both for k, (_, both) in words.items() if request.is_time(both)}:
            if request.frequency:
                periods |= {k: year for k, (year, _) in words.items() if _WHOLE_YEAR.search(lower[k])}
            header = [
                periods.get(k) or " ".join(dict.fromkeys(filter(None, pair)))
                for k, pair in enumerate(zip(upper, lower, strict=True))
            ]
            return replace(table, header=header, cells=table.cells.iloc[used:])
    return table


def without_units(table: Table, values: Sequence[int], time: int | None, request: Request) -> Table:
    """A table with key columns, less the lines of words between its header and its first values."""
    for k in range(min(len(table.cells), HEAD_LINES)):
        line = _line(table, k)
        words = [line[at] for at in values if not is_missing(line[at])]
        if time is None:
            is_label = ATTRIBUTE.search(line[0]) or line[0] == table.header[0]
        else:
            is_label = not request.is_time(line[time])
        if not is_label or not words or any(map(holds_number, words)):
            return replace(table, cells=table.cells.iloc[k:])
    return table


def check_has_header(table: Table, key: int) -> None:
    """Refuse a table whose header is a line of data, as its `key` column and its numbers show."""
    label, others = table.header[key], [cell for cell in table.header[key + 1 :] if not is_missing(cell)]
    is_dated = is_datum(label) and (not others or any(map(holds_number, others)))
    if table.line and (is_dated or (re.search(r"\d\d", label) and others and all(map(holds_number, others)))):
        names = ["date", *(f"series {k}" for k in range(1, len(table.header)))]
        raise ValueError(
            f"The table has no header: line {table.line}, {show_some(table.header, 4)}, holds data. Add a line "
            f"of names, or give one for each of its {len(names)} columns"
            + (f", as with header={names}." if len(names) < 9 else " with header=.")
        )


def name_series(table: Table, time: int, request: Request) -> Table:
    """A table with a column for each series, under the line of its head that names them, and without the rest."""
    check_has_header(table, time)
    if table.line is None:
        return table
    below = _lines_above_data(table, time, request)
    head = {**table.above, table.line: table.header, **below}
    table = replace(table, cells=table.cells.iloc[len(below) :])
    if request.names["time"] and fold(request.dim("time")) in {fold(line[time]) for line in head.values()}:
        table = _under(table, table.header, time, request.dim("time"))  # it may have a line of its own
    sample = table.cells.iloc[:: len(table.cells) // 100 + 1]
    series = [k for k in sample if k != time and any(map(holds_number, sample[k]))]
    if request.split == HEADER_JOINT:
        corners = {fold(line[0]): line for line in head.values()}
        rows, cols = (corners.get(fold(request.dim(role))) for role in ("row", "col"))
        if rows and cols:
            return _under(table, _joined(spread(rows), spread(cols), rows, cols), time, "")
    if request.names["value"] or request.header or not series:
        return table
    chosen = naming_line(head, time, series, request)
    names = head[chosen]
    if chosen in table.above and _may_be_period(table.header, time):
        raise ValueError(f"Line {table.line} has numbers but no time, under the header. Give it one.")
    if request.split is None and not are_distinct(names, series):
        # Names that repeat are half of a header in two lines.
        for first, second in pairwise(head):
            joined = _joined(spread(head[first]), head[second], head[first], head[second])
            if chosen in (first, second) and are_distinct(joined, series):
                return _under(table, joined, time, table.header[time])
    return _under(table, names, time, table.header[time])


def _lines_above_data(table: Table, time: int, request: Request) -> dict[int, list[str]]:
    lines = {}
    for k, number in enumerate(table.cells.index[:HEAD_LINES]):
        line = _line(table, k)
        label, is_named = line[time], fold(line[time]) in map(fold, map(request.dim, ("row", "col")))
        if request.is_time(label) or (_may_be_period(line, time) and not is_named):
            break
        lines[number] = line
        if (
            not is_named
            and not ATTRIBUTE.search(label)
            and any(len(cell) > 2 and is_number(cell) for cell in line)
        ):
            warn(
                f"Line {number}, {show(label)}, has numbers but no time, so it is left out. "
                f"Pass skip=[{show(label)}] to confirm that."
            )
    else:
        return {}  # no time is in sight, which is an error of its own
    return lines


def _may_be_period(line: list[str], time: int) -> bool:
    """A period that was mistyped or left out must not pass for a line of codes."""
    has_numbers = any(map(holds_number, line[:time] + line[time + 1 :]))
    return has_numbers and (is_missing(line[time]) or bool(re.search(r"\d", line[time])))


def _line(table: Table, position: int) -> list[str]:
    return [as_text(cell) for cell in table.cells.iloc[position]]


def spread(line: list[str]) -> list[str]:
    """A merged cell has its label only at its left."""
    return [*accumulate(line, lambda left, cell: str(cell or left))]


def _joined(rows: list[str], cols: list[str], *written: list[str]) -> list[str]:
    return [
        row + HEADER_JOINT + col if row and col and any(line[k] for line in written) else ""
        for k, (row, col) in enumerate(zip(rows, cols, strict=True))
    ]


def _under(table: Table, names: list[str], time: int, corner: str) -> Table:
    return replace(table, header=[*names[:time], corner, *names[time + 1 :]])
