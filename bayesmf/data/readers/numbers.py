"""Numbers as people write them: decimal commas, thousands separators, signs and marks for missing."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmf.data.checks import split_na_values
from bayesmf.data.messages import show, warn
from bayesmf.data.spelling.forms import match_time
from bayesmf.data.types import NaValues

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", ".", "..", "...", "…", ":"}
# This begins the text in place of such a formula, which is refused only if the panel would use its cell.
UNCOMPUTED = "A formula that was never computed"
# A dash may also mean zero, and a letter in brackets, such as (D) or [x], that a value is very small.
_NO_VALUE = re.compile(r"--?|[–—]|\([a-z]{1,3}\)|\[[a-z]{1,3}\]", re.IGNORECASE)
# Provisional, revised, estimated. Other letters might be multipliers, as in 5k.
_STATUS = re.compile(r"(?<=\d) ?(?:[pre*]+|\([a-z]\)|\[[a-z]\])$", re.IGNORECASE)
_PLAIN = str.maketrans("−–\u00a0\u202f\u2009’０１２３４５６７８９．，－", "--   '0123456789.,-")
_UNITS = re.compile(r"^([-+(]?) ?[$€£¥] ?| ?[$€£¥%](?=\)?$)")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_GROUPING = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_NUMERIC = (int, float, np.number)
_POINTED = re.compile(r"-?\d+\.(?:\d\d?|\d{4,})")
_ORDINARY = re.compile(r"-?\d+(?:\.\d+)?")


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    if not isinstance(cell, str) or _ORDINARY.fullmatch(cell) or cell.startswith(UNCOMPUTED):
        return True
    return any(number.fullmatch(_bare(cell)) for number in _NUMBER.values())


def is_datum(cell: object) -> bool:
    """Whether a cell holds a number or a time, as opposed to a name or nothing."""
    return is_number(cell) or match_time(str(cell)) is not None


def holds_number(cell: object) -> bool:
    """Whether a cell holds a number, perhaps with a flag or two after it."""
    return is_number(cell) or is_number(re.sub(r" ?[(\[]?[a-zA-Z*]{1,2}[)\]]?$", "", str(cell)))


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds a mark that stands in for a value."""
    return isinstance(cell, str) and (
        cell.casefold().strip("()[]") in MISSING or bool(_NO_VALUE.fullmatch(cell))
    )


def _bare(text: str) -> str:
    """`text` without a currency or percent sign, and with an ordinary minus in front."""
    if _ORDINARY.fullmatch(text):
        return text
    text = _UNITS.sub(r"\1", text.translate(_PLAIN)).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def plain_numbers(
    columns: list[pd.Series], decimal: str | None, separator: str | None, na_values: NaValues
) -> np.ndarray | None:
    """What `parse_numbers` gives for long columns of Arrow's text, or None if it would have anything to decide."""
    top = [cell for column in columns for cell in column.iloc[:: len(column) // 200 + 1]]
    mark = decimal or ("," if any("," in cell for cell in top) else ".")
    is_proven = any(_POINTED.fullmatch(cell.replace(mark, ".")) for cell in top)
    is_settled = bool(decimal) or is_proven or (separator, mark) == (",", ".")
    # Until the mark is settled, only whole numbers are beyond doubt.
    refused = "." * (mark == ",") if is_settled else ".,"
    usual = MISSING | {own.upper() for own in MISSING} | {"NaN", "None"} | split_na_values(na_values)[0]
    numbers = np.empty((len(columns[0]), len(columns)))
    for k, cells in enumerate(pa.array(column.array) for column in columns):
        if pc.any(absent := pc.is_in(cells, pa.array(usual, cells.type))).as_py():
            cells = pc.if_else(absent, None, cells)
        if any(pc.any(pc.match_substring(cells, sign)).as_py() for sign in refused):
            return None
        try:
            parsed = (cells if mark == "." else pc.replace_substring(cells, ",", ".")).cast(pa.float64())
        except ValueError:
            return None
        if pc.any(pc.is_nan(parsed)).as_py():  # Arrow has more spellings of NaN
            return None
        numbers[:, k] = parsed.to_numpy(zero_copy_only=False)
    return numbers


def parse_numbers(
    cells: np.ndarray,
    decimal: str | None,
    separator: str | None,
    na_values: NaValues,
    where: Callable[[int], str],
) -> np.ndarray:
    """The flat array `cells` as floats, all read with one decimal mark; `where` names a cell in an error."""
    codes, distinct = pd.factorize(cells)
    missing = MISSING | {code.casefold() for code in split_na_values(na_values)[0]}
    numbers = np.full(len(distinct) + 1, np.nan)  # the last is for the code -1, of cells that are null
    texts = {}
    has_point, flagged = False, []

    def cite(k: int) -> str:
        return f"{show(distinct[k])} ({where(int((codes == k).argmax()))})"

    for k, cell in enumerate(distinct):
        if isinstance(cell, _NUMERIC):
            numbers[k] = cell
        elif (text := str(cell).strip()).casefold() in missing:
            continue
        elif decimal != "," and _POINTED.fullmatch(text):
            numbers[k] = float(text)
            # Most numbers of most files end here. One is enough as proof of the decimal mark.
            if not has_point:
                texts[k], has_point = text, True
        elif is_missing(text):
            if text.casefold().strip("()[]") not in MISSING:
                warn(
                    f"The {'mark' if text[0] in '([' else 'dash'} {cite(k)} is read as missing. "
                    f"Pass na_values=[{show(text)}] to confirm that; if it means zero, write 0."
                )
        elif text.casefold().lstrip("+-") in ("inf", "infinity"):
            numbers[k] = float(text)  # refused later, unless na_values lists it
        else:
            if not text[-1].isdigit() and (status := _STATUS.search(text)):
                text = text[: status.start()]
                flagged.append(k)
            texts[k] = _bare(text)
    mark = decimal or _decimal_mark(texts, separator, cite)
    for k, text in texts.items():
        if not _NUMBER[mark].fullmatch(text):
            raise ValueError(
                f"The value {cite(k)} is not a number{f' with {decimal=}' if decimal else ''}. Correct it "
                f"or, if it stands for a missing value, pass na_values=[{show(distinct[k])}]."
            )
        numbers[k] = float(text.translate(_GROUPING[mark]))
    if flagged:
        warn(
            f"Marks after numbers, as in {cite(flagged[0])}, are taken for notes on their status and dropped."
        )
    return numbers[codes]


def _decimal_mark(texts: dict[int, str], separator: str | None, cite: Callable[[int], str]) -> str:
    """The mark that the numbers prove: 1.5 and 1,234.5 have only one reading, 1.234 has two."""
    proof: dict[str, int] = {}
    doubtful = []
    for k, text in texts.items():
        if "," not in text and ("." in proof or "." not in text):
            continue
        marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
        if len(marks) == 1:
            proof.setdefault(marks[0], k)
        elif marks and not (separator == "," and "." in text):
            doubtful.append(k)
    if len(proof) == 2:
        raise ValueError(
            f"The values mix decimal points, as in {cite(proof['.'])}, and decimal commas, as in "
            f"{cite(proof[','])}. Write them all one way."
        )
    if doubtful and not proof:
        raise ValueError(
            f"The value {cite(doubtful[0])} is ambiguous: its mark may set off decimals or thousands. "
            "Pass decimal='.' or decimal=',' to say which mark the decimals have."
        )
    return next(iter(proof), ".")
