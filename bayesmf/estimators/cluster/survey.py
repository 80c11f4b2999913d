"""The first pass over a panel: the workers check its values, and say where its gaps are."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from bayesmf.data.checks import describe_cell
from bayesmf.data.messages import show_cell
from bayesmf.data.missing_codes import find_codes, warn_about_code
from bayesmf.estimators.cluster.opening import numbers
from bayesmf.estimators.gaps import check_observed


class Findings(NamedTuple):
    """Of one chunk. `seen` and `gaps` hold a flag for each row, and one for each column."""

    seen: tuple[np.ndarray, np.ndarray]
    gaps: tuple[np.ndarray, np.ndarray]
    codes: list[tuple[float, int, np.ndarray]]


def survey(cells: xr.DataArray, client: Client) -> list[np.ndarray]:
    """Whether each row, and each column, has a gap. Raises and warns as `checked_panel` does."""
    edges = [np.cumsum((0, *sizes)) for sizes in cells.data.chunks]
    labels = [cells.get_index(dim) for dim in cells.dims]
    spans, tasks = [], []
    for index, chunk in np.ndenumerate(cells.data.to_delayed()):
        span = [slice(edge[k], edge[k + 1]) for edge, k in zip(edges, index, strict=True)]
        own = [axis[part] for axis, part in zip(labels, span, strict=True)]
        spans.append(span)
        tasks.append(dask.delayed(partial(_inspect, dims=cells.dims, labels=own))(chunk))

    seen, gaps = ([np.zeros(size, bool) for size in cells.shape[1:]] for _ in range(2))
    codes: dict[float, list[tuple[int, list[int]]]] = {}
    for span, found in zip(spans, client.gather(client.compute(tasks)), strict=True):
        for side in (0, 1):
            seen[side][span[1 + side]] |= found.seen[side]
            gaps[side][span[1 + side]] |= found.gaps[side]
        for code, count, first in found.codes:
            codes.setdefault(code, []).append((count, list(first + [part.start for part in span])))
    for code, finds in codes.items():
        counts, firsts = zip(*finds, strict=True)
        warn_about_code(code, sum(counts), describe_cell(cells, min(firsts)))
    check_observed(cells, *seen)
    return gaps


def _inspect(chunk: np.ndarray, dims: Sequence[Hashable], labels: Sequence[pd.Index]) -> Findings:
    values = numbers(chunk, lambda at: show_cell(dims, labels, at))
    missing = np.isnan(values)
    seen, gaps = ~missing.all(axis=0), missing.any(axis=0)
    return Findings(
        (seen.any(axis=1), seen.any(axis=0)), (gaps.any(axis=1), gaps.any(axis=0)), list(find_codes(values))
    )
