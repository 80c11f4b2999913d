"""Finding labels on a panel's axes."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def find_labels(
    index: pd.Index, wanted: Any, complaint: Callable[[list[Any]], str], *, or_as_text: bool = False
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


def series_selection(panel: xr.DataArray, row: Any, col: Any) -> dict[Hashable, Any]:
    """``row`` and ``col`` by dimension, each a label or several. A tuple that is itself a label counts as one."""
    return {
        dim: [labels] if isinstance(labels, tuple) and labels in panel.get_index(dim) else labels
        for dim, labels in zip(panel.dims[1:], (row, col), strict=True)
    }
