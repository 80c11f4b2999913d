"""Excel workbooks as sheets. python-calamine reads them, and ignores their styles."""

import datetime as dt
import io
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.sheets import Cell, Sheet
from bayesmf.data.readers.xlsx import SheetSizeError, prepared


def excel_sheets(content: bytes, sheet: str | int | None) -> list[Sheet]:
    """The chosen sheet of a workbook, or all the visible ones."""
    import python_calamine as calamine

    with _guarded():
        listed = calamine.load_workbook(io.BytesIO(content)).sheets_metadata
    pages = [page for page in listed if page.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [page.name for page in pages]
    if sheet is None:
        names = [page.name for page in pages if page.visible == calamine.SheetVisibleEnum.Visible]
    elif isinstance(sheet, int) and sheet in range(len(names)):
        names = [names[sheet]]
    elif str(sheet) in names:
        names = [str(sheet)]
    else:
        raise ValueError(
            f"sheet={show(sheet)} is not among the sheets {show_some(names, 20)} (counted from 0)."
        )
    is_old = not content.startswith(b"PK")
    with _guarded():
        content, moved = (content, {}) if is_old else prepared(content, names)
        book = calamine.load_workbook(io.BytesIO(content))
        opened = (book.get_sheet_by_name(name, load_merged_cells=True) for name in names)
        return [_as_sheet(page, moved.get(page.name, {}), is_old) for page in opened]


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except (SheetSizeError, Warning, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise ValueError(
            f"The file cannot be read as an .xlsx or .xls workbook ({error}). If a spreadsheet program opens "
            "it, save it as .xlsx without a password, or as CSV. If none does, get a new copy."
        ) from error


def _as_sheet(page: Any, moved: dict[int, int], is_old: bool) -> Sheet:
    """`moved` has the true numbers of the lines, if their gaps were closed."""
    lines, numbers, blank = [], [], []
    for number, cells in enumerate(page.to_python(False, preserve_errors=True, empty_as_none=True), 1):
        blank += [number] * (is_old and "" in cells)
        if (line := list(map(_tidy, cells))).count("") < len(line):
            lines.append(line)
            numbers.append(number)
    for number in blank[:1]:  # .xls does not tell this from the result of a formula that was never computed
        warn(
            f"Line {number} of sheet {show(page.name)} has empty text, which is read as missing. If it is a formula "
            "without a result, open the workbook in a spreadsheet program and save it again."
        )
    # A label merged down several lines belongs to each of them.
    for (top, left), (bottom, _) in page.merged_cell_ranges:
        first, end = bisect_left(numbers, top + 1), bisect_right(numbers, bottom + 1)
        if numbers[first : first + 1] == [top + 1] and left < len(lines[first]) and lines[first][left] != "":
            for line in lines[first:end]:
                line[left] = lines[first][left]
    return Sheet(lines, [moved.get(number, number) for number in numbers], page.name)


def _tidy(cell: Any) -> Cell:
    if isinstance(cell, int | float):
        return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    if type(cell) is dt.date:
        return f"{cell} 00:00:00"
    return "" if cell is None else str(getattr(cell, "value", cell)).strip()  # an error has its text as value
