"""Cutting one source's cells into a part for each frequency."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.cells import Cells
from bayesmf.data.dates import as_times
from bayesmf.data.frequencies import by_frequency
from bayesmf.data.messages import show, show_cell
from bayesmf.data.spans import stated_spans


class MixedSeriesError(ValueError):
    """One series has values at two frequencies. A reader words its own remedy from the two `cells`."""

    def __init__(self, message: str, cause: str = "", cells: tuple[tuple[Hashable, ...], ...] = ()) -> None:
        super().__init__(message)
        self.cause, self.cells = cause, cells


def split_frequencies(cells: Cells) -> list[Cells]:
    """The cells of each frequency that has values. All parts keep all rows and columns.

    Each series must keep to one frequency, which is what tells mixed data from a mistyped label.
    """
    groups = by_frequency(cells.labels[0])
    if len(groups) == 1:
        return [cells]
    parts = [
        replace(cells, values=cells.values[at], labels=[times, *cells.labels[1:]]) for at, times in groups
    ]
    # An export's header may keep the periods of lines that were filtered out.
    parts = [part for part in parts if part.observed.any()]
    if not parts:
        as_times(cells.labels[0])
        raise ValueError("The times mix frequencies, and none of them has a value. Check the values.")
    for row, col in np.argwhere(sum(part.observed.astype(int) for part in parts) > 1):
        raise _mixed_series(parts, row, col)
    return parts


def _mixed_series(parts: list[Cells], row: int, col: int) -> MixedSeriesError:
    dims, (_, rows, cols) = parts[0].dims, parts[0].labels
    given = [part.labels[0][~np.isnan(part.values[:, row, col])] for part in parts]
    rare, *_, usual = sorted((times for times in given if len(times)), key=len)
    clash = _ending_together(rare, usual)
    first, second = clash or (rare[0], usual[0])
    series = show_cell(dims[1:], [rows, cols], [row, col])
    cause = f"The times of {series} mix frequencies: it has values for {show(first)} and {show(second)}"
    cause += ", which land in one period and so are a duplicate." if clash else "."
    return MixedSeriesError(
        f"{cause} Correct a mistyped time, drop one frequency of that series, or give each frequency its "
        f"own label in {show(dims[2])}.",
        cause,
        tuple((time, rows[row], cols[col]) for time in (first, second)),
    )


def _ending_together(first: pd.Index, second: pd.Index) -> tuple[Hashable, Hashable] | None:
    one, other = stated_spans(first), stated_spans(second)
    if one is None or other is None or not (shared := one.ends.isin(other.ends)).any():
        return None
    return first[shared][0], second[other.ends == one.ends[shared][0]][0]
