"""Why a prediction moved between two fits (Bańbura and Modugno 2014).

Given the parameters, a prediction is linear in the data. A revision counts with the weight that its cell had. A
release counts with its new weight, times how far it is from what the revised old data led one to expect.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.core.parameters import Parameters, State, by_series
from bayesmf.core.problem import Problem
from bayesmf.data import describe_cell
from bayesmf.data.exog import future_exog
from bayesmf.data.labels import cell_of
from bayesmf.data.lengthening import lengthen
from bayesmf.plots.news import waterfall
from bayesmf.results.expectation import Expectation
from bayesmf.results.impulses import loadings_of
from bayesmf.results.joint_simulator import past_patterns
from bayesmf.results.record import Record
from bayesmf.results.simulator import extend
from bayesmf.runtime.batches import some_of, take
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import in_threads
from bayesmf.terms.student import StudentTails

# The noise is integrated out, so these few draws of the parameters leave an error like that of all a fit's draws.
DRAWS = 100
# A remainder smaller than this, where a typical change is 1, is rounding error.
ROUNDING = 1e-7


class News(pd.DataFrame):
    """Why the prediction of one cell moved, as the DataFrame that `bayesmf.Fit.news` returns.

    It has a line for each cell that was released or revised, with the largest impact first, and these columns:

    - ``kind`` is ``"release"`` or ``"revision"``. A last line of the kind ``"model"`` holds whatever else moved the
      prediction, such as new parameters after a refit.
    - ``time``, ``row`` and ``col`` are the cell's labels.
    - ``expected`` is what the earlier data implied for a release, or the old value of a revised cell.
    - ``actual`` is the new value, and ``surprise`` is that less the expected one.
    - ``weight`` is how far a unit of surprise moves the target.
    - ``impact`` is how far this surprise moved it, in the target's units.

    ``attrs["target"]`` names the cell that is predicted, and ``attrs["before"]`` and ``attrs["after"]`` hold its two
    predictions. The impacts sum to their difference.
    """

    def plot(self, most: int = 12, *, ax: Any = None) -> np.ndarray:
        """Draw the steps from the old prediction to the new, and return the one matplotlib axes in an array.

        Parameters
        ----------
        most
            How many of the largest steps get a bar of their own. A step is one series' releases, or its revisions.
            The rest share one bar.
        ax
            Your own axes. By default a new figure is made.
        """
        return waterfall(self, most, ax)


class Effects(NamedTuple):
    """The target before and after, on its transform's scale; and for each changed cell, in scaled units."""

    before: Any
    after: Any
    surprises: Any
    weights: Any
    impacts: Any


def news(new: Record, old: Record, target: Any, exog: Any, progress: bool) -> News:
    _check_comparable(new, old)
    time, row, col = cell = cell_of(target, new.y, "target", ("time", "row", "col"))
    y, scaling = lengthen(new.y, max(time + 1 - len(new.y), 0)), new.anchor.scaling
    width = scaling.measurement.widths[col]
    if not np.isnan(scaling.constants[row, col]) or time + 1 < width:
        raise ValueError(
            f"target is {describe_cell(y, cell)}, which lies in a constant series, or covers periods before the "
            "panel's start. Choose another cell."
        )
    regressors = np.vstack([new.exog, future_exog(exog, y, new.exog)])
    functional = np.zeros(y.shape)
    functional[time + 1 - width : time + 1, row, col] = 1 / width

    was = lengthen(old.y, len(new.y) - len(old.y)).where(new.y.notnull().to_numpy())
    changed = np.nonzero(~np.isnan(scaling.encode(new.y)) & (was.to_numpy() != new.y.to_numpy()))
    views = view_of(old, regressors, functional), view_of(new, regressors, functional)
    effects = _mean_effects(*views, was, changed, progress)
    result = _table(new, was, changed, effects, (row, col))
    result.attrs["target"] = describe_cell(y, cell)
    return result


@singledispatch
def view_of(record: Record, regressors: np.ndarray, target: np.ndarray) -> "View":
    return _LevelsView(record, regressors, target)


class View(ABC):
    """One fit's part in the comparison: a few of its draws and its data, both carried to the target's period."""

    def __init__(self, record: Record, regressors: np.ndarray, target: np.ndarray) -> None:
        horizon, scaling = len(target) - len(record.y), record.anchor.scaling
        self.record, self.future = record, regressors[len(record.y) :]
        self.problem = record.lengthened_problem(horizon, self.future)
        self.target, self.seed = by_series(target), record.settings.seed
        known = record.anchor.regressors.known(np.arange(len(target)))
        self.unit = (target * scaling.scale).sum()
        self.offset = (target * (known * scaling.scale + scaling.centre)).sum()

    def problem_with(self, y: xr.DataArray) -> Problem:
        """Other data, under the volatility that the fit's own data imply."""
        other = replace(self.record, y=y).lengthened_problem(len(self.future), self.future)
        return other._replace(covariates=self.problem.covariates)

    @abstractmethod
    def expectations(self, draw: int, *problems: Problem) -> list[Any]:
        """For each, an object with the methods ``completed`` and ``weights`` of an `Expectation`."""

    def predicted(self, expectation: Expectation) -> float:
        """The target, after the transform."""
        return self.offset + self.unit * (self.target * expectation.completed(self.problem.y)).sum()


class _LevelsView(View):
    def __init__(self, record: Record, regressors: np.ndarray, target: np.ndarray) -> None:
        super().__init__(record, regressors, target)
        self.draws: State = extend(some_of(record.stacked_draws, DRAWS), len(self.future), None)
        self.patterns = past_patterns(record.stacked_draws, self.problem, record.anchor.regressors.periods)

    def expectations(self, draw: int, *problems: Problem) -> list[Expectation]:
        parameters = self.parameters(draw)
        return [Expectation(parameters, problem, self.patterns) for problem in problems]

    def parameters(self, draw: int) -> Parameters:
        """With Student weights, which no draw keeps, drawn given its path."""
        own, problem = take(self.draws.parameters, draw), self.problem
        own = own.resumed(problem.y.shape, problem.covariates)
        for tails in (scale for scale in own.scales if isinstance(scale, StudentTails)):
            loadings = loadings_of(take(self.draws.parameters, [draw]), np.arange(problem.y.shape[1]))[0]
            system, signal = Expectation(own, problem, self.patterns), self.draws.path[draw] @ loadings.T
            noise = system.completed(problem.y, signal) - signal - system.mean
            squares = (system.whitener @ noise.ravel()).reshape(noise.shape) ** 2
            df = tails.degrees_of_freedom
            weights = np.random.default_rng([self.seed, draw]).chisquare(df + 1, noise.shape) / (df + squares)
            own = own.with_scale(replace(tails, weights=weights))
        return own


def _mean_effects(
    earlier: View, later: View, was: xr.DataArray, changed: tuple[np.ndarray, ...], progress: bool
) -> Effects:
    """``was`` holds the old values of the cells that both fits have, and ``changed`` lists those of the table."""
    new, times = later.record, changed[0]
    unrevised, revised = later.problem_with(was), later.problem_with(new.y.where(was.notnull().to_numpy()))
    had, series = revised.pattern.observed, np.ravel_multi_index(changed[1:], new.y.shape[1:])
    widths = new.anchor.scaling.measurement.widths[changed[2]]

    def over_spans(cells: np.ndarray) -> Any:
        return sum((back < widths) * cells[times - back, series] for back in range(widths.max(initial=1)))

    def one(draw: int) -> Effects:
        (first,), (then, now) = (
            earlier.expectations(draw, earlier.problem),
            later.expectations(draw, revised, later.problem),
        )
        surprises = np.where(had, revised.y - unrevised.y, later.problem.y - then.completed(revised.y))
        weights = over_spans(np.where(had, then.weights(later.target), now.weights(later.target)))
        surprises = over_spans(surprises) / widths
        bar.advance(1)
        return Effects(
            earlier.predicted(first), later.predicted(now), surprises, weights, weights * surprises
        )

    count = 1 if new.settings.method == earlier.record.settings.method == "em" else DRAWS
    with progress_bar("News", count, progress) as bar:
        return Effects(*(np.mean(own, 0) for own in zip(*in_threads(one, range(count), bar), strict=True)))


def _table(
    new: Record, was: xr.DataArray, changed: tuple[np.ndarray, ...], effects: Effects, target: tuple[int, int]
) -> News:
    """In the data's units. One rate converts all impacts, so that they still add up to the change."""
    scaling, measurement, cols = new.anchor.scaling, new.anchor.scaling.measurement, changed[2]
    published, unit = partial(measurement.published, col=target[1]), scaling.scale[target]
    rate, units = unit * _rate(effects.before, effects.after, published), scaling.scale[changed[1:]]
    actual, previous = new.y.to_numpy()[changed], was.to_numpy()[changed]
    level = measurement.forward(new.y)[changed]
    foreseen = level - effects.surprises * units
    expected, rates = np.empty((2, len(cols)))
    for col in np.unique(cols):
        here, own = cols == col, partial(measurement.published, col=col)
        expected[here], rates[here] = own(foreseen[here]), _rate(foreseen[here], level[here], own)
    expected = np.where(np.isnan(previous), expected, previous)

    columns: dict[str, Any] = {"kind": np.where(np.isnan(previous), "release", "revision").astype(object)}
    for role, dim, positions in zip(("time", "row", "col"), new.y.dims, changed, strict=True):
        columns[role] = new.y.get_index(dim)[positions].astype(object)
    columns |= {"expected": expected, "actual": actual, "surprise": actual - expected}
    columns["weight"] = rate * effects.weights / units / np.where(rates > 0, rates, np.nan)
    columns["impact"] = rate * effects.impacts
    table = pd.DataFrame(columns).sort_values("impact", key=lambda own: -own.abs(), ignore_index=True)
    if abs(rest := (effects.after - effects.before) / unit - effects.impacts.sum()) > ROUNDING:
        table.loc[len(table), ["kind", "impact"]] = "model", rate * rest
    result = News(table)
    result.attrs = {"before": float(published(effects.before)), "after": float(published(effects.after))}
    return result


def _rate(start: Any, end: Any, function: Callable[[Any], Any]) -> Any:
    """The mean slope of ``function`` between two points, however close."""
    step = np.where(np.abs(end - start) > 1e-6 * (1 + np.abs(start)), end - start, 1e-6 * (1 + np.abs(start)))
    return (function(start + step) - function(start)) / step


def _check_comparable(new: Record, old: Record) -> None:
    if len(old.y) > len(new.y):
        raise ValueError("The earlier fit has more periods than this one. Call later.news(earlier, target).")
    for dim, other in zip(new.y.dims, old.y.dims, strict=True):
        ours, theirs = new.y.get_index(dim), old.y.get_index(other)
        if not (ours[: len(theirs)] if dim == new.y.dims[0] else ours).equals(theirs):
            raise ValueError(
                f"The two fits differ in the labels of {dim!r}. They need the same rows, columns and first period, "
                "as a fit and its update have."
            )
    measured_alike = new.anchor.scaling.measurement.equals(old.anchor.scaling.measurement)
    if not measured_alike or list(new.exog) != list(old.exog):
        raise ValueError(
            "The two fits differ in transform, aggregation or exog. Compare a fit with its update."
        )
