"""Splitting the names of series, such as "FRA_gdp", into a row and a column label."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.columns import as_labels
from bayesmf.data.readers.headers import as_text, fold
from bayesmf.data.readers.numbers import is_datum
from bayesmf.data.readers.sheets import Sheet

HEADER_JOINT = "␟"
Split = str | re.Pattern[str] | Callable[[str], Sequence[Any]]


def split_names(names: Sequence[str], rule: Split, rename: Mapping[Any, Any]) -> tuple[pd.Index, pd.Index]:
    """The row label and the column label of each name."""
    pairs = [_split(name, rule) for name in names]
    rows, cols = (as_labels([pair[k] for pair in pairs], rename) for k in range(2))
    i, j = rows.factorize()[0], cols.factorize()[0] + len(names)
    links = sparse.csr_matrix((np.ones(len(names)), (i, j)), shape=(2 * len(names),) * 2)
    groups = connected_components(links, directed=False)[1][i]
    if (apart := groups != np.bincount(groups).argmax()).any():
        warn(
            f"The series {show_some(np.array(names)[apart])} share no row and no column with the rest. "
            "If their labels are other names for the same rows and columns, map them with rename=."
        )
    return rows, cols


def join_header_lines(sheet: Sheet, row: str, col: str) -> Sheet | None:
    """`sheet` with one header of names joined by HEADER_JOINT, if it has a line for `row` and one for `col`.

    That is how pandas writes a MultiIndex header, with the time's name on a third line.
    """
    starts = [fold(line[0]) for line in sheet.lines[:50]]
    for k in range(len(starts) - 2):
        if set(starts[k : k + 2]) == {fold(row), fold(col)}:
            upper, lower, third = sheet.lines[k : k + 3]
            # A merged cell has its label only at its left.
            upper = list(accumulate(upper, lambda left, cell: left if cell == "" else cell))
            pairs = zip(*((upper, lower) if starts[k] == fold(row) else (lower, upper)), strict=False)
            names = ["" if "" in pair else HEADER_JOINT.join(map(as_text, pair)) for pair in pairs]
            end = k + 2 if is_datum(third[0]) else k + 3
            lines = [["", *names[1:]], *sheet.lines[end:]]
            return replace(sheet, lines=lines, numbers=sheet.numbers[end - 1 :])
    return None


def _split(name: str, rule: Split) -> Sequence[Any]:
    parts: Sequence[Any]
    if isinstance(rule, str):
        parts = name.split(rule)
    elif isinstance(rule, re.Pattern):
        match = rule.fullmatch(name)
        named = {"row", "col"} <= rule.groupindex.keys()
        parts = () if match is None else match.group("row", "col") if named else match.groups()
    else:
        parts = rule(name)
    if (
        parts is None
        or isinstance(parts, str)
        or len(parts) != 2
        or any(part in ("", None) for part in parts)
    ):
        raise ValueError(
            f"split= does not cut the column name {show(name)} into a row and a column label. Give a "
            "separator that occurs once, a re.compile() pattern with two groups, or a function; or list the "
            "series with value= and name the times with time=."
        )
    return parts
