"""Text files and workbooks as sheets: numbered lines of cells, not yet interpreted."""

import csv
import io
import itertools
import re
import warnings
from dataclasses import dataclass
from typing import Any

from bayesmf.data.messages import show, show_some
from bayesmf.data.readers.numbers import is_datum

MAX_SHEET_CELLS = 20_000_000
_SEPARATORS = "\t;,|"


@dataclass(frozen=True)
class Sheet:
    """The lines that are not empty. A cell is stripped text, or a number where the file says so."""

    lines: list[list[Any]]
    numbers: list[int]
    name: str = ""
    separator: str | None = None


def text_sheet(text: str, separator: str | None) -> Sheet:
    """Split delimited text."""
    if separator is not None and len(separator) != 1:
        raise ValueError(f"sep must be one character, such as ';' or '\\t', not {separator!r}.")
    if re.match(r"\s*(<[!?a-zA-Z]|[\[{]\s*[\[{\"])", text):
        raise ValueError("The file holds HTML, XML or JSON, not a table. Export it as CSV or .xlsx.")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's hint
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or max(_SEPARATORS, key=lambda candidate: _merit(text[:200_000], candidate))
    reader = _split(text, separator)
    lines, numbers, number = [], [], 1
    # Keys repeat, and sharing their strings takes most of the memory out of a long file.
    share = dict[str, str]().setdefault
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_lines(cells, separator):
                raise csv.Error("a quoted cell runs over the following lines")
            cells = [share(cell, cell) for cell in map(str.strip, cells)]
            if any(cells):
                lines.append(cells)
                numbers.append(number)
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {number} cannot be split ({error}). Look there for an unclosed quote."
        ) from None
    return Sheet(lines, numbers, separator=separator)


def _split(text: str, separator: str) -> Any:
    # pandas' reader hides how many cells a line had and where it began, and both are needed.
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def _swallows_lines(cells: list[str], separator: str) -> bool:
    """Whether a cell with line breaks holds lines of data, and not just a wrapped label or note."""
    inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(parts) >= max(len(cells), 3) and any(map(is_datum, parts)) for parts in inner)


def _merit(sample: str, separator: str) -> tuple[int, int]:
    """The right separator frees the most numbers and dates, whatever the titles and labels contain."""
    try:
        lines = [cells for cells in itertools.islice(_split(sample, separator), 200) if len(cells) > 1]
    except csv.Error:
        return 0, 0
    return sum(is_datum(cell.strip()) for cells in lines for cell in cells[:50]), len(lines)


def excel_sheets(content: bytes, sheet: str | int | None) -> list[Sheet]:
    """The chosen sheet of a workbook, or all the visible ones."""
    book = _open_workbook(content, results=False)
    names = [page.title for page in book.worksheets]
    if sheet is None:
        chosen = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    elif sheet in names or sheet in range(len(names)):
        chosen = [sheet if isinstance(sheet, str) else names[sheet]]
    else:
        raise ValueError(
            f"sheet={show(sheet)} is not among the sheets {show_some(names, 20)} (counted from 0)."
        )
    for page in (book[name] for name in chosen):
        if page.max_row * page.max_column > MAX_SHEET_CELLS:
            raise ValueError(
                f"Sheet {show(page.title)} spans {page.dimensions}, past the limit of {MAX_SHEET_CELLS:,} "
                f"cells (about {page.max_row * page.max_column * 3e-7:,.0f} GB to read). Delete its unused "
                "rows and columns, or save it as CSV."
            )
    formulas = [
        (name, cell.coordinate)
        for name in chosen
        for line in book[name]
        for cell in line
        if cell.data_type == "f"
    ]
    if formulas:
        book = _open_workbook(content, results=True)
    for name, place in formulas:
        if book[name][place].value is None and book[name][place].data_type == "n":
            raise ValueError(
                f"Cell {place} of sheet {show(name)} is a formula without a stored result. "
                "Open the workbook in a spreadsheet program and save it again."
            )
    return [_excel_sheet(book[name]) for name in chosen]


def _open_workbook(content: bytes, results: bool) -> Any:
    import openpyxl  # slow to import, and most users never need it

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
            return openpyxl.load_workbook(io.BytesIO(content), data_only=results)
    except Exception as error:  # a damaged workbook raises anything from KeyError to XML errors
        raise ValueError(
            f"The file is not a readable workbook ({error}). Save it as .xlsx or as CSV."
        ) from error


def _excel_sheet(page: Any) -> Sheet:
    lines = [[_excel_cell(cell) for cell in line] for line in page.iter_rows(values_only=True)]
    # A label merged down several lines belongs to each of them.
    for merged in page.merged_cells.ranges:
        for line in lines[merged.min_row : merged.max_row]:
            line[merged.min_col - 1] = lines[merged.min_row - 1][merged.min_col - 1]
    kept = [k for k, line in enumerate(lines) if any(cell != "" for cell in line)]
    return Sheet([lines[k] for k in kept], [k + 1 for k in kept], page.title)


def _excel_cell(cell: Any) -> Any:
    return cell if isinstance(cell, int | float) else "" if cell is None else str(cell).strip()
