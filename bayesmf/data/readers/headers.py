"""Finding a sheet's header lines, and comparing their names as people type them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from bayesmf.data.readers.numbers import is_datum
from bayesmf.data.readers.sheets import Sheet

# Eurostat packs its keys into one column headed "freq,unit,geo\TIME_PERIOD".
PACKED_KEYS = re.compile(r"(\w+(?:,\w+)*)\\\w+")


def as_text(cell: Any) -> str:
    """A header or label in one spelling, whichever way its spaces and accents were typed."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())


def fold(name: Any) -> str:
    """A name as it is compared: without regard to case, spaces, hyphens or underscores."""
    return re.sub(r"[ _#-]", "", as_text(name)).casefold()


def find_headers(sheets: Sequence[Sheet], names: Sequence[str]) -> list[list[int]]:
    """In each sheet, the lines with the most of `names` or, failing that, the lines of text above data."""
    scores = [_header_scores(sheet, names) for sheet in sheets]
    best = max(max(found.values(), default=0) for found in scores)
    if best >= (2 if len(names) > 3 else 1):  # one name in four is chance: COL is also Colombia
        headers = [
            _check_headers(sheet, [k for k, score in found.items() if score == best])
            for sheet, found in zip(sheets, scores, strict=True)
        ]
    else:
        headers = [_text_above_data(sheet) for sheet in sheets]
        if not any(headers):
            headers = [_first_widest(sheet) for sheet in sheets]
    return headers


def _header_scores(sheet: Sheet, names: Sequence[str]) -> dict[int, int]:
    wanted = set(map(fold, names))
    hits: dict[str, set[str]] = {}
    for cell in {cell for line in sheet.lines for cell in line if isinstance(cell, str)} if names else ():
        if not cell[:2].lstrip("-").replace(".", "").isdigit() or cell in names:
            packed = PACKED_KEYS.fullmatch(cell)
            if found := wanted.intersection(map(fold, packed[1].split(",") if packed else [cell])):
                hits[cell] = found
    keys = hits.keys()
    return {
        k: len(set().union(*(hits.get(cell, ()) for cell in line)))
        for k, line in enumerate(sheet.lines)
        if not keys.isdisjoint(line) and len(nonempty(line)) > 1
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


def nonempty(line: list[Any]) -> list[Any]:
    """The cells of a line that hold something."""
    return [cell for cell in line if cell != ""]


def _text_above_data(sheet: Sheet) -> list[int]:
    return [
        k
        for k, (line, below) in enumerate(zip(sheet.lines, sheet.lines[1:], strict=False))
        if any(line[1:]) and not any(map(is_datum, line)) and len(below) > 1 and is_datum(nonempty(below)[0])
    ]


def _first_widest(sheet: Sheet) -> list[int]:
    widths = [len(nonempty(line[1:])) + 1 for line in sheet.lines[:50]]  # the corner may be empty
    return [widths.index(max(widths))] if max(widths, default=0) > 1 else []
