"""A table's key columns: naming those without a header, completing them, and reading the times."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.messages import show
from bayesmf.data.readers.columns import find_column, has_column, select_lines, texts
from bayesmf.data.readers.headers import as_text, fold
from bayesmf.data.readers.numbers import holds_number
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.tables import Table


def column_name(table: Table, column: int) -> str:
    """What a column can be called in an argument, even if it has no header."""
    return table.header[column] or f"column {column + 1}"


def name_keys(table: Table, names: Sequence[str], request: Request, candidates: Sequence[int]) -> Table:
    """`table` with those of `names` that it lacks given, in order, to the `candidates` that have no header."""
    asked = set(map(fold, [*names, *request.where]))
    header = [
        column_name(table, k) if not name and fold(column_name(table, k)) in asked else name
        for k, name in enumerate(table.header)
    ]
    absent = [name for name in names if not has_column(replace(table, header=header), name)]
    unnamed = (k for k in candidates if not header[k] and any(texts(table, k)))
    for name, k in zip(absent, unnamed, strict=False):
        header[k] = name
    return replace(table, header=header)


def counts_lines(table: Table) -> bool:
    """Whether the first column may be the unnamed line numbers that pandas and R write."""
    if table.header[0]:
        return False
    cells = (cells := texts(table, 0))[~cells.isin([""])]
    return bool(cells.str.isdigit().all()) and cells.is_unique


def complete_keys(table: Table, times: Sequence[int], labels: Sequence[int], request: Request) -> Table:
    """The lines that `where` keeps, none with an empty key. Lines of units or headings have no numbers to lose."""
    keys = [*times, *labels]
    is_partial = np.any([texts(table, k).isin([""]) for k in keys], axis=0)
    partial = table.cells[is_partial].drop(columns=keys).itertuples() if is_partial.any() else ()
    idle = [n for n, *line in partial if not any(pd.notna(cell) and holds_number(cell) for cell in line)]
    ditto = list(times[:-1])  # a year is often written only beside its first month
    if request.empty_keys == "fill":
        ditto = [*keys, *(find_column(table, name, "where") for name in request.where)]
    cells = table.cells.copy(deep=False)
    for k in ditto:
        column = texts(table, k)
        cells[k] = column[np.maximum.accumulate(np.where(column.isin([""]), 0, np.arange(len(column))))]
    table = select_lines(replace(table, cells=cells.drop(index=idle) if idle else cells), request.where)
    for k in keys if is_partial.any() else ():
        if not (empty := texts(table, k).isin([""])).any():
            continue
        if request.empty_keys != "drop" or empty.all():
            can_fill = "" if empty[0] else ", or empty_keys='fill' to repeat the key above"
            raise ValueError(
                f"Line {table.cells.index[empty][0]} has nothing in the key column {show(column_name(table, k))}. "
                + (
                    "Nor has any other line: choose another column."
                    if empty.all()
                    else f"Pass empty_keys='drop' to leave out the {empty.sum():,} such line(s){can_fill}."
                )
            )
        table = replace(table, cells=table.cells[~empty])
    return table


def read_times(table: Table, columns: Sequence[int], request: Request) -> tuple[Table, pd.Index]:
    """The lines of the frequency that is asked for, and their times."""
    labels = _time_texts(table, columns)
    try:
        keep, times = request.times(labels, "_".join(table.header[k] for k in columns))
    except ValueError:
        codes, distinct = pd.factorize(labels)
        is_odd = np.array([not request.is_time(label) for label in distinct])[codes]
        if not is_odd.any() or is_odd.mean() > 0.5:
            raise
        line = int(is_odd.argmax())
        parts = [texts(table, k)[line] for k in columns]
        cell = next((part for part in parts[:-1] if not part.isdigit()), parts[-1])
        raise ValueError(
            f"{show(labels[line])} is not a time, on line {table.cells.index[line]}. Correct it, or leave out "
            f"such lines with skip=[{show(cell)}]."
        ) from None
    return (table if keep.all() else replace(table, cells=table.cells[keep])), times


def completes_years(table: Table, column: int, request: Request) -> bool:
    """Whether the years in `column` repeat or are left out, and the next column has their months or quarters."""
    first = "".join(map(as_text, table.cells[column].iloc[:1]))
    if column + 2 >= len(table.header) or not re.fullmatch(r"\d{4}", first):
        return False
    years, parts = texts(table, column), texts(table, column + 1)
    if years.is_unique and "" not in years:
        return False
    if parts[0].isdigit():
        return fold(table.header[column + 1]) in ("month", "quarter", "week")
    return parts[0][:1].isalpha() and request.is_time(f"{years[0]}-{parts[0]}")


def _time_texts(table: Table, columns: Sequence[int]) -> pd.Index:
    """One time for each line, from one column or from a year's, a month's or quarter's, and a day's."""
    if len(columns) == 1:
        return texts(table, columns[0])
    times, *parts = (texts(table, column).str.removesuffix(".0") for column in columns)
    for column, part in zip(columns[1:], parts, strict=True):
        name, joint = fold(table.header[column]), "-"
        if len(parts) == 1 and all(text.isdigit() for text in part.unique()) and not name.startswith("m"):
            if not name.startswith(("q", "w")):
                raise ValueError(
                    f"Cannot tell what the numbers in {show(table.header[column])} count. "
                    "Name that column month, quarter or week."
                )
            joint += name[0]
        elif name.startswith("m"):
            # 2020-1 to 2020-4 would pass for quarters.
            part = part.str.pad(2, fillchar="0")
        times = times + joint + part
    return times
