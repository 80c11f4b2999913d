"""Forecasts, scenarios, responses, news and the log likelihood under one draw, against the dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from bayesmf.models.components.scales import LEAST_PRECISION, NORMAL_TAIL
from bayesmf.models.components.volatility import covariates_ahead
from bayesmf.models.plan import design_over
from bayesmf.results import expectation, model_checks, next_periods, responses
from bayesmf.results.innovation_cells import draw_future
from bayesmf.results.innovations import checks
from bayesmf.statespace.unknowns import Gaps, Given
from tests.innovations import oracle

PAST, HORIZON, PAIRS = 20, 4, 4000
EXOG, CELLS = np.zeros((PAST + HORIZON, 0)), np.eye(6 * (PAST + HORIZON))
AHEAD = np.tile(np.arange(PAST + HORIZON) >= PAST, 6)
# The filters' level is not quite diffuse, and their tables have single precision.
CLOSE = {"rtol": 1e-3, "atol": 1e-3}


def with_tail(draw, inverse_df):
    return draw._replace(scales=draw.scales._replace(inverse_df=np.array(inverse_df)))


def holding(record, draw):
    return replace(record, posterior=record.posterior._replace(draws=oracle.repeated(draw, 1)))


def completed(plan, draw):
    return np.pad(plan.values + plan.gaps.moves(draw.gaps), ((0, 0), (0, HORIZON))).ravel()


def long_moments(record, draw, last_mean_known=True):
    past, memory = record.plan.volatility
    covariates = np.concatenate([past, covariates_ahead(memory, HORIZON)], 2)
    known = np.repeat(draw.last_mean[:, None], PAST - 1, 1) if last_mean_known else None
    return oracle.panel_moments(record, draw, design_over(record, EXOG), covariates, known)


def given_the_past(record, draw):
    return oracle.conditional(
        *long_moments(record, draw), CELLS[~AHEAD], completed(record.plan, draw)[~AHEAD]
    )


def scenario(plan, cells):
    """The given cells' series, periods and values, and their readings of the flattened panel."""
    series, times, values = map(np.array, zip(*cells, strict=True))
    tables = (CELLS[own].reshape(6, -1) > 0 for own in series * (PAST + HORIZON) + times)
    return series, times, values, np.vstack([oracle.readings(own, plan.widths) for own in tables])


def drawn(record, draws, cells=(), edge=None):
    """Whole panels. The cells of the ``edge``, a table, may move with the given ones."""
    plan, start, given, targets = record.plan, PAST - 2, None, None
    if cells:
        series, times, targets, lines = scenario(plan, cells)
        given = Given(
            series, times - start, lines.reshape(-1, 6, PAST + HORIZON)[range(len(cells)), series, start:]
        )
    free = np.zeros((6, 2), bool) if edge is None else edge[:, start:PAST]
    past, system = plan.values + plan.gaps.moves(draws.gaps), record.systems(EXOG, start)(draws)
    arguments = Gaps(free, np.zeros_like(free)), given, past[..., start:], targets, record.start(draws)
    later = draw_future(np.random.default_rng(0), system, draws.scales.inverse_df, *arguments)
    return np.concatenate([past[..., :start], later], 2)


@pytest.mark.parametrize(
    "cells", [[], [(0, 20, 2.0), (2, 22, -1.0), (3, 23, 1.5)]], ids=["forecast", "scenario"]
)
def test_the_future_has_the_dense_conditional(record, draw, cells):
    """Here the series that end early count as published, so that a scenario moves only the future."""
    draw = with_tail(draw, NORMAL_TAIL)
    (mean, covariance), free = given_the_past(record, draw), AHEAD.copy()
    if cells:
        series, times, targets, lines = scenario(record.plan, cells)
        mean, covariance = oracle.conditional(mean, covariance, lines, targets)
        free[series * (PAST + HORIZON) + times] = False
    values = drawn(record, oracle.repeated(draw, 2 * PAIRS), cells)[..., -HORIZON:].reshape(2 * PAIRS, -1)
    np.testing.assert_allclose(values.mean(0), mean[AHEAD], **CLOSE)
    assert (
        oracle.worst_moment(values[::2, free[AHEAD]], mean[free], covariance[np.ix_(free, free)])
        < oracle.LIMIT
    )


def edge_scenario(record, draw):
    """Draws of the ragged edge and the future, given a mean that straddles them; and their dense moments."""
    plan, rng = record.plan, np.random.default_rng(0)
    ended = np.zeros((6, PAST + HORIZON), bool)
    ended[1::2, 18:PAST] = ended[4, 19] = True
    edge, held = ended.ravel(), ~AHEAD & ~ended.ravel()
    mean, covariance = oracle.conditional(
        *long_moments(record, draw), CELLS[held], completed(plan, draw)[held]
    )
    draws, coordinates = oracle.repeated(draw, PAIRS), ended[plan.gaps.series, plan.gaps.times]
    draws.gaps[:, coordinates] = rng.multivariate_normal(mean[edge], covariance[np.ix_(edge, edge)], PAIRS)
    draws.gaps[:, coordinates] -= plan.values[ended[:, :PAST]]
    draws = draws._replace(path=draws.correlations.projection(plan.ranks).mT @ record.innovations(draws))
    draws = draws.some(np.arange(2 * PAIRS) // 2)
    cells = [(1, 20, 2.0), (4, 21, -1.0)]
    series, times, targets, lines = scenario(plan, cells)
    panels, free = drawn(record, draws, cells, ended)[::2].reshape(PAIRS, -1), ~held
    np.testing.assert_allclose(panels @ lines.T - targets, 0, atol=1e-6)
    free[series * (PAST + HORIZON) + times] = False
    mean, covariance = oracle.conditional(mean, covariance, lines, targets)
    return panels[:, free], mean[free], covariance[np.ix_(free, free)]


def test_a_scenario_moves_the_ragged_edge_exactly_if_the_slow_mean_is_known(record, draw):
    dynamics = draw.dynamics._replace(mean_ratio=np.array(1e-12))
    draw = with_tail(draw, NORMAL_TAIL)._replace(dynamics=dynamics, last_mean=np.zeros(4))
    assert oracle.worst_moment(*edge_scenario(record, draw)) < oracle.LIMIT


def test_the_expected_future_is_the_mean_of_its_draws_under_heavy_tails(record, draw):
    draw = with_tail(draw, 0.4)
    values = drawn(record, oracle.repeated(draw, 10 * PAIRS))[..., -HORIZON:]
    pairs, scaling = (values[::2] + values[1::2]) / 2, record.anchor.scaling
    means = (next_periods.means(holding(record, draw))[0, 0].to_numpy() - scaling.centre) / scaling.scale
    errors = pairs.mean(0) - means.reshape(HORIZON, 6).T
    assert np.abs(errors / stats.sem(pairs)).max() < oracle.LIMIT


@pytest.mark.parametrize("size", [None, 0.5])
def test_responses_are_regressions_on_the_surprise(record, draw, size):
    draw, scale = with_tail(draw, NORMAL_TAIL), record.anchor.scaling.scale.reshape(6, 1)
    covariances = given_the_past(record, draw)[1][2 * (PAST + HORIZON) + PAST, AHEAD].reshape(6, -1)
    surprise = np.sqrt(covariances[2, 0]) if size is None else size / scale[2]
    sampler = responses.response_sampler(holding(record, draw), (1, 0), HORIZON - 1, size)(slice(None))
    found = [sampler(row, col)[:, 0] for row, col in np.ndindex(3, 2)]
    np.testing.assert_allclose(found, covariances / covariances[2, 0] * surprise * scale, **CLOSE)


@pytest.mark.parametrize("most_gaps", [600, 25], ids=["all gaps", "early gaps held"])
def test_news_rests_on_the_dense_expectation(record, draw, most_gaps, monkeypatch):
    monkeypatch.setattr(expectation, "MOST_GAPS", most_gaps)
    plan, target = record.plan, np.zeros((PAST + HORIZON, 3, 2))
    target[21:, 0, 1] = 1 / 3
    view = expectation.view_of(holding(record, draw), EXOG, target)
    (found,) = view.expectations(slice(1), view.problem)
    assert view.held[:, 1:].any() == (most_gaps < len(plan.gaps))
    published = oracle.readings(np.pad(plan.published, ((0, 0), (0, HORIZON))), plan.widths)
    held = view.held & ~np.pad(plan.published, ((0, 0), (0, HORIZON)))
    lines, prior = np.vstack([published, CELLS[held.ravel()]]), long_moments(record, draw, False)
    mean = oracle.conditional(*prior, lines, lines @ completed(plan, draw))[0]
    np.testing.assert_allclose(found.completed(view.problem.y.T).ravel(), mean, **CLOSE)
    weights = np.linalg.solve(lines @ prior[1] @ lines.T, lines @ prior[1] @ view.target.ravel())
    found_weights = (published > 0) @ found.weights(view.target).ravel()
    # A cell that is held inside a mean moves with that mean.
    expected = weights[: len(published)] + (published[:, held.ravel()] > 0) @ weights[len(published) :]
    np.testing.assert_allclose(found_weights, expected, **CLOSE)


def over_precision(log_density, inverse_df):
    """The log of a density's expectation over a period's precision, by the trapezoid rule on a fine grid."""
    law, logs = (
        stats.gamma(0.5 / inverse_df, scale=2 * inverse_df),
        np.linspace(np.log(LEAST_PRECISION), 5, 8000),
    )
    values = log_density(np.exp(logs))
    above = values + law.logpdf(np.exp(logs)) + logs
    total = np.log(integrate.trapezoid(np.exp(above - above.max()), logs)) + above.max()
    return np.logaddexp(total, values[0] + law.logcdf(LEAST_PRECISION))


@pytest.mark.parametrize("inverse_df", [0.4, 0.02])
def test_the_log_likelihood_is_each_period_given_the_past(record, draw, inverse_df):
    plan, draw = record.plan, with_tail(draw, inverse_df)
    matrix = oracle.panel_map(record, draw, plan.design, plan.volatility[0])
    innovations = np.linalg.solve(matrix, completed(plan, draw)[~AHEAD]).reshape(6, -1)[:, 1:].ravel()
    sizes = np.diag(matrix).reshape(6, -1)[:, 1:] / plan.widths[:, None]
    prior, times = oracle.innovation_moments(draw, plan.ranks, PAST - 1), np.tile(np.arange(PAST - 1), 6)
    expected = np.zeros(PAST)
    expected[0] = stats.norm.logpdf(plan.values[:, 0], 0, plan.first_sd) @ plan.published[:, 0]
    for time in np.flatnonzero(plan.published[:, 1:].any(0)):
        now = (times == time) & plan.published[:, 1:].ravel()
        mean, covariance = oracle.conditional(
            *prior, np.eye(len(times))[times < time], innovations[times < time]
        )
        law = stats.multivariate_normal(mean[now], covariance[np.ix_(now, now)])

        def log_density(precisions, law=law, now=now, time=time):
            factors = np.sqrt(precisions / draw.precisions[time])[:, None]
            return law.logpdf(factors * innovations[now]) + np.log(factors / sizes.ravel()[now]).sum(1)

        expected[time + 1] = over_precision(log_density, inverse_df)
    np.testing.assert_allclose(model_checks.log_densities(holding(record, draw), False)[0], expected, **CLOSE)


@pytest.mark.parametrize("inverse_df", [0.4, 0.02])
def test_the_log_likelihood_by_cell_is_each_value_given_the_past(record, draw, inverse_df):
    """A value that follows gaps is new by all the innovations since its series' last value."""
    plan, draw = record.plan, with_tail(draw, inverse_df)
    matrix = oracle.panel_map(record, draw, plan.design, plan.volatility[0])
    innovations = np.linalg.solve(matrix, completed(plan, draw)[~AHEAD]).reshape(6, -1)[:, 1:].ravel()
    prior, times = oracle.innovation_moments(draw, plan.ranks, PAST - 1), np.tile(np.arange(PAST - 1), 6)
    means, variances = np.zeros((2, len(times)))
    for time in range(PAST - 1):
        now, before = times == time, times < time
        mean, covariance = oracle.conditional(*prior, np.eye(len(times))[before], innovations[before])
        means[now], variances[now] = mean[now], np.diag(covariance)[now]
    found = model_checks.log_densities(holding(record, draw), False, by_cell=True)[0]
    lines = oracle.readings(plan.published, plan.widths) @ matrix
    for line, series, time in zip(lines, *np.nonzero(plan.published), strict=True):
        if len(earlier := np.flatnonzero(plan.published[series, :time])):
            weights = line.reshape(6, -1)[:, 1:].ravel() * (times >= earlier[-1])
            error, unit = weights @ innovations, weights * np.sqrt(draw.precisions[times])
            law = unit @ means, np.sqrt(unit**2 @ variances)
            expected = over_precision(
                lambda p, error=error, law=law: stats.norm.logpdf(error * p**0.5, *law) + np.log(p) / 2,
                inverse_df,
            )
            np.testing.assert_allclose(found[time, series], expected, **CLOSE)


@pytest.mark.parametrize("inverse_df", [0.3, 0.03])
@pytest.mark.parametrize("variance", [0.1, 1.0, 8.0, 40.0])
def test_a_large_panel_s_wild_or_quiet_period_is_integrated_well(inverse_df, variance):
    count, cross = 600, 5.0
    expected = over_precision(
        lambda p: count * (np.log(p) - variance * p) / 2 + cross * np.sqrt(p), inverse_df
    )
    terms = np.array([[count * variance]]), np.array([[cross]])
    assert checks._over_precision(np.array([inverse_df]), count, *terms)[0, 0] == pytest.approx(
        expected, abs=0.01
    )
