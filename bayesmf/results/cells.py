"""A fit's predictions: the signal, the missing cells and the future."""

from collections.abc import Callable
from functools import lru_cache, partial, singledispatch
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.core.specification import BLOCK_NAMES, has_sums_or_means
from bayesmf.core.transforms import Log, Transform
from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.exog import future_exog
from bayesmf.data.lengthening import lengthen
from bayesmf.models.inputs import Inputs
from bayesmf.results.joint_simulator import JointSimulator, past_patterns
from bayesmf.results.pickling import pickled_as_call
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.record import Record
from bayesmf.results.simulator import Simulator
from bayesmf.statespace.pattern import known_cells
from bayesmf.terms.correlation.term import sides_of

# One series' draws, or the panel of the means, may have so many entries. A series then takes several times 800 MB.
MOST_AHEAD = 100_000_000
# The limit on the horizon that follows from that is kept between these two.
LONGEST_HORIZONS = 1000, 100_000


class CellSource(Protocol):
    def missing_cells(self, row: int, col: int) -> np.ndarray: ...


def components(record: Record) -> list[str]:
    implied = ["trends"] if record.model.factors_in == "innovations" else []
    parts = (part.name for part in record.anchor.regressors.parts)
    return [*record.model.ranks, *implied, "deterministic", *parts]


@singledispatch
def signal_sampler(
    record: Record, which: np.ndarray | slice, columns: np.ndarray, blocks: list[str]
) -> SeriesSampler:
    """In scaled units: the sum of these blocks, and of the mean terms' regressors that ``columns`` marks."""
    simulator = Simulator(record.resampled(record.draws_without_spikes), which, record.problem, 0, None)
    return lambda row, col: simulator.signal(row, col, slice(None), columns, blocks)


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

        def series(row: int, col: int) -> np.ndarray:
            values = scaled(row, col)
            fixed = sum(part.known(np.arange(len(values)), (row, col)) for part in parts)
            values += np.reshape(fixed, (-1, 1))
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


def checked_horizon(horizon: Any, least: int, y: xr.DataArray, draws: int) -> int:
    longest = int(np.clip(MOST_AHEAD // max(draws, y[0].size), *LONGEST_HORIZONS))
    return check_count("horizon", horizon, least, longest, f", for {draws:,} draws of {y[0].size:,} series")


@singledispatch
def impute(record: Record, horizon: int = 0, exog: Any = None, start: int = 0) -> Prediction:
    return missing_cells(
        record, record.stacked_draws, record.settings.seed, "imputation", start, horizon, exog
    )


@singledispatch
def forecast(record: Record, horizon: int, exog: Any) -> Prediction:
    return missing_cells(
        record, record.stacked_draws, record.settings.seed, "forecast", len(record.y), horizon, exog
    )


def by_period(inputs: Inputs) -> xr.DataArray:
    """The data in the units of single periods: an aggregate is shared out evenly over its span."""
    measurement, y = inputs.anchor.scaling.measurement, inputs.y[: inputs.history]
    if not measurement.is_mixed:
        return y
    return y.copy(data=measurement.spread(y.to_numpy() / measurement.divisors)[0])


@pickled_as_call
def missing_cells(
    inputs: Inputs,
    draws: State,
    seed: int,
    name: str,
    start: int,
    horizon: int = 0,
    exog: Any = None,
    covariates: dict[str, Any] | None = None,
) -> Prediction:
    """The panel from period ``start`` on, lengthened by ``horizon``, with its missing cells drawn.

    ``covariates`` replace those that the scale terms would derive from the panel.
    """
    y = lengthen(inputs.y, horizon)
    problem = inputs.lengthened_problem(horizon, future_exog(exog, y, inputs.exog).to_numpy())
    problem = problem._replace(covariates=covariates or problem.covariates)
    simulator_of = _simulators(inputs, draws, problem, first_needed(inputs, start), seed)
    drawn = ~known_cells(problem.pattern).reshape(problem.shape)
    return as_prediction(inputs, y, name, start, len(draws.path), drawn, simulator_of)


def first_needed(inputs: Inputs, start: int) -> int:
    """An aggregate that ends at the start needs the earlier periods of its span."""
    return max(start + 1 - int(inputs.anchor.scaling.measurement.widths.max()), 0)


def as_prediction(
    inputs: Inputs,
    y: xr.DataArray,
    name: str,
    start: int,
    count: int,
    drawn: np.ndarray,
    simulator_of: Callable[[np.ndarray | slice], CellSource],
) -> Prediction:
    """``y`` from period ``start`` on. The simulators give its cells that are ``drawn``, from `first_needed` on."""
    scaling, measurement, begin = (
        inputs.anchor.scaling,
        inputs.anchor.scaling.measurement,
        first_needed(inputs, start),
    )

    def sampler(which: np.ndarray | slice, aggregated: bool = False) -> SeriesSampler:
        simulator = simulator_of(which)

        def series(row: int, col: int) -> np.ndarray:
            values, width = simulator.missing_cells(row, col), measurement.widths[col]
            times = begin + np.flatnonzero(drawn[begin:, row, col])
            values += np.reshape(inputs.anchor.regressors.known(times, (row, col)), (-1, 1))
            if not aggregated or width == 1:
                return scaling.decode(values[np.searchsorted(times, start) :], (row, col))
            means = running_means(values, width)[start - begin :][np.isnan(published[start:, row, col])]
            return measurement.published(scaling.unscaled(means, (row, col)), col)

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
    return prediction(single, False, by_period(inputs), as_published)


def _simulators(
    inputs: Inputs, draws: State, problem: Problem, start: int, seed: int
) -> Callable[[np.ndarray | slice], Simulator | JointSimulator]:
    """For a choice of the draws, what draws the missing cells."""
    if not sides_of(draws.parameters):
        return lambda which: Simulator(draws, which, problem, start, (seed, start))

    # Joint draws are dear, so the last set is kept for the next statistic.
    @lru_cache(1)
    def joint(positions: tuple[int, ...]) -> JointSimulator:
        patterns = past_patterns(draws, problem, inputs.anchor.regressors.periods)
        return JointSimulator(draws, np.array(positions), problem, start, (seed, start), patterns)

    return lambda which: joint(tuple(np.arange(len(draws.path))[which]))


def running_means(values: np.ndarray, width: int) -> np.ndarray:
    """Along the first axis, of the ``width`` entries that end at each; NaN where there are fewer."""
    means = np.full_like(values, np.nan)
    means[width - 1 :] = sliding_window_view(values, width, axis=0).mean(-1)
    return means
