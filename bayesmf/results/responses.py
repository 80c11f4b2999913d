"""Generalised impulse responses (Koop, Pesaran and Potter 1996; Pesaran and Shin 1998).

The response is the change in what is expected when one series surprises in the next period, and the others do as they
usually do on such a surprise: ``Cov(y[T + 1 + h], u) / Var(u)`` times its size, with u that series' surprise.
"""

import math
from collections.abc import Callable
from functools import partial, singledispatch
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayesmf.core.parameters import pacf_of
from bayesmf.core.transforms import Transform
from bayesmf.data.labels import cell_of
from bayesmf.results import impulses
from bayesmf.results.cells import running_means
from bayesmf.results.joint_simulator import past_patterns
from bayesmf.results.pickling import pickled_as_call
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.record import Record
from bayesmf.results.simulator import Simulator
from bayesmf.runtime.batches import take


@pickled_as_call
def responses(record: Record, shock: Any, horizon: int, size: float | None) -> Prediction:
    """``size`` is after the transform; None is each draw's standard deviation of the surprise."""
    source, scaling = cell_of(shock, record.y, "shock", ("row", "col")), record.anchor.scaling
    if not np.isnan(scaling.constants[source]):
        raise ValueError(
            f"shock names {shock!r}, which is constant, and so has no surprises. Choose another series."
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


@singledispatch
def response_sampler(
    record: Record, source: tuple[int, ...], horizon: int, size: float | None
) -> Callable[[np.ndarray | slice], SeriesSampler]:
    problem, periods, table = record.lengthened_problem(1), len(record.y), record.y.shape[1:]
    draws = record.stacked_draws
    patterns = past_patterns(draws, problem, record.anchor.regressors.periods)
    scaling = record.anchor.scaling
    origin = np.array([np.ravel_multi_index(source, table)])

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = Simulator(draws, which, problem, periods, None)
        parameters = take(draws.parameters, which)
        common = 1.0 if simulator.period_scale is None else simulator.period_scale[periods, :, None]
        own_ratio, cross_ratio = _student_moments(simulator.df)

        def noise_sd(row: int, col: int) -> np.ndarray:
            multipliers = simulator.multipliers(row, col, np.array([periods]))
            sd = parameters.noise_scale(parameters.log_noise_scale[:, row, col])
            return sd if multipliers is None else sd * multipliers[0]

        states = impulses.path_responses(parameters.blocks, len(parameters.coefficients), horizon + 1)
        # How the surprise is made of the blocks' white innovations.
        parts = common * (impulses.loadings_of(parameters, origin) @ states[:, 0])[:, 0]
        path, source_sd = np.einsum("dhab,db->dha", states, common * parts), noise_sd(*source)
        variance = (parts**2).sum(1) + own_ratio * source_sd**2
        gain = variance**-0.5 if size is None else size / scaling.scale[source] / variance

        def series(row: int, col: int) -> np.ndarray:
            own = np.array([np.ravel_multi_index((row, col), table)])
            linked = (
                own_ratio
                if own == origin
                else cross_ratio * impulses.correlations(parameters, patterns, own, origin)[:, 0, 0]
            )
            noise = impulses.noise_responses(pacf_of(parameters.atanh_pacf[:, :, row, col].T), horizon + 1)
            of_blocks = (path * impulses.loadings_of(parameters, own)).sum(2).T
            values = of_blocks + noise * linked * source_sd * noise_sd(row, col)
            return values * gain * scaling.scale[row, col]

        return series

    return sampler


def _student_moments(df: np.ndarray | None) -> tuple[Any, Any]:
    """What independent Student weights multiply an innovation's variance by, and the covariance of two."""
    if df is None:
        return 1.0, 1.0
    return df / (df - 2), df / 2 * np.exp(2 * (gammaln((df - 1) / 2) - gammaln(df / 2)))
