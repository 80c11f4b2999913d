"""Impulse responses: the change in what is expected when some series, or factors, have a shock in the next period.

Those to series are generalised (Koop, Pesaran and Potter 1996; Pesaran and Shin 1998). The other series do as they
usually do on such a shock: ``Cov(y[T + 1 + h], u) Var(u)⁻¹`` times its size, with u the named series' forecast errors.
Those to factors are orthogonalised, as `factor_shocks` says.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import numpy.typing as npt
import xarray as xr
from scipy.special import gammaln

from bayesmf.models.observations.transforms import Transform
from bayesmf.results.cells import running_means
from bayesmf.results.factor_shocks import shock_directions
from bayesmf.results.named_shocks import Shock, Size, read_shock
from bayesmf.results.next_periods import systems_ahead
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.recipes import pickled_as_call
from bayesmf.results.record import Record
from bayesmf.runtime.batches import in_batches, storage_type
from bayesmf.runtime.threads import cores
from bayesmf.statespace.system import Shocks, System, Table

# Independent series are worked out so many at a time, and only when they are asked for.
GROUP = 64

Sampler = Callable[[np.ndarray | slice], SeriesSampler]
# The shocks that make the responses, given the system of some draws, their positions, and its series.
Impulse = Callable[[System, np.ndarray, np.ndarray], Shocks]


@pickled_as_call
def responses(record: Record, shock: Shock, horizon: int, size: Size) -> Prediction:
    series, factors, sizes = read_shock(record, shock, size)
    scaling, measurement, table = record.anchor.scaling, record.anchor.scaling.measurement, record.y.shape[1:]
    if factors:
        sampler = factor_sampler(record, factors, horizon, sizes)
    else:
        sampler = response_sampler(record, tuple(np.transpose(series)), horizon, sizes)

    def as_published(which: np.ndarray | slice) -> SeriesSampler:
        single = sampler(which)

        def series(row: int, col: int) -> np.ndarray:
            width = measurement.widths[col]
            means = running_means(np.pad(single(row, col), ((width - 1, 0), (0, 0))), width)[width - 1 :]
            return means * measurement.divisors[col] if measurement.transforms[col] == Transform() else means

        return series

    time, *sides = record.y.dims
    coords = {time if "horizon" in sides else "horizon": np.arange(horizon + 1)}
    coords |= {dim: record.y.get_index(dim) for dim in sides}
    known = np.broadcast_to(np.where(np.isnan(scaling.constants), np.nan, 0.0), (horizon + 1, *table))
    prediction = partial(
        Prediction, "response", xr.DataArray(known, coords, tuple(coords)), len(record.draws.path)
    )
    return prediction(sampler, None, prediction(as_published))


def response_sampler(record: Record, source: tuple, horizon: int, size: npt.ArrayLike | None) -> Sampler:
    """``source`` has the series' rows and their columns. ``size`` is after the transform, or None for one sd each."""
    origins = np.atleast_1d(np.ravel_multi_index(source, record.y.shape[1:]))
    scale = record.anchor.scaling.scale.ravel()[origins]

    def impulse(system: System, positions: np.ndarray, series: np.ndarray) -> Shocks:
        places, first = np.searchsorted(series, origins), system.during(slice(1))
        units = (np.zeros(first.sizes.shape) + (series == origin)[:, None] for origin in origins)
        covariance = np.dstack([first.values(_shocks_along(first, unit))[:, places] for unit in units])
        errors = np.sqrt(np.linalg.diagonal(covariance)) if size is None else np.asarray(size) / scale
        weights = np.zeros(system.sizes.shape)
        weights[:, places, :1] = np.linalg.solve(covariance, errors[..., None])
        return _shocks_along(system, weights)

    return _sampler(record, horizon, origins, impulse)


def factor_sampler(record: Record, factors: list[int], horizon: int, sizes: np.ndarray | None) -> Sampler:
    """``factors`` are positions in `factors_of`, and ``sizes`` count standard deviations."""
    directions = (shock_directions(record)[..., factors] * (1.0 if sizes is None else sizes)).sum(2)

    def impulse(system: System, positions: np.ndarray, series: np.ndarray) -> Shocks:
        shocks = system.shocks(None)
        common = shocks.innovations[1] if shocks.blocks is None else shocks.blocks
        common[:, : directions.shape[1], 0] = directions[positions]
        return shocks

    return _sampler(record, horizon, np.zeros(0, int), impulse)


def _sampler(record: Record, horizon: int, origins: np.ndarray, impulse: Impulse) -> Sampler:
    """Each group of series includes the ``origins``."""
    scale = record.anchor.scaling.scale.ravel()
    width = len(scale) if record.model.noise_correlation else GROUP

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        positions = record.resampled(np.arange(record.count))[which]
        systems = systems_ahead(record, horizon + 1, positions, True)

        @lru_cache(2 * cores())
        def group(first: int) -> np.ndarray:
            wanted = np.arange(first, min(first + width, len(scale)))
            series = np.union1d(wanted, origins)
            precision = storage_type(len(positions) * width * (horizon + 1))

            def batch(which: slice) -> np.ndarray:
                system = systems(which, series)
                values = system.values(impulse(system, positions[which], series))
                return (values[:, np.isin(series, wanted)] * scale[wanted, None]).astype(precision)

            return in_batches(
                len(positions), len(series) * (horizon + (record.model.noise_order + 4) ** 2), batch
            )

        def series(row: int, col: int) -> np.ndarray:
            number, place = divmod(row * record.y.shape[2] + col, width)
            return group(number * width)[:, place].T

        group(0)  # before the threads, or each would work it out
        return series

    return sampler


def _shocks_along(system: System, weights: Table) -> Shocks:
    """Independent Student weights raise the variances of the innovations more than their covariances."""
    shocks = system.shocks_along(weights)
    if system.df is None:
        return shocks
    df, alone = system.df[:, None, None], system.sizes * system.own.colour_transposed(weights)
    own, cross = df / (df - 2), df / 2 * np.exp(2 * (gammaln((df - 1) / 2) - gammaln(df / 2)))
    return shocks._replace(innovations=[cross * shocks.innovations[0] + (own - cross) * alone])
