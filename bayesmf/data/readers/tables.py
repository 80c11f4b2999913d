"""Finding the table in a sheet, among titles, notes and other tables."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.readers.headers import PACKED_KEYS, as_text, find_headers, fold
from bayesmf.data.readers.notes import end_of_data, is_note
from bayesmf.data.readers.numbers import is_datum, is_number
from bayesmf.data.readers.sheets import Cell, Sheet, extent, nonempty

HEAD_LINES = 50  # of titles, names, units and codes
# Eurostat marks numbers with letters, such as "e" for an estimate.
_FLAGS = r"(?<=[\d:]) +[a-zA-Z@|]+$"


@dataclass(frozen=True)
class Table:
    """A header, and `cells` whose columns are numbered and whose index holds the file's line numbers.

    In a sheet the header has a `line`, 0 if the caller gave it, and the lines `above` may belong to it. It was
    `sought` by some names, and `is_reshaped` if it gained cells. The columns `tidy` hold text as `texts` gives it.
    """

    header: list[str]
    cells: pd.DataFrame
    separator: str | None = None
    line: int | None = None
    above: dict[int, list[str]] = field(default_factory=dict)
    sought: Sequence[str] = ()
    is_reshaped: bool = False
    tidy: Collection[int] = ()


@dataclass
class _Span:
    """Where a table lies in its sheet, by position among the sheet's lines."""

    sheet: Sheet
    title: str
    start: int
    header: int
    body: list[int] = field(default_factory=list)


def find_table(sheets: Sequence[Sheet], names: Sequence[str], choice: int | str | None) -> Table:
    """The one table with the columns `names`, or the `choice` among several."""
    if not any(sheet.lines for sheet in sheets):
        raise ValueError("The file is empty.")
    headers = [[0] if sheet.numbers[:1] == [0] else [] for sheet in sheets]
    headers = headers if any(headers) else find_headers(sheets, names)
    spans = [span for sheet, found in zip(sheets, headers, strict=True) for span in _spans(sheet, found)]
    if not spans:
        widest = max((line for sheet in sheets for line in sheet.lines[:50]), key=len)
        raise ValueError(
            f"Found no header with data below it; the widest line at the top has {show_some(widest)}. Check that "
            "the file has lines of numbers, and that these are its cells."
            + (" If not, name its separator with sep=." if len(widest) == 1 and sheets[0].separator else "")
            + (" If it has no header, give one with header=." if 0 not in sheets[0].numbers[:1] else "")
        )
    return replace(_unpack_keys(_build(_choose(spans, choice))), sought=names)


def with_header(sheet: Sheet, names: list[str]) -> Sheet:
    """`sheet` from its first line of data on, under the header `names`, which gets the line number 0."""
    for k, line in enumerate(sheet.lines[:HEAD_LINES]):
        if len(nonempty(line)) > 1 and any(map(is_datum, line)) and not is_note(line, len(names)):
            if extent(line) > len(names) or len(line) < len(names):
                raise ValueError(
                    f"header= has {len(names)} names, but line {sheet.numbers[k]} has {extent(line)} cells. "
                    "Give a name for each column."
                )
            return replace(sheet, lines=[[*names], *sheet.lines[k:]], numbers=[0, *sheet.numbers[k:]])
    return sheet


def _spans(sheet: Sheet, headers: list[int]) -> list[_Span]:
    spans: list[_Span] = []
    lines, title_start = sheet.lines, 0
    for header, end in zip(headers, [*headers[1:], len(lines)], strict=False):
        above = [" ".join(map(as_text, nonempty(line))) for line in lines[title_start:header]]
        # The title is the paragraph just above the header.
        numbers = sheet.numbers[title_start:header]
        title = " ".join(
            text for k, text in enumerate(above) if numbers[-1] - numbers[k] == len(above) - 1 - k
        )
        width = len(nonempty(lines[header]))
        end = end_of_data(sheet, header, end)
        # A header repeated with no title, as in files joined end to end, continues the table.
        if not spans or above or lines[header] != lines[spans[-1].header]:
            # A header with nothing under it was the upper line of this one.
            start = spans[-1].start if spans and not spans[-1].body else title_start
            spans.append(_Span(sheet, f"{sheet.name}: {title}".strip(": "), start, header))
        spans[-1].body += [
            k
            for k in range(header + 1, end)
            if not (str(lines[k][0])[:1] == "#" and is_note(lines[k], width))
        ]
        title_start = end
    return [span for span in spans if span.body]


def _choose(spans: list[_Span], choice: int | str | None) -> _Span:
    if isinstance(choice, str):
        chosen = [span for span in spans if fold(choice) == fold(span.title)]
        chosen = chosen or [span for span in spans if fold(choice) in fold(span.title)]
    else:
        chosen = [span for k, span in enumerate(spans) if choice in (None, k)]
    if len(chosen) == 1:
        return chosen[0]
    listing = "; ".join(
        f"{k}: {show(span.title)} (line {span.sheet.numbers[span.header]})"
        for k, span in enumerate(spans[:20])
    )
    cause = "" if choice is None else f"table={show(choice)} matches {len(chosen)} tables. "
    by_sheet = ", or with sheet=" if len({span.sheet.name for span in spans}) > 1 else ""
    raise ValueError(
        f"{cause}The file holds {len(spans)} table(s). Choose one with table=, by its number or by words of "
        f"its title{by_sheet}. They are {listing}."
    )


def _build(span: _Span) -> Table:
    sheet = span.sheet
    lines, numbers = [sheet.lines[k] for k in span.body], [sheet.numbers[k] for k in span.body]
    width = extent(sheet.lines[span.header])
    if sheet.separator is None:  # a workbook's cells cannot have slipped
        width = max(width, *map(extent, lines))
    elif not any(map(is_number, lines[0])) and extent(lines[0]) <= len(sheet.lines[span.header]):
        width = max(width, extent(lines[0]))  # the header's second line goes on beneath a merged cell
    width = width if sheet.separator is None else _width_with_flags(span, lines, width)
    header = _padded(sheet.lines[span.header], width)
    if all(len(line) == len(header) + 1 and line[-1] != "" for line in lines) and sheet.separator != ",":
        header.insert(0, "")  # R's write.table gives its row names no header
    for number, line in zip(numbers, lines, strict=True):
        if len(line) > len(header) and nonempty(line[len(header) :]):
            raise ValueError(
                f"Line {number} has more cells than the header's {len(header)}: {show_some(line, 12)}. "
                "Put quotes around cells that contain the separator, or name the extra column."
            )
    short = [k for k, line in enumerate(lines) if len(line) < len(header)]
    if cut := [numbers[k] for k in short if any(map(is_datum, lines[k]))]:
        warn(
            f"{len(cut):,} line(s) have fewer cells than the header, first line {cut[0]}. The last cells "
            "are read as missing: check that none was left out earlier, and that the file is not cut short."
        )
    lines = [own if len(own) == len(header) else (own + [""] * len(header))[: len(header)] for own in lines]
    cells = pd.DataFrame(lines, index=numbers, dtype=object)
    top = range(span.start, span.header)[-HEAD_LINES:]
    above = {sheet.numbers[k]: _padded(sheet.lines[k], len(header)) for k in top}
    is_reshaped = len(header) > extent(sheet.lines[span.header])
    return Table(header, cells, sheet.separator, sheet.numbers[span.header], above, is_reshaped=is_reshaped)


def _width_with_flags(span: _Span, lines: list[list[Cell]], width: int) -> int:
    """The last name may head more columns than its own. It takes a sign of that, lest a slipped cell should pass."""
    *_, before, last = "?", *span.sheet.lines[span.header][:width]
    if before == "" and is_datum(last) and span.header > span.start:
        width = max(width, extent(span.sheet.lines[span.header - 1]))  # a line of labels, for each period
    if beyond := {cell for line in lines for cell in line[width:]} - {""}:
        are_flags = before == "" and all(re.fullmatch(r"[a-zA-Z, ]{1,4}", str(cell)) for cell in beyond)
        under = (cell for line in lines for cell in line[width - 1 : width])
        width += are_flags or (is_datum(last) and not any(map(is_datum, under)))
    return width


def _padded(line: list[Cell], width: int) -> list[str]:
    return [*map(as_text, line[:width]), *[""] * (width - len(line))]


def _unpack_keys(table: Table) -> Table:
    if not (packed := PACKED_KEYS.fullmatch(table.header[0])):
        return table
    names = packed[1].split(",")
    if (uneven := table.cells[0].astype(str).str.count(",") != len(names) - 1).any():
        raise ValueError(
            f"Line {uneven.idxmax()} does not have the {len(names)} keys {packed[1]}. Correct it."
        )
    keys = table.cells[0].astype(str).str.split(",", expand=True)
    values = table.cells.iloc[:, 1:].astype(str).replace(_FLAGS, "", regex=True)
    cells = pd.concat([keys, values], axis=1, ignore_index=True)
    return Table(names + table.header[1:], cells, table.separator, is_reshaped=True)
