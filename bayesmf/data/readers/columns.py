"""Reading a table's columns as keys: finding them by name, filtering by them, and labelling with them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.headers import as_text, fold
from bayesmf.data.readers.numbers import holds_number, is_missing
from bayesmf.data.readers.tables import Table
from bayesmf.data.types import Labels, Renaming

TEXT = "string[pyarrow]"
_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--", " ")


def listed(names: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def has_column(table: Table, name: str) -> bool:
    """Whether the header has `name`, in any case."""
    return fold(name) in map(fold, table.header)


def find_column(table: Table, name: str, argument: str) -> int:
    """The position of the column that the caller's `argument` calls `name`."""
    found = [k for k, text in enumerate(table.header) if text == as_text(name)]
    found = found or [k for k, text in enumerate(table.header) if fold(text) == fold(name)]
    if not found:
        is_data = table.line and any(re.fullmatch(r"-?\d+[.,]\d+", text) for text in table.header)
        raise ValueError(
            f"{argument}={show(name)} is not among the columns {show_some(table.header, 20)}."
            + (" If the table has no header, give it one with header=." if is_data else "")
        )
    if len(found) > 1 and argument != "value" and found[-1] - found[0] < len(found):
        # A merged name is repeated over its labels and a column that is empty, has a few flags or repeats them.
        found.sort(key=lambda k: texts(table, k).isin([""]).sum())
        labels = texts(table, found[0])
        found[1:] = [k for k in found[1:] if not _adds_nothing(texts(table, k), labels)]
    if len(found) > 1:
        raise ValueError(
            f"The header has the duplicate column {show(name)}. Rename or remove one of the two."
        )
    return found[0]


def _adds_nothing(cells: pd.Index, labels: pd.Index) -> bool:
    is_sparse = cells.isin([""]).sum() > labels.isin([""]).sum()
    return cells.equals(labels) or (is_sparse and all(len(own) < 3 for own in cells.unique()))


def texts(table: Table, column: int) -> pd.Index:
    """A column's cells as tidy text, empty where they are null."""
    if column in table.tidy:
        return pd.Index(table.cells[column].array, TEXT)
    codes, distinct = table.cells[column].factorize()
    return pd.Index([*map(as_text, distinct), ""], TEXT).take(codes)


def has_numbers(table: Table, column: int) -> bool:
    """Whether any cell of a column is a number. Most that have one have it near the top."""
    cells = table.cells[column].dropna()
    return any(map(holds_number, cells.iloc[:100])) or any(map(holds_number, cells.unique()))


def value_columns(table: Table, keys: Sequence[int]) -> list[int]:
    """The columns beside `keys`, but for those of words alone. The first may be unnamed line numbers."""
    values, words = [], []
    for k, name in enumerate(table.header):
        if k in keys or (k == 0 and not name):
            continue
        is_numeric = table.cells[k].dtype.kind != "M" and has_numbers(table, k)
        if not is_numeric and not all(map(is_missing, table.cells[k].dropna().unique())):
            words.append(name or f"column {k + 1}")
        elif name:
            values.append(k)
        elif is_numeric:
            raise ValueError(
                f"Column {k + 1} has numbers but no header. Name it, or choose columns with value=."
            )
    if not values:
        raise ValueError(f"None of the columns {show_some(table.header)} holds numbers, beside the keys.")
    if words:
        warn(f"Left out the column(s) {show_some(words)}, which hold no numbers. Choose columns with value=.")
    return values


def select_lines(table: Table, where: Mapping[str, Labels]) -> Table:
    """The lines whose cell in each column of `where` is among the values given for it."""
    for name, wanted in where.items():
        cells = texts(table, find_column(table, name, "where"))
        wanted = [as_text(item) for item in listed(wanted)]
        if absent := sorted(set(wanted) - set(cells.unique()), key=wanted.index):
            raise ValueError(
                f"where= asks for {show(absent[0])} in {show(name)}, but the lines that remain have only "
                f"{show_some(cells.unique(), 20)}."
            )
        table = replace(table, cells=table.cells[cells.isin(wanted)])
    if table.cells.empty:
        raise ValueError("No lines of data remain. Check the file, and where= if you passed it.")
    return table


def joined_keys(table: Table, columns: Sequence[int]) -> pd.Index:
    """One label for each line, made of its cells in `columns`."""
    labels = texts(table, columns[0])
    for column in columns[1:]:
        labels = labels + " / " + texts(table, column)
    return labels


def as_labels(keys: Sequence[object] | np.ndarray, rename: Renaming) -> pd.Index:
    """Row or column labels: integers if all are written as such, and otherwise text."""
    codes, distinct = pd.factorize(np.asarray(keys, dtype=object))
    renamed = {as_text(old): as_text(new) for old, new in rename.items()}
    labels = [renamed.get(text, text) for text in map(as_text, distinct)]
    spellings: dict[str, str] = {}
    for label in labels:
        gist = unicodedata.normalize("NFKC", label).casefold().translate(_TYPOGRAPHY).rstrip(".")
        if (first := spellings.setdefault(gist, label)) != label:
            warn(
                f"The labels {show(first)} and {show(label)} look alike, but are kept apart. "
                f"To join them, pass rename={{{show(label)}: {show(first)}}}."
            )
            break
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels):
        return pd.Index([int(label) for label in labels])[codes]
    return pd.Index(labels, dtype=object)[codes]
