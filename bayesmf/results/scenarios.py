"""Conditional forecasts: the fit's own joint forecast, given some of its cells.

In the innovations the parameters are kept. In the levels, the given cells also say which of their draws are the
likelier. There are three ways to let them, from the cheapest: resample the draws by that likelihood; find that it would
change nothing; or run the sampler again.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesmf.data import align_panel, describe_cell
from bayesmf.data.exog import ExogLike, future_exog
from bayesmf.data.lengthening import lengthen
from bayesmf.data.panel import PanelLike
from bayesmf.inference.levels.refilter import refilter
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.inputs import Inputs
from bayesmf.models.parameters import Parameters, Scale, State
from bayesmf.models.system import extend, residual_of, system_of
from bayesmf.results import cells, updating
from bayesmf.results.level_cells import Stretch
from bayesmf.results.prediction import Prediction
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.runtime.batches import in_batches, joined, take
from bayesmf.statespace.conditioning import MOST_MOVED, Conditional
from bayesmf.statespace.pattern import cell_tables
from bayesmf.statespace.system import Table
from bayesmf.statespace.unknowns import split_cells

# Resampling must leave an effective sample of this share of the draws.
LEAST_SHARE = 1 / 4
# Where the sizes of future innovations are random, each draw may try so many sets of them.
MOST_TRIES = 32
# Each draw factors a matrix of the given cells. Of more than this, the series with the largest errors stand for all.
MOST_CELLS = 300
# The weights are ignored if they would move no forecast by the first share of its standard deviation, and the typical
# forecast by less than the second. A move is believed only as far as it exceeds so many Monte Carlo errors.
NOTICEABLE, TYPICALLY_NOTICEABLE, STANDARD_ERRORS = 0.15, 0.07, 4.0


@dataclass(frozen=True, eq=False)
class Scenario(Inputs):
    """A fit's inputs, with the given cells after its ``periods``. Those do not move the series' volatility."""

    periods: int

    @property
    def history(self) -> int:
        return self.periods


def scenario_of(record: Record, horizon: int, given: PanelLike, exog: ExogLike | None) -> Scenario:
    stated, periods = align_panel(given, record.y, name="given"), len(record.y)
    places = np.argwhere(~np.isnan(stated.to_numpy()))
    for cell in places[(places[:, 0] < periods) | (places[:, 0] >= periods + horizon)]:
        raise ValueError(
            f"given has a value at {describe_cell(stated, cell)}, outside the {horizon} periods forecast. "
            "Raise horizon for a later cell; pass a past one to update."
        )
    y = lengthen(record.y, horizon)
    y.data[tuple(places.T)] = stated.to_numpy()[tuple(places.T)]
    updating.check_fitted(record, y, updating.changed_cells(record, y))
    later = future_exog(exog, y, record.exog)
    regressors = pd.DataFrame(np.vstack([record.exog, later]), y.get_index(y.dims[0]), later.columns)
    events = record.events.settled_by(record.anchor.scaling.measurement.forward(y), periods)
    return Scenario(record.model, y, regressors, record.anchor, None, (), periods, events=events)


def conditional_forecast(record: Record, scenario: Scenario, progress: bool) -> Prediction | None:
    """From the fit's own draws; None if they cannot stand for the posterior given the scenario."""
    if isinstance(record, InnovationsRecord):
        return cells.missing_cells(record, scenario, "forecast", scenario.periods)
    draws, horizon, count = record.stacked_draws, len(scenario.y) - len(record.y), record.count
    rng, is_empty = (
        updating.rng_for(record, scenario.y),
        not scenario.problem.pattern.observed[scenario.periods :].any(),
    )

    def under_same_parameters() -> Prediction:
        moved = extend(draws, horizon, rng)
        if not is_empty:
            first = updating.first_affected(scenario.y, updating.changed_cells(record, scenario.y))
            moved = refilter(moved, scenario.padded_problem, first, rng, progress)
        return forecast_from(record, scenario, moved)

    if record.settings.method == "em" or is_empty:
        return under_same_parameters()
    weighing, has_states, tries = (
        Weighing(record, scenario),
        any(scale.has_states for scale in draws.parameters.scales),
        [],
    )
    while True:
        tries.append(weighing.weigh(rng))
        weights = softmax(np.concatenate([own.log_density for own in tries]))
        # More tries make each draw's weight more precise, but they do not make more draws.
        share = 1 / (weights.reshape(-1, count).sum(0) ** 2).sum() / count
        if share >= LEAST_SHARE and weighing.is_whole:
            return forecast_from(record, scenario, _resampled(draws, tries, weights, rng))
        if not has_states or not weighing.is_whole or share * MOST_TRIES / len(tries) < LEAST_SHARE:
            break
    if has_states:  # the random sizes of future innovations make the weights too noisy to judge by
        return None
    prediction = under_same_parameters()
    return None if _would_move(prediction, tries[0].log_density) else prediction


def forecast_from(record: Record, scenario: Scenario, draws: State) -> Prediction:
    """``draws`` run to the scenario's end, are given its cells, and have any weights of modes in them already."""
    moved = replace(record, posterior=record.posterior._replace(draws=draws, report={}))
    return cells.missing_cells(moved, scenario, "forecast", scenario.periods)


class Weighed(NamedTuple):
    """For each draw: the cells' log density, and a future of the path and of the scales that goes with it."""

    log_density: np.ndarray
    path: np.ndarray  # drawn given the cells
    scales: tuple[Scale, ...]  # drawn without them, so that the density is that of an importance weight


class Weighing:
    """How likely each draw makes the given cells. They are normal, given its path so far and its future scales."""

    def __init__(self, record: Record, scenario: Scenario) -> None:
        self.draws, self.periods, self.horizon = (
            record.stacked_draws,
            len(record.y),
            len(scenario.y) - len(record.y),
        )
        problem = record.lengthened_problem(self.horizon, scenario.exog.to_numpy()[self.periods :])
        observed, paired, _ = cell_tables(scenario.problem.pattern)
        series = np.flatnonzero(observed[:, self.periods :].any(1) | bool(sides_of(self.draws.parameters)))
        self.residual = residual_of(self.draws, problem, record.anchor.regressors.periods)
        expected, seed = extend(self.draws, self.horizon, None), (record.settings.seed, self.periods, 1)
        self.stretch = stretch = Stretch(expected, problem, self.periods, series, seed, self.periods)
        cells, held = np.s_[series, stretch.begin :], stretch.window.periods < stretch.begin + stretch.held
        self.gaps, given = split_cells(
            observed[cells], paired[cells], self.periods - stretch.begin, held, MOST_MOVED
        )
        assert given is not None
        self.given, self.targets, self.is_whole = (
            given,
            given.read(scenario.problem.y.T[cells]),
            len(given.times) <= MOST_CELLS,
        )
        if not self.is_whole:
            conditional, past, targets = self._conditional(
                expected.parameters, slice(None, None, -(-record.count // 20)), None
            )
            errors, worst = targets - given.read(conditional.draw(past, None).values), np.zeros(len(series))
            np.maximum.at(worst, given.series, np.abs(errors.mean(0)))
            chosen = np.sort(np.argsort(-worst[given.series], kind="stable")[:MOST_CELLS])
            self.given, self.targets = take(given, chosen), self.targets[chosen]

    def weigh(self, rng: np.random.Generator) -> Weighed:
        parameters, seed = extend(self.draws, self.horizon, rng).parameters, rng.integers(2**32)

        def batch(which: slice) -> tuple[np.ndarray, np.ndarray]:
            rng, path = (
                np.random.default_rng([seed, which.start]),
                self.stretch.draws.path[which, self.periods :],
            )
            conditional, past, targets = self._conditional(parameters, which, rng)
            errors, sds = conditional.errors(past, targets)
            if (blocks := conditional.future.blocks) is not None:
                shocks = conditional.draw(past, rng.standard_normal, targets).block_shocks
                assert shocks is not None
                path = path + blocks.path(shocks).mT
            return -(errors**2 / 2 + np.log(sds)).sum(1), path

        entries = (
            self.stretch.entries(self.gaps, self.given, self.residual)
            + len(self.targets) * self.draws.path.shape[2] * self.horizon
        )
        scales = tuple(scale.cut(slice(self.periods, None)) for scale in parameters.scales)
        return Weighed(*in_batches(len(self.draws.path), entries, batch), scales)

    def _conditional(
        self, parameters: Parameters, which: slice, rng: np.random.Generator | None
    ) -> tuple[Conditional, Table, np.ndarray]:
        """With the past and the given cells, both less the signal that is expected."""
        system = system_of(take(parameters, which), self.stretch.window, True, self.residual)
        (signal, noise), system = (
            self.stretch.signal_and_noise(which),
            system.with_weights(rng) if rng else system,
        )
        return (
            Conditional(system, self.gaps, self.given),
            noise[..., : self.gaps.shape[1]],
            self.targets - self.given.read(signal),
        )


def _resampled(draws: State, tries: list[Weighed], weights: np.ndarray, rng: np.random.Generator) -> State:
    """By systematic resampling (Kitagawa 1996), which keeps the draws in the order of their chains."""
    count = len(draws.path)
    by_draw = np.arange(len(weights)).reshape(-1, count).T.ravel()
    places = np.searchsorted(weights[by_draw].cumsum(), (np.arange(count) + rng.random()) / count)
    picked = by_draw[places.clip(max=len(weights) - 1)]
    futures = take(joined(tries), picked)
    return take(draws, picked % count).followed_by(futures.path, futures.scales)


def _would_move(prediction: Prediction, log_weights: np.ndarray) -> bool:
    """To first order, weighting moves a mean by its covariance with the log weights."""
    centred = log_weights - log_weights.mean()

    def move_and_error(draws: np.ndarray) -> np.ndarray:
        # Ranks make the answer the same under every transform.
        ranks = np.sqrt(12) * ((np.argsort(np.argsort(draws, axis=1), axis=1) + 0.5) / len(centred) - 0.5)
        products = ranks * centred * (np.ptp(draws, axis=1, keepdims=True) > 0)
        return np.stack([products.mean(1), products.std(1) / np.sqrt(len(centred))])

    move, error = prediction._reduce(move_and_error, 2)[:, np.isnan(prediction._known.to_numpy())]
    if not move.size:
        return False
    # Forecasts are correlated, so their errors do not average out.
    typical = np.mean(move**2) - STANDARD_ERRORS * np.mean(error**2)
    return bool(
        (np.abs(move) - STANDARD_ERRORS * error).max() > NOTICEABLE or typical > TYPICALLY_NOTICEABLE**2
    )
