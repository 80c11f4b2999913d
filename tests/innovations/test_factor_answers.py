"""The factors' paths, responses and shares, and the one-step errors, under one draw, against the dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest

from bayesmf.fit import from_record
from bayesmf.models.components.factors import MEAN_PERSISTENCE
from bayesmf.models.components.scales import NORMAL_TAIL
from bayesmf.models.components.volatility import covariates_ahead
from bayesmf.models.plan import design_over
from bayesmf.results.innovations.errors import one_step_errors
from tests.innovations import oracle
from tests.innovations.test_answers import (
    AHEAD,
    CLOSE,
    EXOG,
    HORIZON,
    PAST,
    completed,
    given_the_past,
    holding,
    with_tail,
)

IMPULSES = np.eye(4 * HORIZON)


@pytest.fixture(scope="module")
def normal(draw):
    return with_tail(draw, NORMAL_TAIL)


@pytest.fixture(scope="module")
def fit(record, normal):
    return from_record(holding(record, normal))


@pytest.fixture(scope="module")
def effects(record, normal):
    """(series, time, factor, time): of a recursive shock to the factors' innovation, on the future values."""
    past, memory = record.plan.volatility
    covariates = np.concatenate([past, covariates_ahead(memory, HORIZON)], 2)
    panel = oracle.panel_map(record, normal, design_over(record, EXOG), covariates)[np.ix_(AHEAD, AHEAD)]
    root, identity = normal.dynamics.precision_root, np.eye(HORIZON)
    path = np.linalg.inv(IMPULSES - np.kron(normal.dynamics.transition, np.eye(HORIZON, k=-1)))
    shocks = np.kron(np.linalg.cholesky(np.linalg.inv(root @ root.T)), identity)
    loadings = np.kron(normal.correlations.loadings((2, 2)), identity)
    return (panel @ loadings @ path @ shocks).reshape(6, HORIZON, 4, HORIZON)


def by_series(prediction, record):
    return (prediction.mean().to_numpy() / record.anchor.scaling.scale).reshape(HORIZON, 6).T


def test_a_factor_s_shock_is_recursive(record, fit, effects):
    for k, entry in enumerate(np.ndindex(2, 2)):
        found = by_series(fit.responses({"factor": entry}, HORIZON - 1), record)
        np.testing.assert_allclose(found, effects[:, :, k, 0], **CLOSE)
    both = fit.responses([{"factor": (1, 0)}, {"factor": [0, 1]}], HORIZON - 1, size=[2, -1])
    np.testing.assert_allclose(by_series(both, record), effects[:, :, [2, 1], 0] @ [2, -1], **CLOSE)


def test_shocks_to_several_series_are_conditioned_on_together(record, normal, fit):
    covariance = given_the_past(record, normal)[1][np.ix_(AHEAD, AHEAD)]
    cells = np.array([4, 0]) * HORIZON
    gain = covariance[:, cells] @ np.linalg.inv(covariance[np.ix_(cells, cells)])
    sizes = np.array([0.5, -1.0])
    found = fit.responses({"col": 0, "row": [2, 0]}, HORIZON - 1, size=sizes)
    scaled = sizes / record.anchor.scaling.scale[[2, 0], 0]
    np.testing.assert_allclose(by_series(found, record).ravel(), gain @ scaled, **CLOSE)
    found = fit.responses([{"row": 2, "col": 0}, {"row": 0, "col": 0}], HORIZON - 1)
    np.testing.assert_allclose(
        by_series(found, record).ravel(), gain @ np.diag(covariance)[cells] ** 0.5, **CLOSE
    )


def test_the_shares_divide_the_dense_forecast_variance(record, normal, fit, effects):
    totals = np.diag(given_the_past(record, normal)[1])[AHEAD].reshape(6, HORIZON)
    lags = np.subtract.outer(*[np.arange(HORIZON)] * 2)
    slow = effects @ np.tril(MEAN_PERSISTENCE**lags) * normal.dynamics.mean_step
    loadings, root = normal.correlations.loadings((2, 2)), normal.dynamics.precision_root
    impacts = ((loadings @ np.linalg.cholesky(np.linalg.inv(root @ root.T))) ** 2).sum(0)
    chance = np.linalg.eigvalsh(normal.correlations.entries(np.arange(6)) - loadings @ loadings.T)[-2:].mean()
    parts = (effects**2).sum(3) * np.maximum(1 - chance / impacts, 0) + (slow**2).sum(3)
    for horizon in (1, HORIZON):
        found = fit.variance_decomposition(horizon).to_numpy().reshape(6, 5)
        np.testing.assert_allclose(found[:, :4], (parts / totals[..., None])[:, horizon - 1], **CLOSE)
        np.testing.assert_allclose(found.sum(1), 1)


def test_the_factors_forecast_has_the_dense_law(record, normal):
    many = replace(record, posterior=record.posterior._replace(draws=oracle.repeated(normal, 2000)))
    found = from_record(many).factor_paths(HORIZON)[0, :, PAST:].to_numpy().reshape(-1, HORIZON, 4).mT
    periods, known = PAST - 1 + HORIZON, np.repeat(normal.last_mean[:, None], PAST - 1, 1)
    mean, covariance = oracle.innovation_moments(normal, (2, 2), periods, known)
    factors = np.kron(normal.correlations.projection((2, 2)).T, np.eye(periods))
    past = np.arange(4 * periods) % periods < PAST - 1
    mean, covariance = oracle.conditional(
        factors @ mean, factors @ covariance @ factors.T, np.eye(len(past))[past], normal.path.ravel()
    )
    assert (
        oracle.worst_moment(found.reshape(2000, -1), mean[~past], covariance[np.ix_(~past, ~past)])
        < oracle.LIMIT
    )


@pytest.mark.parametrize("block", ["factors", "trends"])
@pytest.mark.parametrize("rotation", [None, "varimax"])
def test_the_paths_begin_as_those_of_the_loadings(record, block, rotation):
    fit = from_record(record)
    paths, past = fit.factor_paths(3, block=block, rotation=rotation), fit.loadings(block, rotation).path
    assert (paths.dims, list(paths["time"])) == (past.dims, list(range(PAST + 3)))
    np.testing.assert_allclose(paths[:, :, :PAST], past, atol=1e-5)
    assert (paths[:, :, PAST:].diff("time") != 0).all()


def unweighted(record, draw):
    draw = draw._replace(precisions=np.ones(PAST - 1))
    innovations = record.innovations(oracle.repeated(draw, 1))[0]
    return draw._replace(path=draw.correlations.projection((2, 2)).T @ innovations)


def errors_and_moments(record, draw):
    found = one_step_errors(holding(record, draw), np.zeros(1, int), record.scaled())[0]
    return found, oracle.panel_moments(record, draw, record.plan.design, record.plan.volatility[0])


def test_a_one_step_error_is_that_given_the_whole_past(record, normal):
    """Of the two series that are published in each of the first nine periods."""
    draw = unweighted(record, normal)
    (found, moments), values = errors_and_moments(record, draw), completed(record.plan, draw)[~AHEAD]
    for time in range(1, 9):
        past, cells = np.arange(6 * PAST) % PAST < time, np.array([2, 4]) * PAST + time
        mean, covariance = oracle.conditional(*moments, np.eye(6 * PAST)[past], values[past])
        expected = (values - mean)[cells], np.diag(covariance)[cells]
        np.testing.assert_allclose(found[:, time, [2, 4]], expected, **CLOSE)


def test_errors_across_gaps_and_of_means_are_those_given_the_series_published_past(record, normal):
    white = normal.dynamics._replace(transition=np.zeros((4, 4)), mean_ratio=np.array(1e-12))
    steady = normal.scales._replace(volatility_exponents=np.zeros(2))
    draw, plan = unweighted(record, normal._replace(dynamics=white, scales=steady)), record.plan
    found, (_, covariance) = errors_and_moments(record, draw)
    for series, (seen, width) in enumerate(zip(plan.published, plan.widths, strict=True)):
        lines = oracle.readings(plan.published & (np.arange(6) == series)[:, None], plan.widths)
        # The first value only sets the level.
        changes, values = lines[1:] - lines[0], plan.values[series, seen]
        root = np.linalg.cholesky(changes @ covariance @ changes.T)
        errors, variances = found[:, np.flatnonzero(seen)[1:], series]
        np.testing.assert_allclose(
            errors / variances**0.5, np.linalg.solve(root, values[1:] - values[0]), atol=0.01
        )
        np.testing.assert_allclose(variances**0.5 / width, np.diag(root), rtol=0.01)
        assert np.isfinite(found[0, :, series]).sum() == seen.sum() - 1
