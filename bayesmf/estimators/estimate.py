"""The labelled result that all factor estimators share."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.types import Array
from bayesmf.estimators.checks import Pair, check_pair
from bayesmf.estimators.dynamics import DYNAMICS, forecast_factors
from bayesmf.estimators.groups import loading_groups
from bayesmf.estimators.labels import label_future
from bayesmf.estimators.moments import Bases, BasesAndFactors, expand
from bayesmf.estimators.preparation import Prepared


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What the factor estimators return, an estimate of ``Y[t] = R F[t] C' + E[t]``, with E idiosyncratic.

    Its arrays are DataArrays under the panel's labels. Below, the panel has p1 rows and p2 columns.

    Attributes
    ----------
    method
        The estimator's name.
    row_loadings
        R, over (row, row_factor), scaled so that ``R'R = p1·I``.
    col_loadings
        C, over (col, col_factor), scaled so that ``C'C = p2·I``.
    factors
        F, over (time, row_factor, col_factor).
    random_walk
        Whether the factors are common trends.
    row_errors
        The standard errors of R, or None without ``standard_errors=True``.
    col_errors
        The standard errors of C, or None without ``standard_errors=True``.
    mean
        Each series' mean, or None without ``centre=True``. The signal and the forecasts include it.
    row_scale
        What each row was divided by, or None without ``scale=True``. The loadings are in the data's units, so it is
        then ``row_loadings / row_scale`` that has the norm above.
    col_scale
        The same for each column.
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
        """The numbers of row factors and of column factors."""
        return self.factors.shape[1], self.factors.shape[2]

    def signal(self) -> xr.DataArray:
        """Return the panel of ``R F[t] C'``, plus ``mean`` if there is one, with a value in the missing cells too."""
        return self._to_panel(self.factors)

    def forecast(self, horizon: int, lags: int = 1, *, dynamics: str = "mar") -> xr.DataArray:
        """Return a panel of point forecasts, from an autoregression of the factors about their mean.

        A factor that appears to have a unit root is forecast by its changes, and so keeps its drift. If only some
        factors have one, each gets an autoregression of its own. Common trends stay at their last value.

        Parameters
        ----------
        horizon
            How many periods to forecast.
        lags
            The order of the factors' autoregression.
        dynamics
            ``"mar"`` fits one matrix autoregression to all the factors, and ``"ar"`` an autoregression to each.

        Examples
        --------
        >>> y = bmf.simulate((100, 8, 6), factors=(2, 1), trends=None, noise=0.3).y
        >>> forecast = bmf.estimators.projected(y, (2, 1)).forecast(3)
        >>> forecast["time"].values.tolist()
        [100, 101, 102]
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
        """Group the rows, and the columns, that have similar loadings (Jiang, Li and Gao, §5.2.2).

        The result is two DataFrames, one for the rows and one for the columns. Each has the varimax rotation of the
        loadings, without the scales of ``scale=True``. Its column ``group`` numbers the clusters of Ward's method.

        Parameters
        ----------
        counts
            The number of groups of rows and the number of groups of columns, as a pair.

        Examples
        --------
        >>> y = bmf.simulate((100, 8, 6), factors=(2, 1), trends=None, noise=0.3).y
        >>> rows, cols = bmf.estimators.projected(y, (2, 1)).clusters((3, 2))
        >>> rows.shape, rows["group"].nunique()
        ((8, 3), 3)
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


def _unnamed(values: Array, dims: list[Hashable], coords: dict[Hashable, xr.DataArray]) -> xr.DataArray:
    # Left alone, xarray would name a lazy array after its Dask key.
    return xr.DataArray(values, dims=dims, coords=coords).rename(None)
