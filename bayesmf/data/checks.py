"""Checks on a panel's size, labels and values."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.messages import show, show_cell
from bayesmf.data.types import NaValues

MAX_CELLS = 100_000_000


def describe_cell(panel: xr.DataArray, position: Sequence[int] | np.ndarray) -> str:
    """Name the cell at `position` = (t, i, j) by its labels, for an error message."""
    return show_cell(panel.dims, [panel.get_index(dim) for dim in panel.dims], list(position))


def describe_size(shape: Sequence[int]) -> str:
    """The cells and memory that a dense panel of this shape takes."""
    cells = math.prod(int(n) for n in shape)
    return f"{' × '.join(f'{n:,}' for n in shape)} = {cells:,} cells ({describe_bytes(8 * cells)})"


def describe_bytes(size: int) -> str:
    power = min(len(str(size)) - 1, 17) // 3
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def check_size(shape: Sequence[int]) -> None:
    """Refuse a panel that is empty, or too large to allocate."""
    if 0 in shape:
        raise ValueError(f"The panel is empty: its shape (time, row, col) is {tuple(shape)}.")
    if math.prod(int(n) for n in shape) > MAX_CELLS:
        raise ValueError(
            f"The panel would hold {describe_size(shape)}, past the limit of {MAX_CELLS:,} cells. Check that "
            "time, row and col name the keys and not an identifier or a value, or select fewer series."
        )


def check_labels(labels: pd.Index, dim: Hashable) -> None:
    """Refuse absent or repeated labels."""
    if labels.hasnans:
        raise ValueError(f"Label number {labels.isna().argmax() + 1} of {show(dim)} is missing. Fill it in.")
    if labels.has_duplicates:
        raise ValueError(
            f"{show(dim)} has the duplicate label {show(labels[labels.duplicated()][0])}. "
            "Rename or drop one of the two."
        )


def split_na_values(na_values: Any) -> tuple[set[str], list[float]]:
    """The texts and the numbers among the user's codes for a missing value."""
    codes: list[Any] = [] if na_values is None else [na_values] if np.isscalar(na_values) else list(na_values)
    numbers = []
    for code in codes:
        with suppress(ValueError):
            numbers.append(float(code))
    return {code.strip() for code in codes if isinstance(code, str)}, numbers


def to_numbers(
    raw: np.ndarray, na_values: NaValues, describe: Callable[[tuple[int, ...]], str]
) -> np.ndarray:
    """A float64 copy of `raw` with NaN for missing; `describe` names a position in an error."""
    texts, codes = split_na_values(na_values)
    if raw.dtype.kind in "cmM":
        raise ValueError(f"A panel holds real numbers, but these values are of type {raw.dtype}.")
    if raw.dtype.kind in "OUST":
        values = np.full(raw.shape, np.nan)
        absent = pd.isna(raw.astype(object))
        for position, cell in np.ndenumerate(raw):
            if absent[position] or (isinstance(cell, str) and cell.strip() in texts | {""}):
                continue
            try:
                values[position] = float(cell)
            except (TypeError, ValueError, OverflowError):
                raise ValueError(
                    f"The value {show(cell)} at {describe(position)} is not a number. "
                    f"Correct it or, if it stands for a missing value, pass na_values=[{show(cell)}]."
                ) from None
    else:
        values = np.array(raw, dtype=np.float64, order="C")
    for code in codes:
        values[equals_code(values, code)] = np.nan
    if np.isinf(values).any():
        position = tuple(np.argwhere(np.isinf(values))[0])
        raise ValueError(
            f"The value at {describe(position)} is {values[position]}. Correct it, or pass "
            f"na_values=[float('{values[position]}')] to treat it as missing."
        )
    return values


def equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Which values are `code`, even if they were once float32 and hold it rounded."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    return (values == code) | (values == (rounded if math.isfinite(rounded) else code))
