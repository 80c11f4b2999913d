"""A table's head: the lines of names, units and codes above its first period."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.headers import as_text, fold
from bayesmf.data.readers.numbers import holds_number, is_datum, is_missing, is_number
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import HEADER_JOINT, can_split
from bayesmf.data.readers.tables import HEAD_LINES, Table

TIME_NAME = re.compile(r"(observation|obs|ref|sas|time)?(date|time|period|year|quarter|month|week|day)|datum")
# What lines that describe the series are called, and what a line of units is made of.
_ATTRIBUTE = re.compile(
    r":$|\b((pre)?units?|einheit|notes?|source|updated?|release|frequency|format|type|scale|decimals|obs)\b",
    re.I,
)
_UNIT = r"%|= ?100|bn|mn|mio|[mb]illions?|thousands?|per ?cent"
_UNITS = re.compile(
    rf"[(\[].*[)\]]|(?=.*({_UNIT}))({_UNIT}|[\W\d]|in|of|index|eur|usd|gbp|euros|dollars)+", re.I
)


def join_period_lines(table: Table, request: Request) -> Table:
    """`table` with one line of periods, if it has the years in one line and their quarters or months in the next."""
    if table.line is None or table.cells.empty:
        return table
    pairs = [(table.header, _line(table, 0), 1), *((line, table.header, 0) for line in table.above.values())]
    for upper, lower, used in pairs[:1] + pairs[1:][-1:]:
        periods = {
            k: f"{year}-{part}"
            for k, (year, part) in enumerate(zip(_spread(upper), lower, strict=True))
            if re.fullmatch(r"\d{4}", year) and part[:1].isalpha() and request.is_time(f"{year}-{part}")
        }
        if periods:
            header = [
                periods.get(k) or " ".join(filter(None, pair))
                for k, pair in enumerate(zip(upper, lower, strict=True))
            ]
            return replace(table, header=header, cells=table.cells.iloc[used:])
    return table


def without_units(table: Table, values: Sequence[int], time: int | None, request: Request) -> Table:
    """A table with key columns, less the lines of words between its header and its first values."""
    for k in range(min(len(table.cells), HEAD_LINES)):
        line = _line(table, k)
        words = [line[at] for at in values if not is_missing(line[at])]
        is_label = bool(_ATTRIBUTE.search(line[0])) if time is None else not request.is_time(line[time])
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
    sample = table.cells.iloc[:: len(table.cells) // 100 + 1]
    series = [k for k in sample if k != time and any(map(holds_number, sample[k]))]
    if request.split == HEADER_JOINT:
        corners = {fold(line[0]): line for line in head.values()}
        rows, cols = (corners.get(fold(request.dim(role))) for role in ("row", "col"))
        if rows and cols:
            return _under(table, _joined(_spread(rows), _spread(cols), rows, cols), time, "")
    if request.names["value"] or request.header or not series:
        return table
    chosen = _naming_line(head, time, series, request)
    names = head[chosen]
    if request.split is None and not _are_distinct(names, series):
        # Names that repeat are half of a header in two lines.
        for first, second in pairwise(head):
            joined = _joined(_spread(head[first]), head[second], head[first], head[second])
            if chosen in (first, second) and _are_distinct(joined, series):
                return _under(table, joined, time, table.header[time])
    return _under(table, names, time, table.header[time])


def _lines_above_data(table: Table, time: int, request: Request) -> dict[int, list[str]]:
    lines = {}
    for k, number in enumerate(table.cells.index[:HEAD_LINES]):
        line = _line(table, k)
        label, rest = line[time], line[:time] + line[time + 1 :]
        numbers = [cell for cell in rest if is_number(cell)]
        is_named = fold(label) in (fold(request.dim("row")), fold(request.dim("col")))
        # A period that was mistyped or left out must not pass for a line of codes.
        may_be_period = any(map(holds_number, rest)) and (is_missing(label) or re.search(r"\d", label))
        if request.is_time(label) or (may_be_period and not is_named):
            break
        lines[number] = line
        if not is_named and not _ATTRIBUTE.search(label) and any(len(cell) > 2 for cell in numbers):
            warn(
                f"Line {number}, {show(label)}, has numbers but no time, so it is left out. "
                f"Pass skip=[{show(label)}] to confirm that."
            )
    else:
        return {}  # no time is in sight, which is an error of its own
    return lines


def _naming_line(head: dict[int, list[str]], time: int, series: list[int], request: Request) -> int:
    """The number of the line that is most like a header. Of equals, the first; but the last if it has a title."""

    def is_asked(line: list[str]) -> bool:
        return fold(line[time]) in map(fold, request.names["time"])

    def is_titled(line: list[str]) -> bool:
        return is_asked(line) or bool(TIME_NAME.fullmatch(fold(line[time])))

    def fitness(line: list[str]) -> tuple[bool, ...]:
        names = [line[k] for k in series if line[k]]
        return (
            len(names) > len(series) / 2,
            is_asked(line) or not _ATTRIBUTE.search(line[time]),
            any(can_split(name, request.split) for name in names),
            not all(len(name) < 40 and _UNITS.fullmatch(name) for name in names),
        )

    best = max(map(fitness, head.values()))
    fit = [number for number, line in head.items() if fitness(line) == best]
    # Titles stand in paragraphs of their own, above the last line that could head the times.
    start = max((number for number in fit if head[number][time]), default=fit[-1])
    while start - 1 in head:
        start -= 1

    def merit(number: int) -> tuple[Any, ...]:
        line = head[number]
        return (
            is_asked(line),
            not all(is_datum(line[k]) for k in series),
            number >= start,
            is_titled(line),
            len({line[k] for k in series} - {""}),
            number == max(head) and bool(line[time]),
            -number,
        )

    line = head[chosen := max(fit, key=merit)]
    for number in (number for number in fit if start <= number < chosen and merit(number)[1]):
        ours, theirs = show(line[series[0]]), show((rival := head[number])[series[0]])
        is_open = (not rival[time] or not is_titled(line)) and ours != theirs
        if is_open and _are_distinct(rival, series) and _are_distinct(line, series):
            warn(
                f"The series are named by line {chosen}, as {ours}, and not by line {number}, as {theirs}. "
                f"Pass skip=[{theirs}] to confirm that, or skip=[{ours}] for other names."
            )
            break
    return chosen


def _line(table: Table, position: int) -> list[str]:
    return [as_text(cell) for cell in table.cells.iloc[position]]


def _spread(line: list[str]) -> list[str]:
    """A merged cell has its label only at its left."""
    return [*accumulate(line, lambda left, cell: str(cell or left))]


def _joined(rows: list[str], cols: list[str], *written: list[str]) -> list[str]:
    return [
        row + HEADER_JOINT + col if row and col and any(line[k] for line in written) else ""
        for k, (row, col) in enumerate(zip(rows, cols, strict=True))
    ]


def _are_distinct(names: list[str], series: list[int]) -> bool:
    return len({names[k] for k in series} - {""}) == len(series)


def _under(table: Table, names: list[str], time: int, corner: str) -> Table:
    return replace(table, header=[*names[:time], corner, *names[time + 1 :]])
