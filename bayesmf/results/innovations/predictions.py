"""Forecasts, imputations, scenarios and responses."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from bayesmf.core.parameters import by_series
from bayesmf.data.exog import future_exog
from bayesmf.data.lengthening import lengthen
from bayesmf.models.components.own_dynamics import LEVEL
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.draws import Draws
from bayesmf.models.inputs import Inputs
from bayesmf.results import cells, next_periods, responses, scenarios
from bayesmf.results.innovations.future import Future, Given
from bayesmf.results.innovations.record import InnovationsRecord
from bayesmf.results.pickling import pickled_as_call
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.runtime.threads import in_threads
from bayesmf.terms.exog import Exog

# Draws go through in batches whose largest arrays have about so many entries.
BATCH_ENTRIES, LARGEST_BATCH = 4_000_000, 250
# Joint draws of more cells than this are kept in single precision.
MOST_DOUBLES = 100_000_000
QUADRATURE = 64


def in_batches(
    record: InnovationsRecord,
    which: np.ndarray | slice,
    entries: int,
    task: Callable[[Draws, int], np.ndarray],
) -> np.ndarray:
    """``task`` takes some draws and the position of the first. It works on so many ``entries`` for each."""
    positions, plan = np.arange(len(record.draws.path))[which], record.plan
    entries = max(entries, (len(plan.values) + len(plan.gaps)) * plan.design.shape[1])
    size = 2 * int(np.clip(BATCH_ENTRIES / entries, 2, LARGEST_BATCH) // 2)
    plan.final_states, plan.volatility  # noqa: B018 (before the threads, or each would work them out)
    firsts = range(0, len(positions), size)
    return np.concatenate(
        in_threads(lambda first: task(record.draws.some(positions[first : first + size]), first), firsts)
    )


def never_observed(
    record: InnovationsRecord, draws: Draws, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The past and the final states of such series: the factors' part, and noise of their own, about a guessed mean."""
    plan, scaling = record.plan, record.anchor.scaling
    series = np.flatnonzero(scaling.unobserved)
    loadings = draws.correlations.loadings(plan.ranks)[:, series]
    own_sd = np.sqrt(np.maximum(1 - (loadings**2).sum(2, keepdims=True), 0))
    innovations = loadings @ draws.path + own_sd * rng.standard_normal((*own_sd.shape[:2], plan.periods - 1))
    errors = innovations / draws.multipliers(plan.volatility[0])[:, series]
    values, states = record.past[0].colour(draws.setting[:, series], np.pad(errors, ((0, 0), (0, 0), (1, 0))))
    shift = rng.normal(-values.mean(2), np.maximum(scaling.spread.ravel()[series], 1.0))
    states[..., LEVEL] += shift
    return values + shift[..., None], states


class CellSampler:
    """Joint draws of the unknown cells from period ``begin`` on."""

    def __init__(
        self, future: Future, which: np.ndarray, begin: int, drawn: np.ndarray, given: Given | None
    ) -> None:
        record, plan = future.record, future.plan
        self.future, self.which, self.begin, self.drawn = future, which, begin, drawn
        self.unobserved = np.flatnonzero(record.anchor.scaling.unobserved)
        self.first = max(future.start if given else plan.periods, begin)
        self.pasts: dict[int, np.ndarray] = {}
        width = future.edge + future.length
        kind = float if len(which) * len(plan.values) * future.length <= MOST_DOUBLES else np.float32

        def batch(draws: Draws, first: int) -> np.ndarray:
            rng, states = (
                np.random.default_rng([record.settings.seed, plan.periods, first]),
                record.final_states(draws),
            )
            if len(self.unobserved):
                past, states[:, self.unobserved] = never_observed(record, draws, rng)
                self.pasts[first] = past[..., begin:]
            return future.draw(rng, draws, states, given)[..., self.first - future.start :].astype(kind)

        entries = len(plan.values) * (plan.periods if len(self.unobserved) else width)
        entries += (
            0 if given is None else len(given.times) * (len(given.times) + 4 * math.prod(plan.ranks) * width)
        )
        self.values = in_batches(record, which, entries, batch)

    def missing_cells(self, row: int, col: int) -> np.ndarray:
        plan, series = self.future.plan, row * self.future.plan.shape[1] + col
        values = np.zeros((len(self.drawn) - self.begin, len(self.which)))
        values[self.first - self.begin :] = self.values[:, series].T
        if series in self.unobserved:
            place = int(np.searchsorted(self.unobserved, series))
            past = np.concatenate([self.pasts[first][:, place] for first in sorted(self.pasts)]).T
            values[: len(past)] += past
        elif self.begin < plan.periods:
            values[: plan.periods - self.begin] += self.future.record.completed(series, self.which)[
                self.begin :
            ]
        return values[self.drawn[self.begin :, row, col]]


@pickled_as_call
def missing_cells(
    record: InnovationsRecord, inputs: Inputs, name: str, start: int, horizon: int = 0, exog: Any = None
) -> Prediction:
    """``inputs`` are the record's own, or a scenario's. Their panel is lengthened by ``horizon``."""
    y, scaling = lengthen(inputs.y, horizon), record.anchor.scaling
    future = Future(record, np.vstack([inputs.exog, future_exog(exog, y, inputs.exog)]))
    stated = by_series(scaling.encode(inputs.y))[record.plan.periods :]
    times, series = np.nonzero(~np.isnan(stated))
    given = Given(series, times + record.plan.periods, stated[times, series]) if len(times) else None
    drawn = np.isnan(y.to_numpy()) | (scaling.measurement.widths > 1)

    # Joint draws are dear, so the last set is kept for the next statistic.
    @lru_cache(1)
    def joint(positions: tuple[int, ...]) -> CellSampler:
        return CellSampler(future, np.array(positions), cells.first_needed(inputs, start), drawn, given)

    count = len(record.draws.path)
    return cells.as_prediction(
        inputs, y, name, start, count, drawn, lambda which: joint(tuple(np.arange(count)[which]))
    )


@cells.impute.register
def _impute(record: InnovationsRecord, horizon: int = 0, exog: Any = None, start: int = 0) -> Prediction:
    return missing_cells(record, record, "imputation", start, horizon, exog)


@cells.forecast.register
def _forecast(record: InnovationsRecord, horizon: int, exog: Any) -> Prediction:
    return missing_cells(record, record, "forecast", len(record.y), horizon, exog)


@scenarios.conditional_forecast.register
def _conditional_forecast(
    record: InnovationsRecord, scenario: scenarios.Scenario, progress: bool
) -> Prediction:
    return missing_cells(record, scenario, "forecast", scenario.periods)


def _at_usual_exog(record: InnovationsRecord, horizon: int) -> Future:
    usual = np.tile(Exog.of(record.anchor.regressors).centre, (horizon, 1))
    return Future(record, np.vstack([record.exog, usual]))


def _surprise_sds(future: Future, draws: Draws) -> np.ndarray:
    """Of each series' Z, given the past."""
    loadings, dynamics = draws.correlations.loadings(future.plan.ranks), draws.dynamics
    covariance = (
        dynamics.innovation_root @ dynamics.innovation_root.mT * (1 + dynamics.mean_step**2)[:, None, None]
    )
    return np.sqrt(1 + np.vecdot(loadings @ covariance - loadings, loadings))


def _period_sd(draws: Draws) -> np.ndarray:
    """Of a period's scale, by quadrature, since `LEAST_PRECISION` bounds it."""
    half_df = 0.5 / draws.scales.inverse_df[:, None]
    precisions = gammaincinv(half_df, (np.arange(QUADRATURE) + 0.5) / QUADRATURE) / half_df
    return np.sqrt((1 / np.maximum(precisions, LEAST_PRECISION)).mean(1, keepdims=True))


@next_periods.means.register
def _means(record: InnovationsRecord) -> xr.DataArray:
    future, scaling = _at_usual_exog(record, next_periods.HORIZON), record.anchor.scaling

    def batch(draws: Draws, first: int) -> np.ndarray:
        return future.expected(draws, record.final_states(draws))[..., -next_periods.HORIZON :].mT

    values = in_batches(record, slice(None), 0, batch) * ~record.plan.absent
    return next_periods.labelled(
        values.reshape(len(values), -1, *record.plan.shape) * scaling.scale + scaling.centre, record
    )


@next_periods.sds.register
def _sds(record: InnovationsRecord) -> xr.DataArray:
    future, step = _at_usual_exog(record, next_periods.HORIZON), -next_periods.HORIZON

    def batch(draws: Draws, first: int) -> np.ndarray:
        own = future.sizes(draws)[..., step] * future.filters.sds[step][draws.setting]
        return own * _surprise_sds(future, draws) * _period_sd(draws)

    scaling = record.anchor.scaling
    values = in_batches(record, slice(None), 0, batch).reshape(-1, 1, *record.plan.shape)
    return next_periods.labelled(values * scaling.scale * np.isnan(scaling.constants), record)


@responses.response_sampler.register
def _response_sampler(
    record: InnovationsRecord, source: tuple[int, int], horizon: int, size: float | None
) -> Callable[[np.ndarray | slice], SeriesSampler]:
    future, scale, cols = (
        _at_usual_exog(record, horizon + 1),
        record.anchor.scaling.scale,
        record.plan.shape[1],
    )
    origin, steps = source[0] * cols + source[1], slice(-horizon - 1, None)
    filters = future.filters.during(steps)

    def batch(draws: Draws, first: int) -> np.ndarray:
        loadings, sds = draws.correlations.loadings(record.plan.ranks), _surprise_sds(future, draws)
        own, sizes, dynamics = loadings[:, origin, :, None], future.sizes(draws)[..., steps], draws.dynamics
        shocks = np.zeros((*own.shape[:2], horizon + 1))
        shocks[..., :1] = dynamics.innovation_root.mT @ own
        innovations = loadings @ future.factor_path(
            draws, shocks, dynamics.mean_step[:, None, None] * shocks, fresh=True
        )
        impulse = np.broadcast_to(np.arange(scale.size)[:, None] == origin, (*sds.shape, 1)) * 1.0
        innovations[..., :1] += draws.correlations.times(impulse) - loadings @ own
        values = filters.colour(draws.setting, sizes * innovations)[0]
        gain = (
            _period_sd(draws)[:, 0] / sds[:, origin]
            if size is None
            else size / scale[source] / values[:, origin, 0]
        )
        return values * gain[:, None, None] * scale.reshape(-1, 1)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        values = in_batches(record, which, scale.size * horizon, batch)
        return lambda row, col: values[:, row * cols + col].T

    return sampler
