"""Leaving out lines by a cell that they hold. Unlike a line's number, that means the same in every file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmf.data.messages import show
from bayesmf.data.readers.columns import texts
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.sheets import Cell, Sheet
from bayesmf.data.readers.tables import Table


class Skipping:
    """Drops the lines with any of `cells`, and remembers which it has met."""

    def __init__(self, cells: Sequence[object]) -> None:
        self._wanted, self._met = set(map(as_text, cells)), set[str]()

    def sheet(self, sheet: Sheet) -> Sheet:
        if not self._wanted:
            return sheet
        found = {cell for cell in set[Cell]().union(*sheet.lines) if as_text(cell) in self._wanted}
        self._met.update(map(as_text, found))
        kept = [k for k, line in enumerate(sheet.lines) if found.isdisjoint(line)]
        return replace(sheet, lines=[sheet.lines[k] for k in kept], numbers=[sheet.numbers[k] for k in kept])

    def table(self, table: Table | pd.DataFrame) -> Table | pd.DataFrame:
        if not self._wanted or not isinstance(table, Table):
            return table
        is_hit = np.zeros(len(table.cells), bool)
        for cells in (texts(table, k) for k in table.cells):
            is_hit |= (hits := cells.isin(self._wanted))
            self._met.update(cells[hits].unique())
        return replace(table, cells=table.cells[~is_hit])

    def check(self) -> None:
        """Refuse a cell that no file had, as the lines that were meant would be read."""
        for cell in sorted(self._wanted - self._met):
            raise ValueError(
                f"skip= names {show(cell)}, which no line has as a whole cell. Check its spelling."
            )
