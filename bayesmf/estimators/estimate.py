"""The labelled result that all factor estimators share."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.estimators.checks import Pair, check_pair
from bayesmf.estimators.dynamics import DYNAMICS, forecast_factors
from bayesmf.estimators.groups import loading_groups
from bayesmf.estimators.labels import label_future
from bayesmf.estimators.moments import Bases, BasesAndFactors, expand
from bayesmf.estimators.preparation import Prepared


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
        mean: With `centre=True`, each series' mean, which `signal()` and `forecast()` add.
        row_scale, col_scale: With `scale=True`, what the rows and the columns were divided by. The loadings
            are multiplied by them again, so it is `R / row_scale` that has the norm above.
    """

    method: str
    row_loadings: xr.DataArray
    col_loadings: xr.DataArray
    factors: xr.DataArray
    random_walk: bool = False
    row_errors: xr.DataArray | None = None
    col_errors: xr.DataArray | None = None
    mean: xr.DataArray | None = field(default=None, kw_only=True)
    row_scale: xr.DataArray | None = field(default=None, kw_only=True)
    col_scale: xr.DataArray | None = field(default=None, kw_only=True)

    @property
    def ranks(self) -> Pair:
        return self.factors.shape[1], self.factors.shape[2]

    def signal(self) -> xr.DataArray:
        """The common component `R F[t] C'`, plus `mean` if there is one, in every cell, observed or not."""
        return self._to_panel(self.factors)

    def forecast(self, horizon: int, lags: int = 1, *, dynamics: str = "mar") -> xr.DataArray:
        """Point forecasts of the signal, from an autoregression of the factors about their mean.

        `dynamics` is "mar" for a matrix autoregression, or "ar" for a scalar one of each factor (Gao and
        Tsay, §4.2). A factor with a unit root is forecast by its changes, and so keeps its drift; if only
        some have one, each gets a scalar model. Common trends stay at their last value, as a random walk does.
        """
        horizon = check_count("horizon", horizon, 1)
        check_choice("dynamics", dynamics, DYNAMICS)
        factors = self.factors.compute()  # lazy factors cost a pass over the panel each time they are read
        if self.random_walk:
            future = np.repeat(factors.values[-1:], horizon, axis=0)
        else:
            future = forecast_factors(factors.values, horizon, lags, dynamics)
        return self._to_panel(label_future(future, factors))

    def clusters(self, counts: tuple[int, int]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """So many groups of rows, and of columns, with like loadings (Jiang, Li and Gao, §5.2.2).

        Each table has the varimax rotation of the loadings, without their units, and a column `group`.
        """
        sides = self.row_loadings, self.col_loadings
        counts = check_pair("counts", counts, (len(sides[0]), len(sides[1])))
        row, col = (
            loading_groups(side.values / scale[:, None], side.get_index(side.dims[0]), count)
            for side, scale, count in zip(sides, scales_of(self), counts, strict=True)
        )
        return row, col

    def _to_panel(self, factors: xr.DataArray) -> xr.DataArray:
        axes = [array[array.dims[0]] for array in (factors, self.row_loadings, self.col_loadings)]
        values = expand(factors.data, (self.row_loadings.values, self.col_loadings.values))
        if self.mean is not None:
            values += self.mean.values
        return _unnamed(values, [axis.name for axis in axes], {axis.name: axis for axis in axes})

    def __repr__(self) -> str:
        shape = len(self.factors), len(self.row_loadings), len(self.col_loadings)
        return f"{type(self).__name__}(method={self.method!r}, ranks={self.ranks}, shape={shape})"


def scales_of(estimate: Estimate) -> Bases:
    """What the rows and the columns were divided by."""
    if estimate.row_scale is None or estimate.col_scale is None:
        return np.ones(len(estimate.row_loadings)), np.ones(len(estimate.col_loadings))
    return estimate.row_scale.values, estimate.col_scale.values


def labelled(
    method: str,
    data: Prepared,
    block: BasesAndFactors,
    *,
    errors: Bases | None = None,
    random_walk: bool = False,
) -> Estimate:
    """Put results for orthonormal bases on the papers' scale, in the panel's units and under its labels."""
    panel = data.panel
    time, row, col = panel.dims
    scales = data.scales or (np.ones(panel.shape[1]), np.ones(panel.shape[2]))

    def label(values: np.ndarray, *dims: Hashable) -> xr.DataArray:
        return _unnamed(values, list(dims), {dim: panel[dim] for dim in dims if dim in (row, col)})

    def by_side(pair: Bases) -> tuple[xr.DataArray, xr.DataArray]:
        sides = [side * np.sqrt(len(side)) * scale[:, None] for side, scale in zip(pair, scales, strict=True)]
        return label(sides[0], row, "row_factor"), label(sides[1], col, "col_factor")

    factors = block.factors / np.sqrt(panel.shape[1] * panel.shape[2])
    return Estimate(
        method,
        *by_side(block.bases),
        _unnamed(factors, [time, "row_factor", "col_factor"], {time: panel[time]}),
        random_walk,
        *((None, None) if errors is None else by_side(errors)),
        mean=None if data.mean is None else label(data.mean, row, col),
        row_scale=None if data.scales is None else label(scales[0], row),
        col_scale=None if data.scales is None else label(scales[1], col),
    )


def _unnamed(values: Any, dims: list[Hashable], coords: dict[Hashable, xr.DataArray]) -> xr.DataArray:
    # Left alone, xarray would name a lazy array after its Dask key.
    return xr.DataArray(values, dims=dims, coords=coords).rename(None)
