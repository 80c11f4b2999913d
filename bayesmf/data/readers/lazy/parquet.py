"""The lines of a Parquet file, or of a folder of such files, in batches of bounded size."""

import bisect
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesmf.data.messages import citing, show, show_some
from bayesmf.data.readers.binary import parquet_errors
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.sources import first_bytes, format_of

BATCH_LINES = 2**17
LINE = "line"  # a batch's column of line numbers; the others are named by their positions in the header
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TEXT = pa.large_string()


@dataclass(frozen=True)
class _File:
    path: Path
    name: str  # within the folder; a file by itself needs none
    size: int
    schema: pa.Schema
    partition: dict[str, str | None]  # the cells that folders such as store=7 give all its lines
    lengths: list[int]  # of its row groups

    def type_of(self, column: str) -> pa.DataType:
        if column not in self.schema.names and column not in self.partition:
            raise ValueError(
                f"{self.name} lacks the column {show(column)}, which other files of the folder have."
            )
        kind = self.schema.field(column).type if column in self.schema.names else _TEXT
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return _TEXT if kind in (pa.string(), pa.string_view()) else kind


class Lines:
    """Lines are numbered from 1, and row groups from 0, through all the files in the order of their paths."""

    def __init__(self, path: Path) -> None:
        pa.array(
            pd.array([], "period[D]")
        )  # pandas now tells Arrow of its types, lest periods be read as numbers
        self._files = [_opened(own, path) for own in (_files_in(path) if path.is_dir() else [path])]
        self._names = list(
            dict.fromkeys(name for own in self._files for name in [*own.schema.names, *own.partition])
        )
        self._starts = list(accumulate((sum(own.lengths) for own in self._files), initial=1))
        self.header = list(map(as_text, self._names))
        self.groups = sum(len(own.lengths) for own in self._files)

    def type_of(self, column: int) -> pa.DataType:
        """A type that holds the column's cells in every file."""
        kinds = list(dict.fromkeys(str(own.type_of(self._names[column])) for own in self._files))
        schemas = [pa.schema({"": own.type_of(self._names[column])}) for own in self._files]
        try:
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            raise ValueError(
                f"The column {show(self.header[column])} has the types {show_some(kinds)} in different files. "
                "Save all files with one type."
            ) from None

    def batches(
        self, types: Mapping[int, pa.DataType], groups: Iterable[int]
    ) -> Iterator[tuple[int, pa.Table]]:
        """The columns that `types` names, in some row `groups`. Each batch comes with the number of its group."""
        from pyarrow import parquet

        wanted, first = set(groups), 0
        for file, start in zip(self._files, self._starts, strict=False):
            chosen = [k for k in range(len(file.lengths)) if first + k in wanted]
            if chosen and file.path.stat().st_size != file.size:
                raise ValueError(f"{file.path} has changed since it was opened. Open it again.")
            if chosen:
                names = [self._names[k] for k in types if self._names[k] in file.schema.names]
                starts = list(accumulate(file.lengths, initial=start))
                # Without a buffer's size, a row group's columns would be read whole.
                options = {"buffer_size": 2**20, "pre_buffer": False}
                with parquet_errors(file.name), parquet.ParquetFile(file.path, **options) as opened:
                    for k in chosen:
                        for batch in opened.iter_batches(BATCH_LINES, [k], names, use_threads=False):
                            yield first + k, self._typed(batch, file, types, starts[k])
                            starts[k] += len(batch)
            first += len(file.lengths)

    def cite(self, line: int) -> str:
        k = bisect.bisect_right(self._starts, line) - 1
        return f"line {line - self._starts[k] + 1}" + (
            f" of {self._files[k].name}" if self._files[k].name else ""
        )

    def _typed(
        self, batch: pa.RecordBatch, file: _File, types: Mapping[int, pa.DataType], start: int
    ) -> pa.Table:
        columns = {LINE: pa.array(np.arange(start, start + len(batch)))}
        for k, kind in types.items():
            if (name := self._names[k]) in file.schema.names:
                cells = getattr(batch[name], "storage", batch[name])
            else:
                cells = pa.repeat(pa.scalar(file.partition[name], _TEXT), len(batch))
            # Arrow cannot compare the values of extension types, only what they are stored as.
            columns[str(k)] = cells.cast(getattr(kind, "storage_type", kind))
        return pa.table(columns)


def _files_in(folder: Path) -> list[Path]:
    """All but the hidden files and those such as _SUCCESS, which writers leave beside their data."""

    def refuse(error: OSError) -> None:
        raise error

    found: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if "_delta_log" in folders:
            raise ValueError(
                f"{parent} is a Delta table, whose files may hold lines that were deleted. Export it as Parquet."
            )
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        found += [Path(parent, name) for name in files if name[0] not in "._"]
    if not found:
        raise ValueError(f"The folder {folder} has no files. Give a Zarr store or a folder of Parquet files.")
    return sorted(found, key=Path.as_posix)


def _opened(path: Path, root: Path) -> _File:
    from pyarrow import parquet

    inner = path.relative_to(root)
    name = inner.as_posix() if inner.parts else ""
    if format_of(first_bytes(path)) != "parquet":
        raise ValueError(
            f"The folder {root} is no Zarr store, and {name} in it is not Parquet. Move that file out."
        )
    with parquet_errors(name), parquet.ParquetFile(path) as file:
        schema = file.schema_arrow.remove_metadata()
        lengths = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    with citing(name):
        if repeated := [own for own in schema.names if schema.names.count(own) > 1]:
            raise ValueError(
                f"The header has the duplicate column {show(repeated[0])}. Remove one of the two."
            )
    pairs = [part.split("=", 1) for part in inner.parent.parts if "=" in part]
    partition = {unquote(key): None if cell == _NO_PARTITION else unquote(cell) for key, cell in pairs}
    return _File(path, name, path.stat().st_size, schema, partition, lengths)
