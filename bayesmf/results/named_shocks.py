"""Reading the ``shock`` and the ``size`` of an impulse response."""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import is_count
from bayesmf.data.labels import cell_of
from bayesmf.data.messages import show_cell, show_some
from bayesmf.results.factor_shocks import factors_of, ranks_of
from bayesmf.results.record import Record

Shock = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Size = float | Sequence[float] | None

BLOCKS = {"factor": "factors", "trend": "trends", "shock": "shocks"}


def read_shock(
    record: Record, shock: Shock, size: Size
) -> tuple[list[tuple[int, ...]], list[int], np.ndarray | None]:
    """The positions of the series, or else those of the factors; and their sizes."""
    series, factors = [], []
    is_list = isinstance(shock, list | tuple) and all(isinstance(own, Mapping) for own in shock)
    for own in shock if is_list else [shock]:
        if isinstance(own, Mapping) and len(own) == 1 and own.keys() <= BLOCKS.keys():
            factors.append(_factor(record, *next(iter(own.items()))))
        else:
            series += _series(record, own)
    if series and factors:
        raise ValueError(
            "shock names both series and factors, whose shocks overlap. Ask for each kind by itself."
        )
    if not (count := len(series or factors)):
        raise ValueError("shock has an empty list. Name at least one series or factor.")
    if len({*series, *factors}) < count:
        raise ValueError(f"shock names a {'series' if series else 'factor'} twice. Name each once.")
    if size is None:
        return series, factors, None
    sizes = np.ravel(np.array(size, object))
    if len(sizes) not in (1, count) or not all(isinstance(own, Real) and math.isfinite(own) for own in sizes):
        several = f" a list of {count}," * (count > 1)
        raise ValueError(
            f"size must be a finite number,{several} or None for one standard deviation, not {size!r}."
        )
    return series, factors, sizes.astype(float)


def _series(record: Record, labels: Any) -> list[tuple[int, ...]]:
    """Every pair of a row and a column, with the rows changing slowest. A tuple is one label."""
    y, cells = record.y, [labels]
    if isinstance(labels, Mapping):
        keys = sorted(labels, key=lambda key: key != (y.dims[1] if y.dims[1] in labels else "row"))
        lists = (_as_list(labels[key]) for key in keys)
        cells = [dict(zip(keys, own, strict=True)) for own in itertools.product(*lists)]
    series = [cell_of(cell, y, "shock", ("row", "col")) for cell in cells]
    for own in (own for own in series if not np.isnan(record.anchor.scaling.constants[own])):
        name = show_cell(y.dims[1:], [y.get_index(dim) for dim in y.dims[1:]], own)
        raise ValueError(
            f"shock names {name}, which is constant, and so has no shocks. Choose another series."
        )
    return series


def _as_list(labels: Any) -> list:
    labels = labels.to_numpy()[()] if isinstance(labels, xr.DataArray) else labels
    return list(labels) if pd.api.types.is_list_like(labels) and not isinstance(labels, tuple) else [labels]


def _factor(record: Record, key: str, entry: Any) -> int:
    ranks = ranks_of(record)
    # Trends are factors too, and are the only ones that some fits have.
    block = "trends" if key == "factor" and list(ranks) == ["trends"] else BLOCKS[key]
    if block not in ranks:
        keys = show_some(own for own, name in BLOCKS.items() if name in ranks)
        remedy = f"Use {keys}, or name a series." if keys else "Name a series."
        raise ValueError(f"shock names a {key}, but the model has no block of {block}. {remedy}")
    factors = factors_of(record)
    is_whole = isinstance(entry, tuple | list) and all(is_count(own, 0) for own in entry)
    if not is_whole or (block, *entry) not in factors:
        last = tuple(rank - 1 for rank in ranks[block])
        raise ValueError(f"A {key} is named by its row and column, from (0, 0) to {last}, not {entry!r}.")
    return factors.index((block, entry[0], entry[1]))
