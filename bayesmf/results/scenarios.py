"""Conditional forecasts: the fit's own joint forecast, given some of its cells.

The given cells also say which draws of the parameters are the likelier. There are three ways to let them, from
the cheapest: resample the draws by that likelihood; find that it would change nothing; or run the sampler again.
"""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesmf.core.parameters import State, by_series
from bayesmf.data import align_panel, describe_cell
from bayesmf.data.exog import future_exog
from bayesmf.data.lengthening import lengthen
from bayesmf.inference.gibbs.refilter import refilter
from bayesmf.models.inputs import Inputs
from bayesmf.results import cells, updating, weighing
from bayesmf.results.joint_simulator import past_patterns
from bayesmf.results.prediction import Prediction
from bayesmf.results.record import Record
from bayesmf.results.simulator import extend
from bayesmf.results.weighing import Cells, Weighed
from bayesmf.runtime.batches import take

# Resampling must leave an effective sample of this share of the draws.
LEAST_SHARE = 1 / 4
# Where the sizes of future innovations are random, each draw may try so many sets of them.
MOST_TRIES = 32
# Each draw factors a matrix of the given cells. Of more than this, the most surprising series stand for all.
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


def scenario_of(record: Record, horizon: int, given: Any, exog: Any) -> Scenario:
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
    return Scenario(record.model, y, regressors, record.anchor, None, (), periods)


@singledispatch
def conditional_forecast(record: Record, scenario: Scenario, progress: bool) -> Prediction | None:
    """From the fit's own draws; None if they cannot stand for the posterior given the scenario."""
    draws, horizon, given = record.stacked_draws, len(scenario.y) - len(record.y), _given_cells(scenario)
    rng, count = updating.rng_for(record, scenario.y), len(draws.path)

    def under_same_parameters() -> Prediction:
        moved = extend(draws, horizon, rng)
        if len(given.times):
            first = updating.first_affected(scenario.y, updating.changed_cells(record, scenario.y))
            moved = refilter(moved, scenario.padded_problem, first, rng, progress)
        return forecast_from(scenario, moved, record.settings.seed)

    if record.settings.method == "em" or not len(given.times):
        return under_same_parameters()
    problem = record.lengthened_problem(horizon, scenario.exog.to_numpy()[len(record.y) :])
    surprises = given.values - weighing.expected(draws, problem, given)
    chosen = _most_surprising(given, surprises)
    given, surprises = take(given, chosen), surprises[:, chosen]
    patterns = past_patterns(draws, problem, record.anchor.regressors.periods)
    edge = weighing.ragged_edge(draws, problem, given, patterns)
    has_states, tries = any(scale.has_states for scale in draws.parameters.scales), []
    while True:
        tries.append(weighing.weigh(draws, problem, given, surprises, patterns, edge, rng))
        weights = softmax(np.concatenate([own.log_density for own in tries]))
        # More tries make each draw's weight more precise, but they do not make more draws.
        share = 1 / (weights.reshape(-1, count).sum(0) ** 2).sum() / count
        if share >= LEAST_SHARE and chosen.all():
            return forecast_from(scenario, _resampled(draws, tries, weights, rng), record.settings.seed)
        if not has_states or not chosen.all() or share * MOST_TRIES / len(tries) < LEAST_SHARE:
            break
    if has_states:  # the random sizes of future innovations make the weights too noisy to judge by
        return None
    prediction = under_same_parameters()
    return None if _would_move(prediction, tries[0].log_density) else prediction


def forecast_from(scenario: Scenario, draws: State, seed: int) -> Prediction:
    """``draws`` run to the scenario's end, and are given its cells."""
    return cells.missing_cells(scenario, draws, seed, "forecast", scenario.periods)


def _given_cells(scenario: Scenario) -> Cells:
    scaling, problem = scenario.anchor.scaling, scenario.problem
    series, times = np.nonzero(~np.isnan(by_series(scaling.encode(scenario.y))[scenario.periods :].T))
    times, widths = times + scenario.periods, scaling.measurement.widths[series % problem.shape[2]]
    values = [
        problem.y[time + 1 - width : time + 1, own].mean()
        for time, own, width in zip(times, series, widths, strict=True)
    ]
    return Cells(times, series, widths, np.array(values))


def _most_surprising(given: Cells, surprises: np.ndarray) -> np.ndarray:
    """Which cells are weighed."""
    worst = np.zeros(given.series.max() + 1)
    np.maximum.at(worst, given.series, np.abs(surprises.mean(0)))
    return np.argsort(np.argsort(-worst[given.series], kind="stable")) < MOST_CELLS


def _resampled(draws: State, tries: list[Weighed], weights: np.ndarray, rng: np.random.Generator) -> State:
    """By systematic resampling (Kitagawa 1996), which keeps the draws in the order of their chains."""
    count = len(draws.path)
    by_draw = np.arange(len(weights)).reshape(-1, count).T.ravel()
    places = np.searchsorted(weights[by_draw].cumsum(), (np.arange(count) + rng.random()) / count)
    picked = by_draw[places.clip(max=len(weights) - 1)]
    futures = jax.tree.map(lambda *parts: np.concatenate(parts)[picked], *tries)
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
