"""Telling the notes around a table from its lines."""

import re

from bayesmf.data.readers.numbers import holds_number, is_datum, is_missing
from bayesmf.data.readers.sheets import Cell, Sheet, nonempty

_NOTE = re.compile(r"(sources?|notes?|last updated|generated|exported) ?:|copyright|©", re.IGNORECASE)
_FOOTNOTE_MARK = re.compile(r"[(\[]?([Nn]ote )?(\d\d?|[a-z]|\*+)[.)\]/]?")


def is_note(line: list[Cell], width: int) -> bool:
    """Whether a line is a note by its own looks, in a table whose header has `width` names."""
    filled = nonempty(line)
    if is_datum(filled[0]):
        return False
    if filled[:3] == filled[:1] * 3 and not any(map(is_missing, filled)):
        filled = list(dict.fromkeys(filled))  # some programs write a merged note into each of its cells
    first = str(filled[0])
    if len(filled) == 1 or (len(line) < width and (first[0] in "#*" or not any(map(is_datum, filled)))):
        return True
    return bool(_NOTE.match(first)) and len(filled) < width and not any(map(is_datum, filled[2:]))


def is_remark(line: list[Cell]) -> bool:
    """Whether a line is a mark and words, as a footnote is, but also a line of keys without values."""
    _, *rest = nonempty(line)
    if any(holds_number(cell) or is_missing(cell) for cell in rest):
        return False
    return len(str(rest[0])) > 2 if len(rest) == 1 else any(len(str(cell).split()) > 3 for cell in rest)


def end_of_data(sheet: Sheet, header: int, end: int) -> int:
    """Where the notes begin, among the lines from `header` to `end`. Remarks after a note are notes too."""
    lines, numbers, width = sheet.lines, sheet.numbers, len(nonempty(sheet.lines[header]))
    for k in range(end - 1, header, -1):
        first, *rest = nonempty(lines[k])
        if is_note(lines[k], width):
            end = k
        elif rest and is_remark(lines[k]):
            is_set_apart = numbers[k] - numbers[k - 1] > numbers[k - 1] - numbers[k - 2] > 0
            if is_set_apart or (len(rest) + 1 < width and _FOOTNOTE_MARK.fullmatch(str(first))):
                end = k
        elif rest and (len(rest) > 1 or is_datum(first) or not re.match(r"\d+([-/.])\d+\1\d", str(rest[0]))):
            break  # a name and a date, as of the export, is no line of data either
    return end
