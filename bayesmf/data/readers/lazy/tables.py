"""A Parquet table with a line for each cell or a column for each variable, read a box at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmf.data.cells import ROLES
from bayesmf.data.checks import to_numbers
from bayesmf.data.frames import factorized
from bayesmf.data.frequencies import as_mixed_times
from bayesmf.data.messages import show, show_cell, show_some, summer_time_hint
from bayesmf.data.readers.assembly import Columns
from bayesmf.data.readers.columns import as_labels, find_column, has_column
from bayesmf.data.readers.keys import read_times
from bayesmf.data.readers.layouts import names_by_role
from bayesmf.data.readers.lazy.parquet import LINE, Lines
from bayesmf.data.readers.lazy.scanning import key_of, scan
from bayesmf.data.readers.lazy.stored import READ_WHOLE, Box, Stored
from bayesmf.data.readers.numbers import parse_numbers
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import ONE_ROW
from bayesmf.data.readers.tables import Table

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def stored_table(path: Path, request: Request) -> Stored:
    """The cells that `to_parts` would read."""
    lines = Lines(path)
    columns = _columns(lines, request)
    dims, axes = [request.dim(role) for role in ROLES], [k for k, role in enumerate(ROLES) if columns[role]]
    keys, where, types, spans = scan(lines, [columns[ROLES[k]] for k in axes], request)

    variables = request.names["value"] or [lines.header[k] for k in columns["value"]]
    labels, placed = (
        [pd.Index([]), pd.Index([ONE_ROW], dtype=object), as_labels(variables, request.rename)],
        [],
    )
    for k, (axis, key) in enumerate(zip(axes, keys, strict=True)):
        # Several spellings may be one label.
        if axis == 0:
            codes, times = factorized(read_times(key.table, key.columns, request)[1])
            merged, labels[0] = factorized(as_mixed_times(times.rename(dims[0])))
            positions = merged[codes]
        else:
            positions, labels[axis] = as_labels(key.texts, request.rename).factorize()
        placed.append(_Axis(axis, key.columns, key.values, positions, spans[:, k]))
    types |= {k: lines.type_of(k) for k in columns["value"]}
    return Stored(_Reader(lines, types, placed, where, columns["value"], dims, labels, request), dims, labels)


def _columns(lines: Lines, request: Request) -> Columns:
    """The columns of each role, as far as their names and types tell."""
    table = Table(lines.header, pd.DataFrame())
    names = names_by_role(table, request)
    if len(names["col"]) == 1 != len(names["value"]) and not has_column(table, names["col"][0]):
        names["col"] = []  # it names the dimension of the variables in the header
    if not names["time"] or not (names["row"] or names["col"]):
        raise ValueError(
            "To be read in chunks, a table needs a line for each cell or a column for each variable. Give time= and "
            f"row=, and for the first also col=, from the columns {show_some(table.header, 12)}. For another layout, "
            f"{READ_WHOLE}."
        )
    columns = {role: [find_column(table, name, role) for name in own] for role, own in names.items()}
    if not columns["value"]:
        used = {k for own in columns.values() for k in own}
        rest = [
            k for k, name in enumerate(table.header) if k not in used and not _UNNAMED_INDEX.fullmatch(name)
        ]
        if not rest:
            raise ValueError(f"None of the columns {show_some(table.header)} holds numbers, beside the keys.")
        # Only its cells could tell whether a column of text holds numbers.
        if len(rest) > 1 and not all(_is_numeric(lines.type_of(k)) for k in rest):
            for name in request.names["col"]:
                find_column(table, name, "col")  # one of them may have been meant
            raise ValueError(
                f"Say with value= which columns hold the numbers: {show_some(table.header[k] for k in rest)}."
            )
        columns["value"] = rest
    if columns["col"] and len(columns["value"]) > 1:
        others = show_some(table.header[k] for k in columns["value"])
        raise ValueError(f"Say with value= which one column holds the numbers: {others}.")
    for k in columns["value"]:
        if not _is_numeric(kind := lines.type_of(k)) and not pa.types.is_large_string(kind):
            raise ValueError(
                f"The column {show(table.header[k])} holds {kind}, not numbers. Choose another with value=."
            )
    return columns


def _is_numeric(kind: pa.DataType) -> bool:
    is_a = pa.types
    return any(
        own(kind)
        for own in (is_a.is_floating, is_a.is_integer, is_a.is_decimal, is_a.is_boolean, is_a.is_null)
    )


class _Axis(NamedTuple):
    """A key's distinct `values`, their `positions` on the axis, and for each row group the span of those it has."""

    number: int
    columns: list[int]
    values: pa.Array
    positions: np.ndarray
    spans: np.ndarray


@dataclass(frozen=True)
class _Reader:
    lines: Lines
    types: dict[int, pa.DataType]
    axes: list[_Axis]
    where: dict[int, pa.Array]
    values: list[int]
    dims: Sequence[str]
    labels: Sequence[pd.Index]
    request: Request

    def __call__(self, box: Box) -> np.ndarray:
        labels = [own[run] for own, run in zip(self.labels, box, strict=True)]
        is_long = self.axes[-1].number == 2
        columns = self.values if is_long else self.values[box[2]]
        values = np.full([len(own) for own in labels], np.nan)
        givers = np.zeros(values.shape if is_long else (*values.shape[:2], 1), np.int64)  # each cell's line
        for batch, at in self._lines(box, columns):
            numbers = batch[LINE].to_numpy()
            earlier = givers[at]
            givers[at] = numbers
            rivals = np.where(earlier > 0, earlier, givers[at])
            for k in np.flatnonzero(rivals != numbers)[:1]:
                cell = [own[k] for own in at]
                first, second = map(self.lines.cite, sorted((rivals[k], numbers[k])))
                keys = len(at) if is_long else 2
                raise ValueError(
                    f"The file has a duplicate key: {first} and {second} both give "
                    f"{show_cell(self.dims[:keys], labels[:keys], cell[:keys])}. Remove one of them or, if another "
                    "column tells them apart, keep one kind with where= or add that column to row=."
                    + summer_time_hint(labels[0][cell[0]])
                )
            for offset, column in enumerate(columns):
                cells = (at[0], at[1], at[2] + offset)

                def cite(k: int, cells: tuple[np.ndarray, ...] = cells, numbers: np.ndarray = numbers) -> str:
                    return f"{self.lines.cite(numbers[k])}; {show_cell(self.dims, labels, [own[k] for own in cells])}"

                values[cells] = _numbers(batch[str(column)], self.request, cite)
        return values

    def _lines(self, box: Box, columns: list[int]) -> Iterator[tuple[pa.Table, tuple[np.ndarray, ...]]]:
        """The lines that lie in the box, from the row groups that may have any, and their positions in it."""
        filters, is_near = [], np.ones(self.lines.groups, bool)
        for axis in self.axes:
            run = box[axis.number]
            inside = np.flatnonzero((axis.positions >= run.start) & (axis.positions < run.stop))
            is_near &= np.searchsorted(inside, axis.spans[:, 0]) < np.searchsorted(
                inside, axis.spans[:, 1], "right"
            )
            filters.append((axis, axis.values.take(inside), axis.positions[inside] - run.start))
        filters.sort(
            key=lambda own: len(own[1]) / len(own[0].values)
        )  # the first leaves the others little to do
        needed = [*(k for axis in self.axes for k in axis.columns), *self.where, *columns]
        for _, batch in self.lines.batches(
            {k: self.types[k] for k in needed}, np.flatnonzero(is_near).tolist()
        ):
            at = np.zeros((3, len(batch)), np.int64)
            for axis, wanted, positions in filters:
                found = pc.index_in(key_of(batch, axis.columns), wanted)
                batch, at = batch.filter(found.is_valid()), at[:, np.asarray(found.is_valid())]
                at[axis.number] = positions[found.drop_null().to_numpy()]
            for k, wanted in self.where.items():
                is_kept = pc.is_in(key_of(batch, [k]), wanted)
                batch, at = batch.filter(is_kept), at[:, np.asarray(is_kept)]
            if len(batch):
                yield batch, tuple(at)


def _numbers(cells: pa.ChunkedArray, request: Request, cite: Callable[[int], str]) -> np.ndarray:
    if pa.types.is_large_string(cells.type):
        # A whole file may prove which mark its decimals have, but its chunks could each prove another.
        if request.decimal is None and (k := pc.index(pc.match_substring(cells, ","), True).as_py()) >= 0:
            raise ValueError(
                f"The value {show(cells[k].as_py())} ({cite(k)}) has a comma. Pass decimal='.' or decimal=',' to say "
                "which mark the decimals have."
            )
        raw = parse_numbers(cells.to_numpy(), request.decimal or ".", None, request.na_values, cite)
    else:
        # Arrow's own conversion of decimals does not always give the nearest float.
        exact = cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells
        raw = exact.cast(pa.float64(), safe=False).to_numpy()
    return to_numbers(raw, request.na_values, lambda at: cite(at[0]))
