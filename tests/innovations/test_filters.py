"""The series' own filters, against the Cholesky factor of the structural model's covariance."""

import numpy as np
import pytest

from bayesmf.models.observations.gaps import errors_given_the_past
from bayesmf.runtime.batches import take
from bayesmf.statespace.filters import ChosenFilters, filters_of, run_filters
from tests.innovations import oracle

SETTINGS = np.arange(128)
# The level's variance is large and not infinite, and errors are stored in single precision.
CLOSE = {"rtol": 1e-4, "atol": 1e-4}


def covariance_of(record, setting):
    return oracle.own_covariance(record.anchor.structures, record.plan.systems, record.plan.design, setting)


@pytest.mark.parametrize(
    ("times", "width"),
    [(range(20), 1), ([2, 3, 4, 8, 9, 15, 17], 1), ([2, 5, 11, 14, 17], 3)],
    ids=["complete", "gaps", "sums"],
)
def test_errors_are_those_of_the_dense_covariance(record, times, width):
    plan, seen = record.plan, np.isin(np.arange(20), times)
    systems = take(plan.systems, SETTINGS)
    assert (systems.disturbance < 0).any()
    lines, values = (
        oracle.readings(seen[None], [width]) * width,
        np.random.default_rng(0).normal(size=(5, 20)),
    )
    filtered = run_filters(systems, plan.design, values, seen, lines.any(0) & ~seen)
    assert not filtered.errors[..., ~seen].any()
    for setting in SETTINGS:
        root = oracle.root_of_changes(lines @ covariance_of(record, setting) @ lines.T)
        errors = np.linalg.solve(root, (values[:, seen][:, 1:] - values[:, seen][:, :1]).T).T
        np.testing.assert_allclose(filtered.errors[setting][:, seen][:, 1:], errors, **CLOSE)
        np.testing.assert_allclose(filtered.sds[setting, seen][1:], np.diag(root), **CLOSE)


def test_colouring_its_inverse_and_their_transposes(record):
    filters, identity = filters_of(record.plan.systems, record.plan.design)[0], np.eye(20)
    for setting in SETTINGS[:32]:
        own = np.full(20, setting)
        root, inverse = filters.colour(own, identity)[0].T, filters.whiten(own, identity).T
        np.testing.assert_allclose(
            root[1:, 1:], oracle.root_of_changes(covariance_of(record, setting)), **CLOSE
        )
        np.testing.assert_allclose(inverse @ root, identity, atol=1e-8)
        np.testing.assert_allclose(ChosenFilters(filters, own).colour_transposed(identity), root, atol=1e-8)
        np.testing.assert_allclose(
            ChosenFilters(filters, own).whiten_transposed(identity), inverse, atol=1e-8
        )


def test_series_with_gaps_of_their_own_get_the_errors_that_they_would_alone(record):
    rng, systems, design = np.random.default_rng(0), take(record.plan.systems, slice(5)), record.plan.design
    values, seen = rng.normal(size=(9, 20)), rng.random((9, 20)) < 0.7
    seen[:6], seen[:, -1] = seen[0], True
    continues = ~seen & (np.arange(9)[:, None] % 8 == 0)
    errors, sds = errors_given_the_past(systems, design, values, seen, continues)
    for series in range(9):
        alone = run_filters(systems, design, values[[series]], seen[series], continues[series])
        np.testing.assert_allclose(errors[:, series], alone.errors[:, 0], atol=1e-6)
        np.testing.assert_allclose(sds[:, series], alone.sds, rtol=1e-6)
