"""The expected panel under a few of a fit's draws, as a linear function of the data. Tables are (series, time)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmf.models.problem import Problem
from bayesmf.models.system import extend, residual_of, signal_of, system_of, whole_window
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.statespace.conditioning import Conditional
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.pattern import cell_tables
from bayesmf.statespace.smoothing import BlockSmoother
from bayesmf.statespace.system import System, Table
from bayesmf.statespace.unknowns import split_cells

# The noise is integrated out, so these few draws of the parameters leave an error like that of all a fit's draws.
DRAWS = 100
# In the innovations, the latest so many of a fit's gaps respond to news. Earlier ones stay as they were drawn.
MOST_GAPS = 600


class Expectation(NamedTuple):
    completed: Callable[[np.ndarray], Table]  # from the data to the expected value of every cell
    weights: Callable[
        [np.ndarray], Table
    ]  # from weights on those cells to the same sum's weights on the data


class View(ABC):
    """One fit's part in a comparison: a few of its draws and its data, both carried to the target's period."""

    def __init__(self, record: Record, regressors: np.ndarray, target: np.ndarray) -> None:
        horizon, scaling = len(target) - len(record.y), record.anchor.scaling
        self.record, self.regressors, self.future = record, regressors, regressors[len(record.y) :]
        self.problem, self.target = record.lengthened_problem(horizon, self.future), by_series(target).T
        self.chosen = record.resampled(np.arange(record.count))[evenly_spaced(DRAWS, record.count)]
        known = record.anchor.regressors.known(np.arange(len(target)))
        shifts = record.expected_shifts(regressors)
        self.unit = (target * scaling.scale).sum()
        self.offset = (target * (known * scaling.scale + scaling.centre + shifts)).sum()

    def problem_with(self, y: xr.DataArray) -> Problem:
        """Other data, under the volatility that the fit's own data imply."""
        other = replace(self.record, y=y).lengthened_problem(len(self.future), self.future)
        return other._replace(covariates=self.problem.covariates)

    @abstractmethod
    def expectations(self, which: slice, *problems: Problem) -> list[Expectation]:
        """Under a batch of the chosen draws, given the cells that each problem has."""

    def predicted(self, expectation: Expectation) -> np.ndarray:
        """The target, after the transform."""
        return self.offset + self.unit * (self.target * expectation.completed(self.problem.y.T)).sum((1, 2))


def view_of(record: Record, regressors: np.ndarray, target: np.ndarray) -> View:
    return (_InnovationsView if isinstance(record, InnovationsRecord) else _LevelsView)(
        record, regressors, target
    )


class _LevelsView(View):
    """As in the fit, the path is learnt as if the series were independent, and the gaps given the path."""

    def __init__(self, record: Record, regressors: np.ndarray, target: np.ndarray) -> None:
        super().__init__(record, regressors, target)
        self.draws = extend(take(record.draws, self.chosen), len(self.future), None)
        self.residual = residual_of(record.stacked_draws, self.problem, record.anchor.regressors.periods)

    def expectations(self, which: slice, *problems: Problem) -> list[Expectation]:
        draws, window = take(self.draws, which), whole_window(self.problem)
        system = system_of(draws.parameters, window, True, self.residual)
        mean = signal_of(draws, window, blocks=())
        if system.df is not None:  # no draw keeps its Student weights, so they are drawn given its path
            given_path = _in_levels(
                system._replace(blocks=None), signal := signal_of(draws, window), self.problem
            )
            innovations = system.standardised(given_path.completed(self.problem.y.T) - signal)
            system = system.with_weights(
                np.random.default_rng([self.record.settings.seed, which.start]), innovations
            )
        return [_in_levels(system, mean, problem) for problem in problems]


def _in_levels(system: System, mean: Table, problem: Problem) -> Expectation:
    gaps = split_cells(*cell_tables(problem.pattern)[:2], len(problem.y))[0]
    noise = Conditional(system._replace(blocks=None), gaps)
    blocks = system.blocks and BlockSmoother(system, gaps)

    def completed(y: np.ndarray) -> Table:
        signal = mean + (blocks.signal(y - mean) if blocks else 0.0)
        return signal + noise.draw(y - signal, None).values

    def weights(target: np.ndarray) -> Table:
        own = noise.weights(target)
        return own + (blocks.transposed(target - own) if blocks else 0.0)

    return Expectation(completed, weights)


class _InnovationsView(View):
    """Among the series that have data, with the factors' slow mean integrated out."""

    record: InnovationsRecord

    def __init__(self, record: Record, regressors: np.ndarray, target: np.ndarray) -> None:
        super().__init__(record, regressors, target)
        plan = self.record.plan
        self.present, self.system_of = np.flatnonzero(~plan.absent), self.record.systems(regressors, 1)
        if not self.target[self.present].any():
            raise ValueError(
                "target lies in a series that was never observed, so it has no news. Choose another cell."
            )
        self.held = np.zeros(self.target.shape, bool)
        early = np.argsort(plan.gaps.times, kind="stable")[:-MOST_GAPS]
        self.held[plan.gaps.series[early], plan.gaps.times[early]] = self.held[:, 0] = True

    def expectations(self, which: slice, *problems: Problem) -> list[Expectation]:
        plan, present, draws = self.record.plan, self.present, self.record.draws.some(self.chosen[which])
        system, law = self.system_of(draws), draws.innovations(plan.ranks, None)
        if len(present) < len(plan.values):
            among, loadings = draws.correlations.among(present), law.loadings[:, present]
            law = replace(law, correlation=among, loadings=loadings, projection=among.solve(loadings))
        system = System(system.own.part(present, slice(None)), system.sizes[:, present], law)
        added = ((0, 0), (0, 0), (0, self.target.shape[1] - plan.periods))
        within_sums, missing = (
            plan.gaps.moves(draws.gaps * own) for own in (plan.gaps.paired, ~plan.gaps.paired)
        )
        within_sums, drawn = (np.pad(own, added)[:, present] for own in (within_sums, plan.values + missing))

        def expectation(problem: Problem) -> Expectation:
            """The first period sets each series' level, so the system is that of the changes since then."""
            observed, paired, _ = (own[present] for own in cell_tables(problem.pattern))
            gaps = split_cells(observed[:, 1:], paired[:, 1:], len(problem.y) - 1, self.held[present, 1:])[0]
            conditional = Conditional(system, gaps)

            def completed(y: np.ndarray) -> Table:
                values = np.where(observed, y[present], drawn) + within_sums
                values[..., 1:] = (
                    values[..., :1] + conditional.draw(values[..., 1:] - values[..., :1], None).values
                )
                return self._table(values)

            def weights(target: np.ndarray) -> Table:
                later = conditional.weights(target[present, 1:])
                first = target[present].sum(1, keepdims=True) - later.sum(2, keepdims=True)
                return self._table(np.concatenate([first, later], 2) * observed)

            return Expectation(completed, weights)

        return list(map(expectation, problems))

    def _table(self, values: Table) -> Table:
        table = np.zeros((len(values), *self.target.shape))
        table[:, self.present] = values
        return table
