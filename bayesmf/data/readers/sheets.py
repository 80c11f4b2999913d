"""Text files as sheets: numbered lines of cells, not yet interpreted."""

import csv
import io
import itertools
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bayesmf.data.readers.numbers import is_datum

if TYPE_CHECKING:
    from _csv import Reader

Cell = str | float

_SEPARATORS = "\t;,|"


@dataclass(frozen=True)
class Sheet:
    """The lines that are not empty. A cell is stripped text, or a number where the file says so."""

    lines: list[list[Cell]]
    numbers: list[int]
    name: str = ""
    separator: str | None = None


def nonempty(line: list[Cell]) -> list[Cell]:
    """The cells of a line that hold something."""
    return [cell for cell in line if cell != ""]


def extent(line: list[Cell]) -> int:
    """The number of cells up to the last that holds something."""
    return next(k for k in range(len(line), 0, -1) if line[k - 1] != "")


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
            line: list[Cell] = [share(cell, cell) for cell in map(str.strip, cells)]
            if any(line):
                lines.append(line)
                numbers.append(number)
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {number} cannot be split ({error}). Look there for an unclosed quote."
        ) from None
    return Sheet(lines, numbers, separator=separator)


def _split(text: str, separator: str) -> "Reader":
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
