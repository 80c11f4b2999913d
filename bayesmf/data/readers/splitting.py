"""Splitting the names of series, such as "FRA_gdp", into a row and a column label."""

import re
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd
import scipy

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.columns import as_labels
from bayesmf.data.types import Renaming

HEADER_JOINT = "␟"  # between the labels from two lines of a header
ONE_ROW = "all"  # the row of series whose names are not split
Split = str | re.Pattern[str] | Callable[[str], Sequence[Hashable]]


def split_names(names: Sequence[str], rule: Split | None, rename: Renaming) -> tuple[pd.Index, pd.Index]:
    """The row label and the column label of each name."""
    pairs = [_split(name, rule) for name in names]
    rows, cols = (as_labels([pair[k] for pair in pairs], rename) for k in range(2))
    i, j = rows.factorize()[0], cols.factorize()[0] + len(names)
    links = scipy.sparse.csr_matrix((np.ones(len(names)), (i, j)), shape=(2 * len(names),) * 2)
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1][i]
    if (apart := groups != np.bincount(groups).argmax()).any():
        warn(
            f"The series {show_some(np.array(names)[apart])} share no row and no column with the rest. "
            "If their labels are other names for the same rows and columns, map them with rename=."
        )
    return rows, cols


def can_split(name: str, rule: Split | None) -> bool:
    """Whether `rule` cuts `name` in two."""
    try:
        _split(name, rule)
    except Exception:  # the caller's function may fail in any way on what is not a name
        return False
    return True


def _split(name: str, rule: Split | None) -> Sequence[Hashable]:
    if rule is None:
        return name.split(HEADER_JOINT) if HEADER_JOINT in name else (ONE_ROW, name)
    parts: Sequence[Hashable]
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
            "separator that occurs once, or split=re.compile(...) with two groups; list the series with value= "
            "and name the times with time=; or leave out split= to have all series in one row."
        )
    return parts
