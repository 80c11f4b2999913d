"""One pass over the key columns of a Parquet table, which finds their distinct values and where these lie."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmf.data.messages import show, show_some
from bayesmf.data.readers.columns import find_column, joined_keys, listed
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.lazy.parquet import LINE, Lines
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.tables import Table

MOST_LABELS = 10_000_000


def key_of(batch: pa.Table, columns: Sequence[int]) -> pa.Array:
    """For each line, a value that only the lines with the same cells in `columns` have."""
    cells = [batch[str(k)].combine_chunks() for k in columns]
    if len(cells) == 1:
        return cells[0]
    text = pa.large_string()
    return pc.binary_join_element_wise(*(own.cast(text) for own in cells), pa.scalar("\0", text))


class Key:
    """The distinct values of some columns, in the order of their first lines, and the text of each."""

    def __init__(self, lines: Lines, columns: Sequence[int]) -> None:
        self.header, self.types = lines.header, {k: lines.type_of(k) for k in columns}
        for k, kind in self.types.items():
            if pa.types.is_nested(kind):
                raise ValueError(
                    f"The column {show(self.header[k])} holds {kind}, not labels. Choose another."
                )
        self.columns, self.values, self.texts = list(columns), pa.nulls(0), list[str]()
        self._firsts: list[pd.DataFrame] = []

    @property
    def table(self) -> Table:
        """The first line of each value."""
        return Table(self.header, pd.concat(self._firsts))

    def add(self, batch: pa.Table) -> np.ndarray:
        """Note the batch's new values, and return the position of each line's value among all."""
        encoded = key_of(batch, self.columns).dictionary_encode("encode")
        distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
        known = self.values.cast(distinct.type)
        at = np.array(pc.index_in(distinct, known).fill_null(-1))
        if len(new := np.flatnonzero(at < 0)):
            at[new] = len(known) + np.arange(len(new))
            self.values = pa.concat_arrays([known, distinct.take(new)])
            if len(self.values) > MOST_LABELS:
                raise ValueError(
                    f"{show_some(self.header[k] for k in self.columns)} has more than {MOST_LABELS:,} labels. Check "
                    "that time, row and col name the keys and not an identifier or a value."
                )
            firsts = batch.take(np.unique(codes, return_index=True)[1][new])
            cells = pd.DataFrame({k: firsts[str(k)].cast(kind).to_pandas() for k, kind in self.types.items()})
            self._firsts.append(cells.set_axis(firsts[LINE].to_numpy()))
            self.texts += list(joined_keys(Table(self.header, cells), self.columns))
        return at[codes]


class Scan(NamedTuple):
    """The `keys` of the lines that are kept, and the values that `where` keeps, by column.

    `spans` has, for each row group and key, the least and the greatest position of its lines' values.
    """

    keys: list[Key]
    where: dict[int, pa.Array]
    types: dict[int, pa.DataType]
    spans: np.ndarray


def scan(lines: Lines, columns: Sequence[Sequence[int]], request: Request) -> Scan:
    """Read the `columns` of each key, and those of `where`."""
    keys, header = [Key(lines, own) for own in columns], Table(lines.header, pd.DataFrame())
    conditions = [
        (name, Key(lines, [find_column(header, name, "where")]), list(map(as_text, listed(wanted))))
        for name, wanted in request.where.items()
    ]
    types = {k: kind for key in [*keys, *(own[1] for own in conditions)] for k, kind in key.types.items()}
    spans = np.tile([MOST_LABELS, -1], (lines.groups, len(keys), 1))
    for group, batch in lines.batches(types, range(lines.groups)):
        for _, key, wanted in conditions:
            codes = key.add(batch)
            batch = batch.filter(pd.Index(key.texts, object).isin(wanted)[codes])
        batch = _complete(batch, {k: lines.header[k] for own in columns for k in own}, lines, request)
        for key, span in zip(keys, spans[group], strict=True) if len(batch) else ():
            codes = key.add(batch)
            span[:] = min(span[0], codes.min()), max(span[1], codes.max())
    where = {}
    for name, key, wanted in conditions:
        if absent := [text for text in wanted if text not in key.texts]:
            raise ValueError(
                f"where= asks for {show(absent[0])} in {show(name)}, but the lines that remain have only "
                f"{show_some(key.texts, 20)}."
            )
        where[key.columns[0]] = key.values.filter(pd.Index(key.texts, object).isin(wanted))
    if not keys[0].texts:
        raise ValueError("No lines of data remain. Check the file, and where= if you passed it.")
    return Scan(keys, where, types, spans)


def _complete(batch: pa.Table, names: Mapping[int, str], lines: Lines, request: Request) -> pa.Table:
    """The lines that have a cell in each of the key columns."""
    for k, name in names.items():
        empty = pc.is_null(cells := batch[str(k)], nan_is_null=True)
        if pa.types.is_large_string(cells.type):
            empty = pc.or_kleene(empty, pc.or_(pc.equal(cells, ""), pc.utf8_is_space(cells)))
        if pc.any(empty).as_py():
            if request.empty_keys != "drop":
                raise ValueError(
                    f"There is nothing in the key column {show(name)} on "
                    f"{lines.cite(batch[LINE].filter(empty)[0].as_py())}. Fill it in, or pass empty_keys='drop' to "
                    "leave out such lines."
                )
            batch = batch.filter(pc.invert(empty))
    return batch
