"""The correlation of the series' innovations, with labels."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.inference.settings import MOST_DRAW_BYTES
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.results.record import Record


@dataclass(frozen=True, eq=False)
class NoiseCorrelation:
    """The draws of the correlation between the series' innovations, as `bayesmf.Fit.noise_correlation` returns them.

    The innovations of the cells ``(i, j)`` and ``(k, l)`` in one period have the correlation
    ``row[i, k] × col[j, l]``. A side that the model leaves uncorrelated is the identity. Predictions also allow for
    the residual correlation of single pairs of series beyond that product, which these matrices do not show.

    Attributes
    ----------
    row
        The correlations across rows, as a DataArray (chain, draw, row, other row). The last dimension has the name of
        the row dimension after ``other_``, such as ``other_country``.
    col
        The same across columns.
    """

    row: xr.DataArray
    col: xr.DataArray

    def __repr__(self) -> str:
        return f"<NoiseCorrelation: row {dict(self.row.sizes)}, col {dict(self.col.sizes)}>"


def noise_correlation(record: Record) -> NoiseCorrelation:
    sides, chains, count = correlated_sides(record), record.posterior.chains, len(record.draws.path)
    draws = {"chain": np.arange(chains), "draw": np.arange(count // chains)}

    def side(axis: int) -> xr.DataArray:
        labels = record.y.shape[1 + axis]
        if axis in sides and (size := 8 * count * labels**2) > MOST_DRAW_BYTES:
            raise ValueError(
                f"{count:,} draws of a {labels:,} × {labels:,} matrix would take {size / 1e9:.1f} GB, past the limit "
                f"of {MOST_DRAW_BYTES / 1e9:g} GB. Fit with fewer draws, or use plot_correlation for the mean."
            )
        values = (
            sides[axis].matrices()
            if axis in sides
            else np.broadcast_to(np.eye(labels), (count, labels, labels))
        )
        return _labelled(values.reshape(chains, -1, labels, labels), record, axis, draws)

    return NoiseCorrelation(side(0), side(1))


def mean_correlations(record: Record) -> list[xr.DataArray]:
    """Of the rows and of the columns, without holding a matrix for each draw."""
    sides = correlated_sides(record)
    means = (
        sides[axis].mean_matrix() if axis in sides else np.eye(record.y.shape[1 + axis]) for axis in (0, 1)
    )
    return [_labelled(mean, record, axis, {}) for axis, mean in enumerate(means)]


@singledispatch
def correlated_sides(record: Record) -> dict[int, Any]:
    """By axis, what has the methods ``matrices`` and ``mean_matrix``."""
    if not record.model.noise_correlation:
        raise ValueError(
            "This fit has noise_correlation=None, so its idiosyncratic components are independent. Fit with "
            'noise_correlation="both" to estimate a correlation.'
        )
    return {side.axis: side for side in sides_of(record.draws.parameters)}


def _labelled(values: np.ndarray, record: Record, axis: int, leading: dict[str, np.ndarray]) -> xr.DataArray:
    dim = record.y.dims[1 + axis]
    other, labels = f"other_{dim}", record.y.get_index(dim)
    coords: dict = {**leading}
    coords |= {dim: labels, other: labels.rename(other)}
    return xr.DataArray(values, coords, tuple(coords), "noise_correlation")
