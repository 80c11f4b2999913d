"""How a long or wide DataFrame becomes labelled cells.

A frame has keys down its side (index levels and key columns) and keys along its top (the header's
levels). Three of them must be left to serve as time, row and col.
"""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmf.data.cells import ROLES, Cells, assign_roles, holds_dates, plain_labels
from bayesmf.data.checks import check_size, to_numbers
from bayesmf.data.frequencies import as_mixed_times
from bayesmf.data.messages import show, show_cell, show_some, summer_time_hint
from bayesmf.data.types import NaValues, ValueNames


@dataclass(frozen=True)
class _Key:
    name: Hashable | None
    entries: pd.Index
    along_top: bool = False


def cells_from_frame(
    frame: pd.DataFrame | pd.Series,
    names: Sequence[Hashable | None],
    value: ValueNames,
    na_values: NaValues,
    like: pd.Index | None = None,
) -> Cells:
    """From a frame whose keys `names` = (time, row, col) picks out, with times meant for the axis `like`."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(
            f"The header has the duplicate column {show(repeated)}. Rename or drop one of the two."
        )
    if frame.empty:
        raise ValueError("The frame is empty: it has no values to make a panel of.")
    keys, body = _find_keys(frame, names, value)
    dims = [key.name if isinstance(key.name, str) else role for role, key in zip(ROLES, keys, strict=True)]
    codes, labels = zip(
        *(_encode(key, dim, key is keys[0], like) for key, dim in zip(keys, dims, strict=True)), strict=True
    )
    shape = tuple(map(len, labels))
    check_size(shape)
    places = np.broadcast_to(np.ravel_multi_index(codes, shape), body.shape)

    def describe(position: tuple[int, ...]) -> str:
        return show_cell(dims, labels, [int(k) for k in np.unravel_index(places[position], shape)])

    is_given = np.zeros(shape, bool)
    is_given.ravel()[places] = True
    if np.count_nonzero(is_given) < places.size:
        repeats = pd.Index(places.ravel()).duplicated().reshape(body.shape)
        first = tuple(np.argwhere(repeats)[0])
        rivals = frame[(places == places[first]).any(axis=1)].drop(columns=body.columns)
        differing = [name for name in rivals if rivals[name].astype(str).nunique() > 1]
        padded = body.isna().to_numpy()[places == places[first]].any()
        raise ValueError(
            f"{repeats.sum():,} duplicate key(s): {describe(first)} is given more than once. "
            + (f"Its lines differ in {show_some(differing)}. " if differing else "")
            + "Keep one line for each cell: filter or aggregate the frame, or make the keys finer."
            + (" If it joins frames of different frequencies, pass them as a list." if padded else "")
            + summer_time_hint(labels[0][np.unravel_index(places[first], shape)[0]])
        )
    values = np.full(shape, np.nan)
    values.ravel()[places] = to_numbers(raw_values(body), na_values, describe)
    return Cells(values, dims, labels)


def raw_values(body: pd.DataFrame) -> np.ndarray:
    """Floats if all columns are numeric, and otherwise the cells as they are."""
    is_numeric = all(dtype.kind in "biuf" for dtype in body.dtypes)
    return body.to_numpy(np.float64, na_value=np.nan) if is_numeric else body.astype(object).to_numpy()


def factorized(entries: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Each entry's position among the distinct ones. A long axis of dates is mostly in order, and needs no hashing."""
    if isinstance(entries, pd.DatetimeIndex) and entries.is_monotonic_increasing and entries.is_unique:
        return np.arange(len(entries)), entries.rename(None)
    return entries.factorize(sort=isinstance(entries, pd.CategoricalIndex))


def key_names(frame: pd.DataFrame | pd.Series) -> list[Hashable]:
    """All that could be the name of a key."""
    return [*frame.index.names, *([*frame.columns, *frame.columns.names] if frame.ndim == 2 else [])]


def _find_keys(
    frame: pd.DataFrame, names: Sequence[Hashable | None], value: ValueNames
) -> tuple[list[_Key], pd.DataFrame]:
    """The keys in the order (time, row, col), and the columns that hold the values."""
    columns = [] if isinstance(frame.columns, pd.MultiIndex) else list(frame.columns)
    unclaimed = {role: role for role in ROLES if role in columns and role not in (*names, value)}
    names = [unclaimed.get(role) if name is None else name for role, name in zip(ROLES, names, strict=True)]
    in_columns = [name for name in names if name in columns]
    side = [
        _Key(name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name not in in_columns
    ]
    # Beside key columns, an index that nobody asked for is usually just the line numbers.
    if in_columns and (len(in_columns) == 3 or frame.index.nlevels == 1):
        side = [
            key
            for key in side
            if (key.name is not None and key.name in names) or (names[0] is None and holds_dates(key.entries))
        ]
    keys = side + [_Key(name, pd.Index(frame[name])) for name in in_columns]
    body = frame.drop(columns=in_columns) if in_columns else frame
    if value is None and len(keys) == 3 and "value" in columns and "value" not in in_columns:
        value = "value"
    if value is not None:
        wanted = value if isinstance(value, list) else [value]
        if unknown := [name for name in wanted if name not in body.columns]:
            raise ValueError(f"value={show(unknown[0])} is not among the columns {show_some(body.columns)}.")
        body = body[wanted]
    if len(keys) < 3:
        top = body.columns
        keys += [_Key(name, top.get_level_values(level), True) for level, name in enumerate(top.names)]
    for role, name in zip(ROLES, names, strict=True):
        if name is None or name in [key.name for key in keys]:
            continue
        # A wide frame's header has no name of its own, so the caller may give it one.
        if keys[-1].along_top and keys[-1].name is None and body.shape[1] > 1 and len(keys) == 3:
            keys[-1] = _Key(name, keys[-1].entries, True)
        else:
            known = [*(name for name in frame.index.names if name is not None), *frame.columns]
            raise ValueError(
                f"{role}={show(name)} is not among the columns and levels {show_some(known, 20)}."
            )
    if body.shape[1] == 0:
        raise ValueError(
            f"The frame has no column of numbers beside its keys {show_some(in_columns)}. Add one."
        )
    if len(keys) != 3:
        raise ValueError(
            f"Cannot tell time, row and col in a frame with the columns {show_some(frame.columns)}. "
            "For a long frame pass time=, row=, col= and value=. For a wide one name the two keys that are "
            "not in the header, or give it a MultiIndex, so that index and header have three levels."
        )
    if body.shape[1] > 1 and not keys[-1].along_top:
        raise ValueError(f"Say with value= which column holds the numbers: {show_some(body.columns)}.")
    order = assign_roles(names, [key.name for key in keys], [key.entries for key in keys])
    return [keys[k] for k in order], body


def _encode(key: _Key, dim: Hashable, is_time: bool, like: pd.Index | None) -> tuple[np.ndarray, pd.Index]:
    """Each entry's position among the distinct labels, shaped to broadcast over the values."""
    entries = key.entries
    if entries.dtype == object and isinstance(entries[0], dt.datetime):
        # Python takes the two hours that end summer time for one, and pandas does not.
        entries = pd.Index(list(entries))
    codes, labels = factorized(entries)
    if codes.min() < 0:
        raise ValueError(
            f"{show(dim)} has no label in {'column' if key.along_top else 'line'} {codes.argmin() + 1} of "
            "the frame. Fill it in or drop it. (pandas reads the code NA as missing; read_panel keeps it.)"
        )
    if is_time:
        # Two spellings of one time are one label.
        merged, labels = factorized(as_mixed_times(labels.rename(dim), like=like))
        codes = merged[codes]
    else:
        labels = plain_labels(labels)
    return codes[None, :] if key.along_top else codes[:, None], labels
