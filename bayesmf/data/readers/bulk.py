"""The quick way through a long text file: Arrow splits its middle, and the careful way reads only its two ends.

The table is the one that the careful way would give. So the middle must be lines of data beyond doubt, and at any
doubt, error or warning the whole file goes that way.
"""

import csv
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmf.data.readers.columns import TEXT
from bayesmf.data.readers.files import File
from bayesmf.data.readers.headers import as_text, lines_with, names_needed
from bayesmf.data.readers.numbers import is_datum
from bayesmf.data.readers.sheets import Sheet, text_sheet
from bayesmf.data.readers.skipping import Skipping
from bayesmf.data.readers.tables import Table

FEWEST_LINES = 2000
# The careful way reads so many lines at each end, and the two ways must agree on the innermost few.
_END, _SEAM = 250, 10
# Cells that are surely numbers or dates.
_PLAIN = r"^(-?\d+([.,]\d+)?|\d{4}-(0[1-9]|1[0-2])-\d\d([ T]\d\d:\d\d(:\d\d)?)?)$"


def bulk_file(
    text: str, separator: str | None, skipping: Skipping, find: Callable[[list[Sheet]], File]
) -> File | None:
    """What `find` would make of the sheet of `text`, or None if only the careful way can tell."""
    content = text.encode()
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1  # of the lines
    if len(ends) < FEWEST_LINES or np.diff(ends).max() > csv.field_size_limit():
        return None
    first, last = _END - _SEAM + 1, len(ends) - _END + _SEAM  # the numbers of the middle's lines
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            sample = content[: ends[_END - 1]] + content[ends[-_END - 1] :]
            file = find([text_sheet(sample.decode(), separator)])
        # Whether a header gains cells depends on all its lines.
        if not isinstance(table := file.content, Table) or table.is_reshaped:
            return None
        middle = _middle(memoryview(content)[ends[first - 2] : ends[last - 1]], range(first, last + 1), table)
    except (ValueError, UserWarning):  # Arrow's errors are among these
        return None
    inner, outer = skipping.table(middle).cells, table.cells
    if len(inner) < len(middle.cells) and _has_periods(table):
        return None
    outer = outer.set_axis(outer.index + (outer.index > _END) * (len(ends) - 2 * _END))
    for seam in (slice(first, _END), slice(last - _SEAM + 1, last)):
        ours, theirs = (own.loc[seam].reset_index().to_numpy().tolist() for own in (inner, outer))
        if not ours or ours != theirs:
            return None
    tidy = [k for k in middle.tidy if all(cell == as_text(cell) for cell in set(outer[k]))]
    cells = pd.concat([outer.loc[: first - 1].astype(TEXT), inner, outer.loc[last + 1 :].astype(TEXT)])
    return replace(file, content=replace(table, cells=cells, tidy=tidy))


def _has_periods(table: Table) -> bool:
    """After a gap or a title, a line of the same periods would head another table."""
    return sum(map(is_datum, table.header)) > 1


def _middle(content: memoryview, numbers: range, table: Table) -> Table:
    """`table` with the lines in `content`. It is an error if one may be anything but a line of its data."""
    import pyarrow.csv

    width = len(table.header)
    columns = pyarrow.csv.read_csv(
        pa.py_buffer(content),
        pyarrow.csv.ReadOptions(use_threads=False, autogenerate_column_names=True),
        pyarrow.csv.ParseOptions(delimiter=table.separator, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types={f"f{k}": pa.large_string() for k in range(width + 100)}),
    ).columns
    if any(own.unique().to_pylist() != [""] for own in columns[width:]) or len(columns[0]) != len(numbers):
        raise ValueError("A line has more cells than the header, or a cell has several lines.")
    columns, are_plain, words = zip(*map(_sorted_out, columns[:width]), strict=True)
    every = list({word for own in words for word in own})
    if any(word != word.strip() or '"' in word for word in every) or any(own[:1] == "#" for own in words[0]):
        raise ValueError("A space or a quote may be read otherwise, or a line may be a comment.")
    found = lines_with(Sheet([[*table.header], [*every, *filter(is_datum, table.sought)]], []), table.sought)
    if found.get(1, 0) >= max(found.get(0, 0), needed := names_needed(table.sought)):
        raise ValueError("The header may come again.")
    # Under a header that was found by name, a note has a single cell. Other headers are known by having no data.
    is_data = np.zeros(len(numbers), bool)
    if found.get(0, 0) >= needed:
        is_data |= sum(pc.not_equal(own, "").to_numpy().astype(np.int32) for own in columns) > 1
    for own, is_plain, others in zip(columns, are_plain, words, strict=True):
        if not is_data.all() and not _has_periods(table):
            data = pa.array(list(filter(is_datum, others)), own.type)
            is_data |= pc.or_(is_plain, pc.is_in(own, data)).to_numpy()
    if not is_data.all():
        raise ValueError("A line may be a title, a note or another header.")
    cells = pd.DataFrame({k: pd.array(own, TEXT) for k, own in enumerate(columns)}, numbers)
    tidy = [k for k, own in enumerate(words) if own == list(map(as_text, own))]
    return replace(table, cells=cells, tidy=tidy)


def _sorted_out(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray, list[str]]:
    """A column's cells, which of them are surely numbers or dates, and the distinct others."""
    is_plain = pc.and_(pc.greater_equal(cells, "-0"), pc.less(cells, ":"))
    if not _can_parse(cells if pc.all(is_plain).as_py() else cells.filter(is_plain)):
        cells, top = pc.ascii_trim_whitespace(cells), cells[:FEWEST_LINES]
        are_keys = 2 * len(top.unique()) < len(top)  # these are few enough to be looked at one by one
        is_plain = pc.and_(is_plain, False) if are_keys else pc.match_substring_regex(cells, _PLAIN)
    return cells, is_plain, cells.filter(pc.invert(is_plain)).unique().to_pylist()


def _can_parse(cells: pa.ChunkedArray) -> bool:
    """Parsing is several times quicker than matching a pattern, but slow to fail."""
    for kind in (pa.float64(), pa.timestamp("s"), pa.timestamp("s", "UTC")):
        with suppress(ValueError):
            return len(cells[:100].cast(kind)) > 0 and len(cells.cast(kind)) > 0
    return False
