"""Cross-tabulations, which name their dimensions on lines of their own, and may keep flags beside their numbers.

TIME      2020     2020
SEX       Male     Female
GEO
Age: All
Chile     1.5  p   2.5
"""

import re
from dataclasses import replace

import pandas as pd

from bayesmf.data.readers.columns import has_column, has_numbers, texts
from bayesmf.data.readers.head import spread
from bayesmf.data.readers.headers import TIME_NAME, as_text, fold, lines_with
from bayesmf.data.readers.numbers import is_datum, is_missing
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.sheets import Sheet, extent, nonempty
from bayesmf.data.readers.tables import HEAD_LINES, Table

_HEADING = re.compile(r"([^:]+): (.+)")
_FLAG = re.compile(r"[a-zA-Z, ]+")


def with_periods_lowered(sheet: Sheet, request: Request) -> tuple[Sheet, list[str]]:
    """`sheet` with its periods moved down to a line that has only the names of keys, and which names these are."""
    names, lines = request.names["row"] + request.names["col"], dict(enumerate(sheet.lines))
    named = lines_with(replace(sheet, lines=sheet.lines[:HEAD_LINES]), names)
    if not named or any(map(is_datum, stub := lines[top := min(named, key=lambda k: extent(lines[k]))])):
        return sheet, []
    side, own = extent(stub), [name for name in names if fold(name) in map(fold, stub)]
    others = set(map(fold, names)) - set(map(fold, own))
    if any(k < top - 1 and others.isdisjoint(map(fold, lines[k])) for k in named):
        return sheet, []  # it is a label that echoes the header

    def periods(k: int) -> list[int]:
        return [at for at, cell in enumerate(lines[k]) if request.is_time(as_text(cell))]

    def merit(k: int) -> tuple[bool, int, int]:
        return bool(TIME_NAME.fullmatch(fold(nonempty(lines[k])[0]))), len(periods(k)), k

    for k in (k for k, line in enumerate(sheet.lines) if line[:side] == stub[:side] and extent(line) == side):
        above = [at for at in range(k - 4, k) if at in lines and others.isdisjoint(map(fold, lines[at]))]
        above = [at for at in above if min(periods(at), default=0) >= side]
        if not above or max(map(extent, sheet.lines[k : k + HEAD_LINES])) <= side:
            break
        first = periods(upper := max(above, key=merit))[0]
        lines[k] = [*stub[:side], *[""] * (first - side), *lines.pop(upper)[first:]]
    if len(lines) == len(sheet.lines):
        return sheet, []
    return replace(sheet, lines=list(lines.values()), numbers=[sheet.numbers[k] for k in lines]), own


def time_under_the_header(table: Table, request: Request) -> str:
    """The name of the time, if it has a line of its own under a header of labels that row= or col= begins."""
    given, corner = request.names["row"] + request.names["col"], nonempty([*table.header])[:1]
    if table.line and [*map(fold, given)] == [*map(fold, corner)] and not any(map(is_datum, table.header)):
        for name, *rest in map(nonempty, table.cells.iloc[:3].to_numpy(object).tolist()):
            if not rest and (fold(name) == fold(request.dim("time")) or TIME_NAME.fullmatch(fold(name))):
                return request.dim("time") if request.names["time"] else str(name)
    return ""


def with_headings_as_keys(table: Table) -> Table:
    """`table` with a column for each dimension whose labels head the sections of its body, as "Sex: Male" does."""
    first = next((k for k in table.cells if any(texts(table, k))), 0)
    headings: dict[str, dict[int, str]] = {}
    for number, *line in table.cells[texts(table, first).str.contains(": ")].itertuples():
        found = [_HEADING.fullmatch(as_text(cell)) for cell in line if pd.notna(cell) and cell != ""]
        for match in filter(None, found) if all(found) else ():
            headings.setdefault(match[1], {})[number] = match[2]
    if not headings or any(has_column(table, name) for name in headings):
        return table
    added = pd.DataFrame(headings, table.cells.index, dtype=object).ffill().fillna("")
    cells = pd.concat([table.cells, added], axis=1, ignore_index=True).drop(set().union(*headings.values()))
    return replace(table, header=[*table.header, *headings], cells=cells)


def labels_above(table: Table, names: list[str], side: int) -> list[str]:
    """A label for each column, if each of `names` begins a line above the header, within its first `side` cells."""
    lines = {fold(cell): spread(line) for line in table.above.values() if line[side] for cell in line[:side]}
    if not names or any(has_column(table, name) or fold(name) not in lines for name in names):
        return []
    return [" / ".join(cells) for cells in zip(*(lines[fold(name)] for name in names), strict=True)]


def without_flags(table: Table, periods: list[int], labels: list[str]) -> dict[int, str]:
    """The columns of numbers, with their periods. A period may head several, be it once or above each."""
    header, groups = spread(table.header), dict[tuple[str, str], list[int]]()
    headed = {header[k] for k in periods}
    for k in (k for k in range(periods[0], len(header)) if header[k] in headed):
        groups.setdefault((header[k], labels[k] if labels else ""), []).append(k)
    kept, are_pairs = [], len(groups) > 1 and all(len(group) == 2 for group in groups.values())
    for group in groups.values():
        numbers = [k for k in group if len(group) > 1 and has_numbers(table, k)]
        others = {cell for k in group if numbers and k not in numbers for cell in texts(table, k).unique()}
        flags = [cell for cell in others if not is_missing(cell)]
        is_flagged = len(numbers) == 1 and (flags or are_pairs) and all(map(_FLAG.fullmatch, flags))
        kept += numbers if is_flagged else [k for k in group if table.header[k] or k == group[0]]
    return {k: header[k] for k in sorted(kept)}
