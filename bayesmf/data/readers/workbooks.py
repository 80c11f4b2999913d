"""Excel workbooks as sheets, at a cost that follows their filled cells and not the area that is formatted.

python-calamine is faster, but it lays a sheet out densely, and gives the same empty text for an error cell, a
formula without a result and an empty cell.
"""

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar
from xml.etree.ElementTree import Element

from bayesmf.data.messages import show, show_some
from bayesmf.data.readers.sheets import Cell, Sheet

if TYPE_CHECKING:
    from openpyxl.reader.excel import ExcelReader

T = TypeVar("T")

MAX_SHEET_CELLS = 20_000_000
_WIDEST_GAP = 10

# The filled cells by line and column, and the merged ranges as (column, first line, last line). All count from 1.
Content = tuple[dict[int, dict[int, Cell]], list[tuple[int, int, int]]]


class _Page(NamedTuple):
    name: str
    is_visible: bool
    read: Callable[[], Content]


class _UncomputedError(ValueError):
    pass


def excel_sheets(content: bytes, sheet: str | int | None) -> list[Sheet]:
    """The chosen sheet of a workbook, or all the visible ones."""
    pages = _guarded(partial(_xlsx_pages if content.startswith(b"PK") else _xls_pages, content))
    names = [page.name for page in pages]
    if sheet is None:
        chosen = [page for page in pages if page.is_visible]
    elif isinstance(sheet, int) and sheet in range(len(names)):
        chosen = [pages[sheet]]
    elif str(sheet) in names:
        chosen = [pages[names.index(str(sheet))]]
    else:
        raise ValueError(
            f"sheet={show(sheet)} is not among the sheets {show_some(names, 20)} (counted from 0)."
        )
    return [_as_sheet(page.name, *_guarded(page.read)) for page in chosen]


def _guarded(read: Callable[[], T]) -> T:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it cannot keep
            return read()
    except (_UncomputedError, MemoryError):
        raise
    except Exception as error:  # anything from KeyError to XML errors
        raise ValueError(
            f"The file cannot be read as an .xlsx or .xls workbook ({error}). If a spreadsheet program opens "
            "it, save it as .xlsx without a password, or as CSV. If none does, get a new copy."
        ) from error


def _xlsx_pages(content: bytes) -> list[_Page]:
    # load_workbook makes an object for each cell of a merged range or, if read-only, hides the ranges.
    from openpyxl.reader.excel import ExcelReader  # slow to import, and most users never need it
    from openpyxl.styles.stylesheet import apply_stylesheet

    reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
    reader.read_manifest()
    reader.read_strings()
    reader.read_workbook()
    apply_stylesheet(reader.archive, reader.wb)
    return [
        _Page(sheet.name, sheet.state == "visible", partial(_xlsx_content, reader, link.target, sheet.name))
        for sheet, link in reader.parser.find_sheets()
        if link.target in reader.valid_files and "chartsheet" not in link.Type
    ]


def _xlsx_content(reader: "ExcelReader", path: str, name: str) -> Content:
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Element) -> dict[str, object]:
            cell = super().parse_cell(element)
            if cell["value"] is None and cell["data_type"] == "n" and element.find(FORMULA_TAG) is not None:
                raise _UncomputedError(
                    f"Cell {element.get('r')} of sheet {show(name)} is a formula without a stored result. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            return cell

    xml, book = reader.archive.read(path), reader.wb
    # Cutting out the empty cells is far quicker than parsing them, and safe if all cells state their place.
    if not re.search(rb"<(?:c|row)(?! r=)[ />]", xml):
        xml = re.sub(rb"(?:<c r=[^>]*(?:/>|></c>))+", b"", xml)
        xml = re.sub(rb"<row r=[^>]*(?:/>|></row>)", b"", xml)
    parser = Parser(
        io.BytesIO(xml), reader.shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
    )
    lines = {
        number: filled
        for number, cells in parser.parse()
        if (filled := {cell["column"]: own for cell in cells if (own := _tidy(cell["value"])) != ""})
    }
    merged = parser.merged_cells.mergeCell if parser.merged_cells else []
    return lines, [(area.min_col, area.min_row, area.max_row) for area in merged]


def _xls_pages(content: bytes) -> list[_Page]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(kind: int, cell: object) -> Cell:
        if kind == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell, book.datemode))
        return xlrd.error_text_from_code[cell] if kind == xlrd.XL_CELL_ERROR else _tidy(cell)

    def read(page: "xlrd.sheet.Sheet") -> Content:
        lines = {}
        for k in range(page.nrows):
            cells = map(value, page.row_types(k), page.row_values(k))
            if filled := {column: cell for column, cell in enumerate(cells, 1) if cell != ""}:
                lines[k + 1] = filled
        return lines, [(left + 1, top + 1, bottom) for top, bottom, left, _ in page.merged_cells]

    return [_Page(page.name, page.visibility == 0, partial(read, page)) for page in book.sheets()]


def _tidy(cell: object) -> Cell:
    return cell if isinstance(cell, int | float) else "" if cell is None else str(cell).strip()


def _as_sheet(name: str, lines: dict[int, dict[int, Cell]], merged: list[tuple[int, int, int]]) -> Sheet:
    numbers = sorted(lines)
    places, place, previous = {}, -1, 0
    for column in sorted(set[int]().union(*lines.values())):  # a far cell does not widen every line
        places[column] = place = place + min(column - previous, _WIDEST_GAP)
        previous = column
    if (size := len(numbers) * (place + 1)) > MAX_SHEET_CELLS:
        raise ValueError(
            f"Sheet {show(name)} fills {len(numbers):,} lines and {place + 1:,} columns, past the limit of "
            f"{MAX_SHEET_CELLS:,} cells (about {size * 1e-7:,.0f} GB to read). Keep only the part that you need."
        )
    cells: list[list[Cell]] = [[""] * (place + 1) for _ in numbers]
    for line, number in zip(cells, numbers, strict=True):
        for column, cell in lines[number].items():
            line[places[column]] = cell
    # A label merged down several lines belongs to each of them.
    for column, first, last in merged:
        if column in lines.get(first, ()):
            for line in cells[bisect_left(numbers, first) : bisect_right(numbers, last)]:
                line[places[column]] = lines[first][column]
    return Sheet(cells, numbers, name)
