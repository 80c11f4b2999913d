"""The periods after the last with data: their mean, draws of them, and draws given some of their cells.

Given a draw's parameters and the periods' precisions, the future is linear in independent normal variates. A scenario
moves those by Matheron's rule, which is exact for normal variables. Arrays are (draw, series or factor, time).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from bayesmf.models.components.factors import MEAN_PERSISTENCE
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.components.volatility import covariates_ahead
from bayesmf.models.draws import Draws
from bayesmf.results.innovations.record import InnovationsRecord

# A scenario also bears on the missing cells at the end of a series, in so many periods at most.
EDGE = 24


class Given(NamedTuple):
    """Scaled values of cells, or of means that end in them, in the order of time."""

    series: np.ndarray
    times: np.ndarray
    values: np.ndarray


class Shocks(NamedTuple):
    outside: np.ndarray  # the part of Z outside the factors' corner
    factors: np.ndarray  # standard normal, as are the steps of the mean
    mean_steps: np.ndarray


class Future:
    """``exog`` runs from the panel's start to the last period that is wanted.

    Results begin at ``start``, a little before the data end, and until then are the changes to the stored gaps.
    """

    def __init__(self, record: InnovationsRecord, exog: np.ndarray) -> None:
        self.record, self.plan = record, record.plan
        self.start, self.length = max(self.plan.periods - EDGE, 1), len(exog) - self.plan.periods
        self.edge, self.window = self.plan.periods - self.start, record.filters_over(exog, self.start)
        self.filters = self.window.during(slice(self.edge, None))
        self.covariates = covariates_ahead(self.plan.volatility[1], self.length)

    def sizes(self, draws: Draws) -> np.ndarray:
        return np.exp(draws.scales.log_sizes(self.covariates))

    def factor_path(
        self, draws: Draws, factors: np.ndarray, mean_steps: np.ndarray, fresh: bool = False
    ) -> np.ndarray:
        """From the shocks. A ``fresh`` path starts from zero, and so is the response to them."""
        dynamics, path = draws.dynamics, draws.dynamics.innovation_root @ factors
        steps = dynamics.mean_step[:, None, None] * (dynamics.innovation_root @ mean_steps)
        last, mean = draws.path[..., -1] * (not fresh), draws.last_mean * (not fresh)
        for time in range(path.shape[-1]):
            mean = MEAN_PERSISTENCE * mean + steps[..., time]
            path[..., time] += mean + (dynamics.transition @ last[..., None])[..., 0]
            last = path[..., time]
        return path

    def expected(self, draws: Draws, states: np.ndarray) -> np.ndarray:
        """Of the future periods alone."""
        mean_scale = draws.scales.mean_period_scale()[:, None, None]
        nothing = np.zeros((*draws.last_mean.shape, self.length))
        common = draws.correlations.loadings(self.plan.ranks) @ self.factor_path(draws, nothing, nothing)
        return self.filters.colour(draws.setting, mean_scale * self.sizes(draws) * common, states)[0]

    def draw(
        self, rng: np.random.Generator, draws: Draws, states: np.ndarray, given: Given | None
    ) -> np.ndarray:
        """Neighbouring draws have opposite shocks, which takes most of the Monte Carlo error out of a mean."""
        count, series = draws.setting.shape
        pairs, signs = np.arange(count) // 2, 1 - 2 * (np.arange(count) % 2)[:, None, None]
        normals = (
            rng.standard_normal((pairs[-1] + 1, series + 2 * draws.path.shape[1], self.length))[pairs] * signs
        )
        noise = draws.correlations.colour(normals[:, :series])
        loadings, projection = (
            draws.correlations.loadings(self.plan.ranks),
            draws.correlations.projection(self.plan.ranks),
        )
        shocks = Shocks(noise - loadings @ (projection.mT @ noise), *np.split(normals[:, series:], 2, 1))
        quantiles, half_df = (
            rng.random((pairs[-1] + 1, self.length))[pairs],
            0.5 / draws.scales.inverse_df[:, None],
        )
        shapes, rates = half_df + 0 * quantiles, half_df + 0 * quantiles
        if given is not None:
            scenario = _Scenario(self, draws, given)
            counts, squares = scenario.evidence(self.expected(draws, states))
            shapes, rates = shapes + counts / 2, rates + squares / 2
        precisions = np.maximum(gammaincinv(shapes, quantiles) / rates, LEAST_PRECISION)
        sizes = self.sizes(draws) / np.sqrt(precisions)[:, None]
        innovations = shocks.outside + loadings @ self.factor_path(draws, *shocks[1:])
        values = np.zeros((count, series, self.edge + self.length))
        values[..., self.edge :] = self.filters.colour(draws.setting, sizes * innovations, states)[0]
        return values if given is None else values + scenario.correction(values[..., self.edge :], sizes)


class _Scenario:
    """How the given cells depend on the shocks, and on the innovations of the gaps that end the series."""

    def __init__(self, future: Future, draws: Draws, given: Given) -> None:
        plan, edge = future.plan, future.edge
        self.future, self.draws, self.given = future, draws, given
        time, widths = np.arange(future.start, plan.periods + future.length), plan.widths[given.series, None]
        self.weights = ((time <= given.times[:, None]) & (time > given.times[:, None] - widths)) / widths
        ended = ~np.logical_or.accumulate(plan.published[:, ::-1], 1)[:, ::-1][:, future.start :]
        self.open = np.nonzero(ended & ~plan.absent[:, None] & ended[given.series].any(0))
        log_sizes = draws.scales.log_sizes(plan.volatility[0][..., future.start :])
        self.edge_sizes = (np.exp(log_sizes) / np.sqrt(draws.precisions[:, None, -edge:]))[:, *self.open]
        weights = np.broadcast_to(self.weights, (len(draws.setting), *self.weights.shape))
        self.slopes = future.window.colour_transposed(draws.setting[:, given.series], weights)
        self.loadings = draws.correlations.loadings(plan.ranks)
        self.edge_covariance, self.carried = self._edge()

    def _edge(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the open cells' Z, given the slow mean; and each one's effect on the next factor shock."""
        (series, periods), dynamics, edge = self.open, self.draws.dynamics, self.future.edge
        projection = self.draws.correlations.projection(self.future.plan.ranks)[:, series]
        now = projection @ dynamics.precision_root
        after = projection @ dynamics.transition.mT @ dynamics.precision_root
        carried = after * (periods == edge - 1)[:, None]
        within = self.draws.correlations.entries(series, inverse=True) - projection @ projection.mT
        within += now @ now.mT + after @ after.mT - carried @ carried.mT
        across = (periods[:, None] == periods + 1) * (now @ after.mT)
        return np.linalg.inv((periods[:, None] == periods) * within - across - across.mT), carried

    def evidence(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each period's precision: how many cells are given, and their squared standardised errors in turn."""
        root = np.linalg.cholesky(self._covariance(self.future.sizes(self.draws))[0])
        squares = np.linalg.solve(root, self._residuals(expected)[..., None])[..., 0] ** 2
        periods = self.given.times[:, None] == self.future.plan.periods + np.arange(self.future.length)
        return periods.sum(0), squares @ periods

    def correction(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        future, draws, edge = self.future, self.draws, self.future.edge
        covariance, slopes, by_shock, by_step, by_edge = self._covariance(sizes)
        weights = np.linalg.solve(covariance, self._residuals(values)[..., None])
        members = np.arange(values.shape[1])[:, None] == self.given.series
        pull, moves = members @ (weights * slopes), self.edge_covariance @ (by_edge.mT @ weights)
        factors, steps = ((weights[..., None] * own).sum(1) for own in (by_shock, by_step))
        factors[..., :1] += self.carried.mT @ moves
        path = future.factor_path(draws, factors, steps, fresh=True) - self.loadings.mT @ pull
        errors = np.zeros((*values.shape[:2], edge + future.length))
        errors[..., edge:] = sizes * (draws.correlations.times(pull) + self.loadings @ path)
        errors[:, self.open[0], self.open[1]] = moves[..., 0] * self.edge_sizes
        first = self.open[1].min(initial=edge)
        errors[..., first:] = future.window.during(slice(first, None)).colour(
            draws.setting, errors[..., first:]
        )[0]
        return errors

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        """The given values less those that the future ``values`` and the stored gaps imply."""
        plan, series, edge = self.future.plan, self.given.series, self.future.edge
        implied = np.vecdot(values[:, series], self.weights[:, edge:])
        for cell in np.flatnonzero(self.weights[:, :edge].any(1)):
            own, weights = (
                plan.gaps.of_series(series[cell]),
                np.pad(self.weights[cell, :edge], (self.future.start, 0)),
            )
            implied[:, cell] += plan.values[series[cell]] @ weights
            implied[:, cell] += self.draws.gaps[:, own] @ (plan.gaps.directions(own) @ weights)
        return self.given.values - implied

    def _covariance(self, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of the given cells, with their slopes in Z, the factors' shocks, the mean's steps and the open cells."""
        series, dynamics = self.given.series, self.draws.dynamics
        slopes, loadings = self.slopes[..., self.future.edge :] * sizes[:, series], self.loadings[:, series]
        covariance = (self.draws.correlations.entries(series) - loadings @ loadings.mT) * (slopes @ slopes.mT)
        by_shock = loadings[..., None] * slopes[:, :, None]
        by_step = by_shock.copy()
        for time in reversed(range(self.future.length - 1)):
            by_shock[..., time] += by_shock[..., time + 1] @ dynamics.transition
            by_step[..., time] = by_shock[..., time] + MEAN_PERSISTENCE * by_step[..., time + 1]
        root = dynamics.innovation_root.mT[:, None]
        by_shock, by_step = root @ by_shock, dynamics.mean_step[:, None, None, None] * (root @ by_step)
        flat = np.concatenate([by_shock, by_step], 2).reshape(*slopes.shape[:2], -1)
        covariance += flat @ flat.mT
        by_edge = (
            (series[:, None] == self.open[0]) * self.slopes[..., self.open[1]] * self.edge_sizes[:, None]
        )
        by_edge += by_shock[..., 0] @ self.carried.mT
        return covariance + by_edge @ self.edge_covariance @ by_edge.mT, slopes, by_shock, by_step, by_edge
