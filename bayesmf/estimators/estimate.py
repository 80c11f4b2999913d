"""The labelled result that all factor estimators share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data.arguments import check_count
from bayesmf.estimators.autoregression import mar
from bayesmf.estimators.checks import Pair
from bayesmf.estimators.labels import label_future
from bayesmf.estimators.moments import Bases, expand


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of `Y[t] = R F[t] C' + noise`.

    Attributes:
        method: The estimator's name.
        row_loadings: R, (row, row_factor), with `R'R = p1·I`.
        col_loadings: C, (col, col_factor), with `C'C = p2·I`.
        factors: F, (time, row_factor, col_factor).
        random_walk: Whether the factors are common trends.
        row_errors, col_errors: Standard errors of the loadings, where they were asked for.
    """

    method: str
    row_loadings: xr.DataArray
    col_loadings: xr.DataArray
    factors: xr.DataArray
    random_walk: bool = False
    row_errors: xr.DataArray | None = None
    col_errors: xr.DataArray | None = None

    @property
    def ranks(self) -> Pair:
        return self.factors.shape[1], self.factors.shape[2]

    def signal(self) -> xr.DataArray:
        """The common component `R F[t] C'`, in every cell, observed or not."""
        return self._to_panel(self.factors)

    def forecast(self, horizon: int, lags: int = 1) -> xr.DataArray:
        """Point forecasts of the signal, from a MAR of the factors about their mean.

        Common trends stay at their last value, as a random walk does.
        """
        horizon = check_count("horizon", horizon, 1)
        factors = self.factors.compute()  # lazy factors cost a pass over the panel each time they are read
        if self.random_walk:
            future = label_future(np.repeat(factors.values[-1:], horizon, axis=0), factors)
        else:
            mean = factors.values.mean(axis=0)
            centred = factors - mean
            moves = np.abs(centred) > 1e-12 * np.abs(mean).max()  # rounding error has no dynamics to fit
            future = mar(centred * moves, lags).forecast(horizon) + mean
        return self._to_panel(future)

    def _to_panel(self, factors: xr.DataArray) -> xr.DataArray:
        axes = [array[array.dims[0]] for array in (factors, self.row_loadings, self.col_loadings)]
        values = expand(factors.data, (self.row_loadings.values, self.col_loadings.values))
        return _unnamed(values, [axis.name for axis in axes], {axis.name: axis for axis in axes})

    def __repr__(self) -> str:
        shape = len(self.factors), len(self.row_loadings), len(self.col_loadings)
        return f"{type(self).__name__}(method={self.method!r}, ranks={self.ranks}, shape={shape})"


def labelled(
    method: str,
    panel: xr.DataArray,
    bases: Bases,
    factors: np.ndarray,
    *,
    errors: Bases | None = None,
    random_walk: bool = False,
) -> Estimate:
    """Put results for orthonormal bases on the papers' scale, under the panel's labels."""

    def along(axis: int, values: np.ndarray, *dims: str) -> xr.DataArray:
        dim = panel.dims[axis]
        return _unnamed(values, [dim, *dims], {dim: panel[dim]})

    def by_side(pair: Bases) -> tuple[xr.DataArray, xr.DataArray]:
        row, col = (side * np.sqrt(len(side)) for side in pair)
        return along(1, row, "row_factor"), along(2, col, "col_factor")

    factors = factors / np.sqrt(panel.shape[1] * panel.shape[2])
    return Estimate(
        method,
        *by_side(bases),
        along(0, factors, "row_factor", "col_factor"),
        random_walk,
        *((None, None) if errors is None else by_side(errors)),
    )


def _unnamed(values: Any, dims: list[Hashable], coords: dict[Hashable, xr.DataArray]) -> xr.DataArray:
    # Left alone, xarray would name a lazy array after its Dask key.
    return xr.DataArray(values, dims=dims, coords=coords).rename(None)
