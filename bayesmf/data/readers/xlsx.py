"""Rewriting an .xlsx file where calamine would go wrong: it believes any formula, and lays a sheet out densely."""

import io
import re
import zipfile
from bisect import bisect_right
from collections.abc import Sequence
from html import escape
from xml.etree.ElementTree import fromstring

import numpy as np

from bayesmf.data.messages import show, warn
from bayesmf.data.readers.numbers import UNCOMPUTED

MAX_SHEET_CELLS = 20_000_000
_WIDEST_GAP = 10

_CELL = rb"<((?:\w+:)?)c(?=[ >])(?:[^>]*? r=[\"']([A-Z]+\d+)[\"'])?[^>]*(?<!/)>"
_FORMULA = re.compile(
    _CELL + rb"\s*<\1f\b[^>]*(?:/>|>[^<]*</\1f>)\s*(?:<\1v/?>|<\1v\b[^>]*>)?([^<]*).*?</\1c>", re.S
)
_FILLED = re.compile(rb"c (?:[^>]*? )??r=[\"']([A-Z]+)(\d+)[\"'][^>]*(?<!/)>(?!</)")
_PLACE = re.compile(rb"((?: r| ref)=[\"'])([A-Z]*\d+(?::[A-Z]+\d+)?)(?=[\"'][^<>]*>)")


class SheetSizeError(ValueError):
    """A worksheet is past the limit."""


def prepared(content: bytes, names: Sequence[str]) -> tuple[bytes, dict[str, dict[int, int]]]:
    """The workbook with its sheets `names` rewritten, and for each the true numbers of the lines that moved."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        parts = {name: old.read(name) for name in old.namelist()}

        def find(ending: str) -> str:
            return next(
                name for name in parts if f"/{name}".lower().endswith("/" + ending.lower().lstrip("/"))
            )

        book, moved = fromstring(parts[find("workbook.xml")]), {}
        links = {own.get("Id"): own.attrib["Target"] for own in fromstring(parts[find("workbook.xml.rels")])}
        # A program that cannot compute formulas stores 0 for each, and asks for them to be computed on opening.
        is_stale = any(own.get("fullCalcOnLoad") in ("1", "true") for own in book.iterfind("{*}calcPr"))
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            if (name := sheet.attrib["name"]) in names:
                path = find(links[next(own for key, own in sheet.items() if key.endswith("}id"))])
                parts[path], moved[name] = _compact(_marked(_filled(parts[path]), is_stale, name), name)
        for path, part in parts.items():
            new.writestr(path, part)
    return file.getvalue(), moved


def _filled(xml: bytes) -> bytes:
    """Cutting out the empty cells is far quicker than parsing them, and safe if all cells state their place."""
    if re.search(rb"<(?:c|row)(?! r=)[ />]", xml):
        return xml
    return re.sub(rb"<row r=[^>]*(?:/>|></row>)", b"", re.sub(rb"(?:<c r=[^>]*(?:/>|></c>))+", b"", xml))


def _marked(xml: bytes, is_stale: bool, name: str) -> bytes:
    """A sheet with `UNCOMPUTED` in place of each formula that has no true result."""
    found = _FORMULA.findall(xml) if re.search(rb"f(?<=[<:]f)[ >/]", xml) else []
    zeros = [place for _, place, result in found if is_stale and result in (b"0", b"0.0")]
    # Its user can give such a program the results, and then a 0 may be one of them.
    has_results = any(result not in (b"", b"0", b"0.0") for *_, result in found)
    for place in zeros[:has_results]:
        warn(
            f"The formula in {place.decode()} of sheet {show(name)} has the result 0, but may never have been "
            "computed. To be sure, open the workbook in a spreadsheet program and save it again."
        )

    def mark(cell: re.Match[bytes]) -> bytes:
        prefix, place, result = cell.groups(b"")
        is_empty = not result and not re.search(rb" t=.str\b[^>]*>.*<(\w+:)?v\b", cell[0], re.S)
        if not is_empty and not (is_stale and not has_results):
            return cell[0]
        text = escape(f"{UNCOMPUTED} is in cell {place.decode()} of sheet {show(name)}").encode()
        at = b' r="%b"' % place if place else b""
        return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (prefix, at, prefix, text, prefix, prefix)

    return _FORMULA.sub(mark, xml) if found else xml


def _compact(xml: bytes, name: str) -> tuple[bytes, dict[int, int]]:
    """A sheet without vast empty areas between its filled cells, and the true numbers of its lines."""
    if not (filled := _FILLED.findall(xml)):  # cells that do not state their places follow one another
        widths = [len(re.findall(rb"[<:]c[ >]", line)) for line in xml.split(b"row>")]
        _check_size(len(widths), max(widths), name)
    columns = sorted(map(_column, {letters for letters, _ in filled} | {b"A"}))
    lines = sorted(map(int, {number for _, number in filled} | {b"1"}))
    if lines[-1] * columns[-1] <= min(max(4 * len(lines) * len(columns), 10**6), MAX_SHEET_CELLS):
        return xml, {}
    new_columns, new_lines = (
        np.diff(own, prepend=0).clip(max=_WIDEST_GAP).cumsum().tolist() for own in (columns, lines)
    )
    _check_size(new_lines[-1], new_columns[-1], name)

    def closer(number: int, old: list[int], new: list[int]) -> int:
        k = bisect_right(old, number) - 1
        return new[k] + min(number - old[k], _WIDEST_GAP - 1)

    def move(place: re.Match[bytes]) -> bytes:
        letters, column = b"", place[1] and closer(_column(place[1]), columns, new_columns)
        while column:
            column, rest = divmod(column - 1, 26)
            letters = bytes([65 + rest]) + letters
        return letters + b"%d" % closer(int(place[2]), lines, new_lines)

    xml = _PLACE.sub(lambda found: found[1] + re.sub(rb"([A-Z]*)(\d+)", move, found[2]), xml)
    return xml, dict(zip(new_lines, lines, strict=True))


def _check_size(lines: int, columns: int, name: str) -> None:
    if lines * columns > MAX_SHEET_CELLS:
        raise SheetSizeError(
            f"Sheet {show(name)} fills {lines:,} lines and {columns:,} columns, past the limit of {MAX_SHEET_CELLS:,} "
            f"cells (about {lines * columns * 1e-7:,.0f} GB to read). Keep only the part that you need."
        )


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
