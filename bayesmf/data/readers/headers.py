"""Finding a sheet's header lines, and comparing their names as people type them."""

import re
import unicodedata
from collections.abc import Sequence

from bayesmf.data.readers.notes import is_remark
from bayesmf.data.readers.numbers import is_datum, is_number
from bayesmf.data.readers.sheets import Cell, Sheet, nonempty

# Eurostat packs its keys into one column headed "freq,unit,geo\TIME_PERIOD".
PACKED_KEYS = re.compile(r"(\w+(?:,\w+)*)\\\w+")
TIME_NAME = re.compile(r"(observation|obs|ref|sas|time)?(date|time|period|year|quarter|month|week|day)|datum")


def as_text(cell: object) -> str:
    """A header or label in one spelling, whichever way its spaces and accents were typed."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())


def fold(name: object) -> str:
    """A name as it is compared: without regard to case, spaces, hyphens or underscores."""
    return re.sub(r"[ _#-]", "", as_text(name)).casefold()


def find_headers(sheets: Sequence[Sheet], names: Sequence[str]) -> list[list[int]]:
    """In each sheet, the lines with the most of `names` or, failing that, the lines of text above data."""
    scores = [
        {k: score for k, score in lines_with(sheet, names).items() if len(nonempty(sheet.lines[k])) > 1}
        for sheet in sheets
    ]
    best = max(max(found.values(), default=0) for found in scores)
    if best < names_needed(names):
        return _unnamed_headers(sheets)
    return [
        _check_headers(sheet, [k for k, score in found.items() if score == best])
        for sheet, found in zip(sheets, scores, strict=True)
    ]


def names_needed(names: Sequence[str]) -> int:
    return 2 if len(names) > 3 else 1  # one name in four is chance: COL is also Colombia


def lines_with(sheet: Sheet, names: Sequence[str]) -> dict[int, int]:
    """The positions of the lines that have any of `names`, and how many each has."""
    wanted = set(map(fold, names))
    hits: dict[Cell, set[str]] = {}
    for cell in {cell for line in sheet.lines for cell in line if isinstance(cell, str)} if names else ():
        if not cell[:2].lstrip("-").replace(".", "").isdigit() or cell in names:
            packed = PACKED_KEYS.fullmatch(cell)
            if found := wanted.intersection(map(fold, packed[1].split(",") if packed else [cell])):
                hits[cell] = found
    keys = hits.keys()
    return {
        k: len(set().union(*(hits.get(cell, ()) for cell in line)))
        for k, line in enumerate(sheet.lines)
        if not keys.isdisjoint(line)
    }


def _check_headers(sheet: Sheet, named: list[int]) -> list[int]:
    """The lines with the wanted names, less data that echo one, plus headers with just the same periods."""
    if not named:
        return []
    lines, numbers = sheet.lines, sheet.numbers
    headers = [
        k for k in named if k - 1 not in named or len(nonempty(lines[k])) != len(nonempty(lines[k - 1]))
    ]
    periods = {cell for cell in lines[named[0]] if is_datum(cell)}
    for k in range(named[0] + 2, len(lines)) if len(periods) > 1 else ():
        set_apart = numbers[k] > numbers[k - 1] + 1 or len(nonempty(lines[k - 1])) == 1
        if set_apart and len(periods.intersection(lines[k])) > max(len(periods) / 2, 1):
            headers.append(k)
    return sorted(set(headers))


def _unnamed_headers(sheets: Sequence[Sheet]) -> list[list[int]]:
    headers = [_text_above_data(sheet) for sheet in sheets]
    if not any(headers):
        return [_first_widest(sheet.lines) for sheet in sheets]
    for sheet, found in zip(sheets, headers, strict=True):
        # Data above the first such header are a table too, and must not pass for its title.
        above = sheet.lines[: found[0] if found else None][:200]
        if sum(_is_data(line) and any(map(is_number, nonempty(line)[1:])) for line in above) > 1:
            found[:0] = _first_widest(above)
    return headers


def _is_data(line: list[Cell]) -> bool:
    filled = nonempty(line)
    return len(line) > 1 and is_datum(filled[0]) and not (len(filled) > 1 and is_remark(line))


def _is_text(line: list[Cell]) -> bool:
    return any(line[1:]) and not any(map(is_datum, reversed(line)))  # numbers are quicker to tell than times


def _text_above_data(sheet: Sheet) -> list[int]:
    """The lines of words just above data. Of several over the same columns, as names and units are, the first."""
    lines, found = sheet.lines, []
    for k in range(len(lines) - 1):
        # The name of the time may have a line of its own, under those of the series.
        top = k - 1 if k and len(own := nonempty(lines[k])) == 1 and TIME_NAME.fullmatch(fold(own[0])) else k
        if not (_is_text(lines[top]) and _is_data(lines[k + 1])):
            continue
        filled = [at for at, cell in enumerate(lines[top]) if at and cell != ""]
        while top and sheet.numbers[top - 1] == sheet.numbers[top] - 1 and _heads(lines[top - 1], filled):
            top -= 1
        if 2 * len(nonempty(lines[top])) + 2 >= len(nonempty(lines[k + 1])):  # a remark is no header
            found.append(top)
    return found


def _heads(line: list[Cell], columns: list[int]) -> bool:
    """Whether a line has words above all `columns`, or periods beside an empty corner."""
    return (
        len(line) > columns[-1] and all(line[k] != "" for k in columns) and (line[0] == "" or _is_text(line))
    )


def _first_widest(lines: list[list[Cell]]) -> list[int]:
    def width(line: list[Cell]) -> int:
        filled = nonempty(line)  # key columns may have no names, but a title may be indented too
        return len(filled) + min(line.index(filled[0]), 9 if len(filled) > 1 or is_datum(filled[0]) else 1)

    widths = list(map(width, lines[:50]))
    return [widths.index(max(widths))] if max(widths, default=0) > 1 else []


def heads_two_lines(sheet: Sheet, row: str, col: str) -> bool:
    """Whether `row` and `col` each begin a line of the header, as when pandas writes a MultiIndex."""
    wanted, top = {fold(row), fold(col)}, sheet.lines[:50]
    return wanted <= {fold(line[0]) for line in top} and not any(
        wanted <= set(map(fold, line)) for line in top
    )
