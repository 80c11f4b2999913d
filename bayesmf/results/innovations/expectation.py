"""The expected panel as a linear function of the data, for news. The factors' slow mean is integrated out."""

import numpy as np
import scipy

from bayesmf.core.problem import Problem
from bayesmf.models.components.factors import MeanSmoother, lagged
from bayesmf.models.components.volatility import covariates_ahead
from bayesmf.models.observations.gaps import Gaps
from bayesmf.results import news
from bayesmf.results.innovations.record import InnovationsRecord
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.statespace.pattern import paired_cells

# The latest so many of a fit's gaps respond to news. Earlier ones stay as they were drawn.
MOST_GAPS = 600


class Precision:
    """Of the panel (series, time) under one draw, among the series that have data."""

    def __init__(self, view: "InnovationsView", draw: int) -> None:
        record, plan, present = view.fitted, view.fitted.plan, view.present
        draws = record.draws.some(view.chosen[draw : draw + 1])
        added = ((0, 0), (0, view.covariates.shape[2] - plan.periods))
        self.multipliers = draws._replace(
            precisions=np.pad(draws.precisions, added, constant_values=1.0)
        ).multipliers(view.covariates)[0, present]
        self.within_sums, self.missing = (
            np.pad(plan.gaps.moves(draws.gaps[0] * own), added)[present]
            for own in (plan.gaps.paired, ~plan.gaps.paired)
        )
        self.bridged = np.pad(plan.values, added)[present]
        self.filters, self.setting, self.first = (
            view.filters,
            draws.setting[0, present],
            plan.first_sd[present] ** -2,
        )
        inverse, loadings = (
            np.linalg.inv(draws.correlations.entries(present)[0]),
            draws.correlations.loadings(plan.ranks),
        )
        self.projection, dynamics = inverse @ loadings[0, present], take(draws.dynamics, 0)
        self.outside = inverse - self.projection @ self.projection.T
        self.now, self.before = dynamics.precision_root.T, dynamics.precision_root.T @ dynamics.transition
        self.smoother = MeanSmoother(np.asarray(dynamics.mean_ratio), self.multipliers.shape[1])

    def times(self, values: np.ndarray) -> np.ndarray:
        innovations = self.filters.whiten(self.setting, values)[:, 1:] * self.multipliers
        path = self.projection.T @ innovations
        shocks = self.now @ path - self.before @ lagged(path)
        shocks -= self.smoother.means(shocks)
        pull = self.now.T @ shocks
        pull[:, :-1] -= self.before.T @ shocks[:, 1:]
        slopes = (self.outside @ innovations + self.projection @ pull) * self.multipliers
        result = self.filters.whiten_transposed(self.setting, np.pad(slopes, ((0, 0), (1, 0))))
        result[:, 0] += self.first * values[:, 0]
        return result

    def among(self, gaps: Gaps) -> np.ndarray:
        start, own = int(gaps.times.min()), gaps.series
        errors = self.filters.during(slice(start, None)).whiten(
            self.setting[own], gaps.directions()[:, start:]
        )
        columns = np.pad(errors, ((0, 0), (start, 0)))[:, 1:] * self.multipliers[own]
        path = self.projection[own, :, None] * columns[:, None]
        shocks, tail = self.now @ path - self.before @ lagged(path), slice(max(start - 1, 0), None)
        left = shocks - self.smoother.means(shocks.reshape(-1, shocks.shape[2])).reshape(shocks.shape)
        matrix = self.outside[np.ix_(own, own)] * (columns[:, tail] @ columns[:, tail].T)
        matrix += shocks[..., tail].reshape(len(own), -1) @ left[..., tail].reshape(len(own), -1).T
        return matrix + np.diag((gaps.times == 0) * self.first[own])


class Expectation:
    """Given the cells that ``problem`` has. Its tables are (time, series)."""

    def __init__(self, view: "InnovationsView", precision: Precision, problem: Problem) -> None:
        self.present, self.precision = view.present, precision
        self.known, continues = (
            own.T[view.present] for own in (problem.pattern.observed, paired_cells(problem.pattern))
        )
        self.gaps = Gaps((~self.known | continues) & ~view.held, continues)
        self.root = scipy.linalg.cho_factor(precision.among(self.gaps)) if len(self.gaps) else None

    def completed(self, y: np.ndarray) -> np.ndarray:
        drawn = self.precision.bridged + self.precision.missing
        values = np.where(self.known, y.T[self.present], drawn) + self.precision.within_sums
        return self._table(values - self._projected(self.precision.times(values)), y.shape)

    def weights(self, target: np.ndarray) -> np.ndarray:
        own = target.T[self.present]
        return self._table((own - self.precision.times(self._projected(own))) * self.known, target.shape)

    def _projected(self, slopes: np.ndarray) -> np.ndarray:
        if self.root is None:
            return 0 * slopes
        return self.gaps.moves(scipy.linalg.cho_solve(self.root, self.gaps.along(slopes)))

    def _table(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        table = np.zeros(shape)
        table[:, self.present] = values.T
        return table


class InnovationsView(news.View):
    def __init__(self, record: InnovationsRecord, regressors: np.ndarray, target: np.ndarray) -> None:
        super().__init__(record, regressors, target)
        plan, self.fitted = record.plan, record
        self.present, self.chosen = (
            np.flatnonzero(~plan.absent),
            evenly_spaced(news.DRAWS, len(record.draws.path)),
        )
        if not self.target[:, self.present].any():
            raise ValueError(
                "target lies in a series that was never observed, so it has no news. Choose another cell."
            )
        self.filters = record.filters_over(regressors, 0)
        ahead = covariates_ahead(plan.volatility[1], len(target) - plan.periods)
        self.covariates, held = (
            np.concatenate([plan.volatility[0], ahead], 2),
            np.zeros(self.target.T.shape, bool),
        )
        early = np.argsort(plan.gaps.times, kind="stable")[:-MOST_GAPS]
        held[plan.gaps.series[early], plan.gaps.times[early]] = True
        self.held = held[self.present]

    def expectations(self, draw: int, *problems: Problem) -> list[Expectation]:
        precision = Precision(self, draw)
        return [Expectation(self, precision, problem) for problem in problems]


news.view_of.register(InnovationsRecord, InnovationsView)
