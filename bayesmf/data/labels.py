"""Finding labels on a panel's axes."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.messages import show, show_some
from bayesmf.data.time import align_time
from bayesmf.data.types import Labels

# One label for each of some dimensions, by name.
Cell = Mapping[str, Hashable]


def find_labels(
    index: pd.Index, wanted: pd.Index, complaint: Callable[[list[Hashable]], str], *, or_as_text: bool = False
) -> np.ndarray:
    """The positions of the labels ``wanted``. ``complaint`` words the error, given those that are absent.

    With ``or_as_text``, a label also matches one that prints the same.
    """
    positions = index.get_indexer(wanted)
    if or_as_text and (positions < 0).any() and (texts := index.astype(str)).is_unique:
        positions = np.where(positions < 0, texts.get_indexer(wanted.astype(str)), positions)
    if absent := [label for label, position in zip(wanted, positions, strict=True) if position < 0]:
        raise ValueError(complaint(absent))
    return positions


def period_of(label: Hashable, panel: xr.DataArray, name: str, limit: int | None = None) -> int:
    """The position of a time on the panel's axis, continued as far as needed, but to under ``limit`` periods."""
    position = int(align_time(pd.Index([label]), panel.get_index(panel.dims[0]), name=name)[0])
    if limit is not None and position >= limit:
        raise ValueError(f"{name} is {show(label)}, after the last period that is predicted. Raise horizon.")
    return position


def cell_of(labels: Any, panel: xr.DataArray, name: str, roles: tuple[str, ...]) -> tuple[int, ...]:
    """The positions along the panel's last axes, of labels by dimension or by role: "time", "row" and "col"."""
    dims = panel.dims[-len(roles) :]
    keys = next(
        (own for own in (dims, roles) if isinstance(labels, Mapping) and set(labels) == set(own)), None
    )
    if keys is None:
        raise ValueError(
            f"{name} must be a dict with one label for each of {show_some(dims)}, not {labels!r}."
        )

    def position(role: str, dim: Hashable, label: Hashable) -> int:
        if role == "time":
            return period_of(label, panel, name)
        index, wanted = panel.get_index(dim), pd.Index([label], dtype=object, tupleize_cols=False)
        complaint = (
            f"{name} names {show(label)}, which is not a label of {show(dim)}: it has {show_some(index)}."
        )
        return int(find_labels(index, wanted, lambda _: complaint)[0])

    return tuple(position(role, dim, labels[key]) for role, dim, key in zip(roles, dims, keys, strict=True))


def series_selection(panel: xr.DataArray, row: Labels, col: Labels) -> dict[Hashable, Labels]:
    """``row`` and ``col`` by dimension, each a label or several. A tuple that is itself a label counts as one."""
    return {
        dim: [labels] if isinstance(labels, tuple) and labels in panel.get_index(dim) else labels
        for dim, labels in zip(panel.dims[1:], (row, col), strict=True)
    }
