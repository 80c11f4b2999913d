"""The last step of every layout: numbers and keys become cells, or an error says which lines clash."""

import re

import pandas as pd

from bayesmf.data.cells import ROLES, Cells, check_names
from bayesmf.data.frames import factorized, raw_values
from bayesmf.data.messages import show, show_some, summer_time_hint
from bayesmf.data.panel import parts_of
from bayesmf.data.parts import MixedSeriesError
from bayesmf.data.readers.headers import as_text, fold
from bayesmf.data.readers.keys import column_name, counts_lines
from bayesmf.data.readers.numbers import parse_numbers, plain_numbers
from bayesmf.data.readers.request import Request, frequency_of
from bayesmf.data.readers.tables import Table

Columns = dict[str, list[int]]  # the positions for "time", "row", "col" and "value"


def assemble(
    table: Table, request: Request, keys: dict[str, pd.Index], header: pd.Index, columns: Columns
) -> list[Cells]:
    """The cells of the columns of values, which `header` labels, with `keys` down the side."""
    values = columns["value"]

    def where(position: int) -> str:
        line, k = divmod(position, len(values))
        labels = ", ".join(f"{dim}={show(key[line])}" for dim, key in keys.items())
        return f"line {table.cells.index[line]}, column {show(table.header[values[k]])}; {labels}"

    body, notation = table.cells[values], (request.decimal, table.separator, request.na_values)
    numbers = plain_numbers([body[k] for k in values], *notation) if set(values) <= set(table.tidy) else None
    if numbers is None:
        raw = raw_values(body)
        numbers = parse_numbers(raw.ravel(), *notation, where) if raw.dtype == object else raw
    check_names(names := [request.dim(role) for role in ROLES])
    # from_arrays would sort the labels, which periods of several frequencies do not allow.
    codes, levels = zip(*map(factorized, keys.values()), strict=True)
    index = pd.MultiIndex(levels, codes, names=list(keys), verify_integrity=False)
    _check_unique(table, index, columns, request)
    frame = pd.DataFrame(numbers.reshape(body.shape), index, header if len(keys) < 3 else [0])
    if len(keys) == 2 and header.name is None:
        frame.columns.name = names[2]
    try:
        return parts_of(frame, names, None, request.na_values)
    except MixedSeriesError as error:
        side = [names.index(name) for name in keys]
        lines = [index.to_flat_index().isin([tuple(cell[k] for k in side)]).argmax() for cell in error.cells]
        usual = frequency_of(pd.Index([error.cells[1][0]]))
        remedy = _frequency_remedy(table, table.cells.iloc[lines], columns, request, usual)
        raise ValueError(f"{error.cause} {remedy}") from None


def _frequency_remedy(
    table: Table, rivals: pd.DataFrame, columns: Columns, request: Request, usual: str
) -> str:
    first, second = rivals.index
    keep = f"Correct a mistyped time, or keep one frequency with frequency={usual!r}"
    if first == second:
        return f"See line {first}. {keep}, or list the periods to read with value=."
    # A note or a status may differ too, but only a key of frequency parts the lines as the times do.
    for k in _differing(rivals, columns):
        if re.match("freq|periodicity", fold(table.header[k])):
            remedy = _parting(table, rivals[::-1], k, columns, request)
            return f"See lines {first} and {second}. To tell them apart, {remedy}."
    return f"See lines {first} and {second}. {keep}."


def _check_unique(table: Table, keys: pd.MultiIndex, columns: Columns, request: Request) -> None:
    if max(map(len, keys.levels)) == len(keys) or not (repeats := keys.duplicated()).any():
        return
    key = keys[repeats][0]
    rivals = table.cells[keys.isin([key])]
    differing = [k for k in _differing(rivals, columns) if k or not counts_lines(table)]
    labels = ", ".join(f"{dim}={show(label)}" for dim, label in zip(keys.names, key, strict=True))
    raise ValueError(
        f"The file has {repeats.sum():,} duplicate key(s): lines {rivals.index[0]} and {rivals.index[1]} "
        f"both give {labels}. "
        + (
            f"They differ in {show_some(column_name(table, k) for k in differing)}: "
            f"{_parting(table, rivals, differing[0], columns, request)}."
            if differing
            else "No other column tells them apart: remove one of them." + summer_time_hint(key[0])
        )
    )


def _differing(rivals: pd.DataFrame, columns: Columns) -> list[int]:
    used = {k for group in columns.values() for k in group}
    return [k for k in rivals if k not in used and rivals[k].astype(str).nunique() > 1]


def _parting(table: Table, rivals: pd.DataFrame, column: int, columns: Columns, request: Request) -> str:
    """The arguments that keep one kind of the lines that differ in `column`, or all kinds."""
    name = column_name(table, column)
    one = f"keep one kind with where={{{show(name)}: {show(as_text(rivals[column].iloc[0]))}}}"
    if request.split is not None:
        return one
    role = "col" if columns["col"] and columns["row"] else "row"
    if columns["time"] and fold(name) in ("quarter", "month", "week", "day"):
        role = "time"
    names = request.names[role] or [column_name(table, k) for k in columns[role]]
    return f"{one}, or keep all with {role}={[*names, name]}"
