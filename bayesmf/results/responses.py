"""Generalised impulse responses (Koop, Pesaran and Potter 1996; Pesaran and Shin 1998).

The response is the change in what is expected when one series has a shock in the next period, and the others do as they
usually do on such a shock: ``Cov(y[T + 1 + h], u) / Var(u)`` times its size, with u that series' forecast error.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from numbers import Real

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayesmf.data.labels import Cell, cell_of
from bayesmf.models.observations.transforms import Transform
from bayesmf.results.cells import running_means
from bayesmf.results.next_periods import systems_ahead
from bayesmf.results.prediction import Prediction, SeriesSampler, pickled_as_call
from bayesmf.results.record import Record
from bayesmf.runtime.batches import in_batches, storage_type
from bayesmf.runtime.threads import cores
from bayesmf.statespace.system import System

# Independent series are worked out so many at a time, and only when they are asked for.
GROUP = 64


@pickled_as_call
def responses(record: Record, shock: Cell, horizon: int, size: float | None) -> Prediction:
    """``size`` is after the transform; None is each draw's standard deviation of the forecast error."""
    source, scaling = cell_of(shock, record.y, "shock", ("row", "col")), record.anchor.scaling
    if not np.isnan(scaling.constants[source]):
        raise ValueError(
            f"shock names {shock!r}, which is constant, and so has no shocks. Choose another series."
        )
    if size is not None and not (isinstance(size, Real) and math.isfinite(size)):
        raise ValueError(f"size must be a finite number, or None for one standard deviation, not {size!r}.")
    measurement, table, sampler = (
        scaling.measurement,
        record.y.shape[1:],
        response_sampler(record, source, horizon, size),
    )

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


def response_sampler(
    record: Record, source: tuple[int, ...], horizon: int, size: float | None
) -> Callable[[np.ndarray | slice], SeriesSampler]:
    scale, origin = record.anchor.scaling.scale.ravel(), int(np.ravel_multi_index(source, record.y.shape[1:]))
    width = len(scale) if record.model.noise_correlation else GROUP

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        positions = record.resampled(np.arange(record.count))[which]
        systems = systems_ahead(record, horizon + 1, positions, True)

        @lru_cache(2 * cores())
        def group(first: int) -> np.ndarray:
            series = np.arange(first, min(first + width, len(scale)))
            series = series if origin in series else np.append(series, origin)
            precision, is_origin = (
                storage_type(len(positions) * len(series) * (horizon + 1)),
                series == origin,
            )

            def batch(which: slice) -> np.ndarray:
                system = _with_student_moments(systems(which, series), is_origin)
                impulse = np.zeros(system.sizes.shape)
                impulse[:, is_origin, 0] = 1.0
                covariances = system.values(system.shocks_along(impulse))
                variance = covariances[:, is_origin, :1]
                gain = variance**-0.5 if size is None else size / scale[origin] / variance
                return (covariances * gain * scale[series, None]).astype(precision)

            return in_batches(
                len(positions), len(series) * (horizon + (record.model.noise_order + 4) ** 2), batch
            )

        def series(row: int, col: int) -> np.ndarray:
            number, place = divmod(row * record.y.shape[2] + col, width)
            return group(number * width)[:, place].T

        group(0)  # before the threads, or each would work it out
        return series

    return sampler


def _with_student_moments(system: System, is_origin: np.ndarray) -> System:
    """Independent Student weights raise the variance of the origin's innovation more than its covariances."""
    if system.df is None:
        return system
    df = system.df[:, None, None]
    own, cross = np.sqrt(df / (df - 2)), df / 2 * np.exp(2 * (gammaln((df - 1) / 2) - gammaln(df / 2)))
    return system.scaled(np.where(is_origin[:, None], own, cross / own))
