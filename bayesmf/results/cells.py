"""A fit's predictions: the signal, the missing cells and the future."""

from collections.abc import Callable
from functools import lru_cache, partial, singledispatch
from typing import Protocol

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.exog import ExogLike, future_exog
from bayesmf.data.lengthening import lengthen
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.transforms import Log, Transform
from bayesmf.models.parameters import State
from bayesmf.models.specification import BLOCK_NAMES, has_sums_or_means
from bayesmf.models.system import extend, residual_of, signal_of, whole_window
from bayesmf.results.innovation_cells import FutureCells
from bayesmf.results.level_cells import EachAlone, Together
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.recipes import pickled_as_call, reaching_back
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.results.series_exog import exog_sampler
from bayesmf.runtime.batches import take

# One series' draws, or the panel of the means, may have so many entries. A series then takes several times 800 MB.
MOST_AHEAD = 100_000_000
# The limit on the horizon that follows from that is kept between these two.
LONGEST_HORIZONS = 1000, 100_000


class CellSource(Protocol):
    def missing_cells(self, series: int) -> np.ndarray:
        """(draw, period), in scaled units, where the series' own value is not known."""


def components(record: Record) -> list[str]:
    implied = ["trends"] if record.model.factors_in == "innovations" else []
    parts, own_exog = (
        (part.name for part in record.anchor.regressors.parts),
        ["exog"] * bool(record.anchor.series_exog),
    )
    return [*record.model.ranks, *implied, "deterministic", *dict.fromkeys([*parts, *own_exog])]


@singledispatch
def signal_sampler(
    record: Record, which: np.ndarray | slice, columns: np.ndarray, blocks: list[str]
) -> SeriesSampler:
    """In scaled units: the sum of these blocks, and of the mean terms' regressors that ``columns`` marks."""
    draws, whole = _chosen(record.resampled(record.draws_without_spikes), which), whole_window(record.problem)

    def series(row: int, col: int) -> np.ndarray:
        return signal_of(
            draws, whole._replace(series=np.array([row * record.y.shape[2] + col])), columns, blocks
        )[:, 0].T

    return series


@pickled_as_call
def signal(record: Record, component: str | None) -> Prediction:
    check_choice("component", component, (None, *components(record)))
    scaling, owners = record.anchor.scaling, record.anchor.regressors.owners
    blocks = (
        list(record.model.ranks) if component is None else [name for name in BLOCK_NAMES if name == component]
    )
    parts = [
        part for part in record.anchor.regressors.parts if component in (None, "deterministic", part.name)
    ]
    columns = np.isin(owners, [part.name for part in parts])
    with_level, measurement = bool(columns[0]), scaling.measurement
    transforms = np.array(measurement.transforms)
    # A sum is so many times its mean. That holds for the level, and for other parts if they are in the data's units.
    multiples = np.where(with_level | (transforms == Transform()), measurement.divisors, 1)
    neutral = [isinstance(own, Log) for own in transforms]
    constants = scaling.constants / measurement.divisors
    known = np.where(np.isnan(constants), np.nan, constants if with_level else neutral)

    def sampler(which: np.ndarray | slice, aggregated: bool = False) -> SeriesSampler:
        scaled = signal_sampler(record, which, columns, blocks)
        own_exog = exog_sampler(record, which) if component in (None, "deterministic", "exog") else None

        def series(row: int, col: int) -> np.ndarray:
            values = scaled(row, col)
            fixed = sum(part.known(np.arange(len(values)), (row, col)) for part in parts)
            values += np.reshape(fixed, (-1, 1)) + (own_exog(row, col) if own_exog else 0.0)
            if with_level:
                values += record.events.shifts((row, col), np.arange(len(values))) / scaling.scale[row, col]
            if not aggregated:
                return scaling.decode(values, (row, col), with_level)
            means = running_means(values, measurement.widths[col])
            return scaling.decode(means, (row, col), with_level) * multiples[col]

        return series

    def prediction(
        known: np.ndarray, aggregated: bool, data: xr.DataArray, *more: Prediction | None
    ) -> Prediction:
        template = lengthen(record.y, 0).copy(data=np.broadcast_to(known, record.y.shape))
        history = data if component in (None, "deterministic") else None
        own = partial(sampler, aggregated=aggregated)
        return Prediction(component or "signal", template, len(record.draws.path), own, history, *more)

    as_published = prediction(known * multiples, True, record.y) if has_sums_or_means(record.model) else None
    return prediction(known, False, by_period(record), as_published)


def checked_horizon(horizon: object, least: int, y: xr.DataArray, draws: int) -> int:
    longest = int(np.clip(MOST_AHEAD // max(draws, y[0].size), *LONGEST_HORIZONS))
    return check_count("horizon", horizon, least, longest, f", for {draws:,} draws of {y[0].size:,} series")


def impute(record: Record, horizon: int = 0, exog: ExogLike | None = None, start: int = 0) -> Prediction:
    return missing_cells(record, record, "imputation", start, horizon, exog)


def forecast(record: Record, horizon: int, exog: ExogLike | None) -> Prediction:
    return missing_cells(record, record, "forecast", len(record.y), horizon, exog)


def by_period(inputs: Inputs) -> xr.DataArray:
    """The data in the units of single periods: an aggregate is shared out evenly over its span."""
    measurement, y = inputs.anchor.scaling.measurement, inputs.y[: inputs.history]
    if not measurement.is_mixed:
        return y
    return y.copy(data=measurement.spread(y.to_numpy() / measurement.divisors)[0])


@pickled_as_call
def missing_cells(
    record: Record,
    inputs: Inputs,
    name: str,
    start: int,
    horizon: int = 0,
    exog: ExogLike | None = None,
    corners: np.ndarray | None = None,
) -> Prediction:
    """The panel of the ``inputs`` from period ``start`` on, lengthened by ``horizon``, with its missing cells drawn.

    They are the record's own, a scenario's, or have no data, for a replicate. ``corners`` are for `FutureCells`.
    """
    y, scaling, measurement = (
        lengthen(inputs.y, horizon),
        inputs.anchor.scaling,
        inputs.anchor.scaling.measurement,
    )
    # An aggregate that ends at the start needs the earlier periods of its span.
    begin, count = max(start + 1 - int(measurement.widths.max()), 0), record.count
    future = future_exog(exog, y, inputs.exog).to_numpy()
    source_of, offsets = (
        _sources(record, inputs, y, future, begin, corners),
        inputs.offsets(np.vstack([inputs.exog, future])),
    )
    events, unknown = inputs.events, np.isnan(y.to_numpy()) | (measurement.widths > 1)
    drawn = np.isnan(events.cleaned(y.to_numpy())) | unknown

    def sampler(which: np.ndarray | slice, aggregated: bool = False) -> SeriesSampler:
        source, positions = source_of(which), np.arange(count)[which]

        def series(row: int, col: int) -> np.ndarray:
            values, width = source.missing_cells(row * y.shape[2] + col).T, measurement.widths[col]
            times = begin + np.flatnonzero(drawn[begin:, row, col])
            values += np.reshape(inputs.anchor.regressors.known(times, (row, col)), (-1, 1))
            values = scaling.unscaled(values, (row, col)) + (
                0.0 if offsets is None else offsets[times, row, col, None]
            )
            if len(events.sizes):
                values += events.shifts((row, col), times, positions, record.event_sizes)
            if not aggregated or width == 1:
                return scaling.published(
                    values[unknown[times, row, col] & (times >= start)], (row, col), False
                )
            means = running_means(values, width)[start - begin :][np.isnan(published[start:, row, col])]
            return scaling.published(means, (row, col))

        return series

    def prediction(
        known: np.ndarray, aggregated: bool, history: xr.DataArray, *more: Prediction | None
    ) -> Prediction:
        cells = y[start:].copy(data=known[start:])
        return Prediction(name, cells, count, partial(sampler, aggregated=aggregated), history, *more)

    published = np.where(np.isnan(y), scaling.constants, y)
    single = np.where(measurement.widths > 1, scaling.constants / measurement.divisors, published)
    as_published = (
        prediction(published, True, inputs.y[: inputs.history]) if has_sums_or_means(inputs.model) else None
    )
    again = partial(missing_cells, record, inputs, name, horizon=horizon, exog=exog, corners=corners)
    earlier = y.get_index(y.dims[0])[:start]
    return reaching_back(prediction(single, False, by_period(inputs), as_published), earlier, again)


def _sources(
    record: Record,
    inputs: Inputs,
    y: xr.DataArray,
    future: np.ndarray,
    begin: int,
    corners: np.ndarray | None,
) -> Callable[[np.ndarray | slice], CellSource]:
    """For a choice of the draws, what draws the missing cells from ``begin`` on."""
    seed, draws = (record.settings.seed, begin), record.stacked_draws
    if isinstance(record, InnovationsRecord):
        exog = np.vstack([inputs.exog, future])
        scaled = record.anchor.scaling.encode(y, inputs.events, inputs.offsets(exog))
        bounds = record.anchor.scaling.bounds(y, scaled)
        joint = partial(
            FutureCells, record, scaled=scaled, bounds=bounds, exog=exog, begin=begin, corners=corners
        )
        return _keeping_the_last(joint, record.count)
    problem = inputs.lengthened_problem(len(future), future)
    if not problem.pattern.observed.any():  # a replicate has the volatility of the data
        problem = problem._replace(covariates=record.problem.covariates)

    def extended(which: np.ndarray | slice) -> State:
        return extend(_chosen(draws, which), len(y) - draws.path.shape[1], np.random.default_rng(seed))

    def together(which: np.ndarray) -> Together:
        residual = residual_of(draws, problem, inputs.anchor.regressors.periods)
        return Together(extended(which), problem, begin, seed, residual)

    if sides_of(draws.parameters):
        return _keeping_the_last(together, record.count)
    return lambda which: EachAlone(extended(which), problem, begin, seed)


def _keeping_the_last(
    source: Callable[[np.ndarray], CellSource], count: int
) -> Callable[[np.ndarray | slice], CellSource]:
    """Joint draws are dear, so the last set is kept for the next statistic."""
    kept = lru_cache(1)(lambda positions: source(np.array(positions)))
    return lambda which: kept(tuple(np.arange(count)[which]))


def _chosen(draws: State, which: np.ndarray | slice) -> State:
    """All of them need no copy."""
    everything = np.arange(len(draws.path))
    return draws if np.array_equal(everything[which], everything) else take(draws, which)


def running_means(values: np.ndarray, width: int) -> np.ndarray:
    """Along the first axis, of the ``width`` entries that end at each; NaN where there are fewer."""
    means = np.full_like(values, np.nan)
    means[width - 1 :] = sliding_window_view(values, width, axis=0).mean(-1)
    return means
