"""Each step that needs sums over the blocks, against the same step on the whole panel.

Draws are compared in standard errors. With some thousands of comparisons, `LIMIT` fails by chance once in a thousand.
"""

import jax
import numpy as np
import pytest

from bayesmf.inference.innovations.scales import ScaleSampler
from bayesmf.inference.innovations.start import second_moments
from bayesmf.models.components.correlation import LOW_RANK, Covariances, DenseCovariance, LowRankCovariance
from bayesmf.models.components.own_dynamics import setting_probabilities
from bayesmf.models.components.scales import ScalePrior, Scales
from bayesmf.models.observations.series_exog import draw_coefficients
from bayesmf.runtime.shelf import Shelf
from bayesmf.runtime.split import WHOLE
from tests.split.blocks import on_blocks, sales

SPANS, LIMIT = [slice(0, 10), slice(10, 24)], 5.2
sides = pytest.mark.parametrize("side", [0, 1])


def shape_with(side, other=4):
    return (24, other) if side == 0 else (other, 24)


def part(table, axis, span):
    return table.take(range(span.start, span.stop), axis)


def assert_same_law(first, second):
    """Of the means and of the mean absolute deviations."""
    first, second = (own.reshape(len(own), -1) for own in (first, second))
    for a, b in ((first, second), (np.abs(first - first.mean(0)), np.abs(second - first.mean(0)))):
        assert (np.abs(a.mean(0) - b.mean(0)) <= LIMIT * np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))).all()


@sides
def test_the_urn(side):
    rng = np.random.default_rng(0)
    likelihood, informed = rng.normal(0, 2, (*shape_with(side), 7)), rng.random(shape_with(side)) < 0.8
    parts = on_blocks(
        lambda split, span: setting_probabilities(
            part(likelihood, side, span), part(informed, side, span), split
        ),
        SPANS,
        side,
    )
    np.testing.assert_allclose(np.concatenate(parts, side), setting_probabilities(likelihood, informed))


@sides
def test_the_start_is_that_of_the_dense_moments(side):
    changes = np.diff(sales(stores=4, missing=0).to_numpy(), axis=0).transpose(1, 2, 0)
    table = np.sign(changes.swapaxes(0, side))
    parts = on_blocks(
        lambda split, span: second_moments(part(table, side, span), split),
        [slice(0, 30), slice(30, 72)],
        side,
    )
    long, short = (own.reshape(len(own), -1) for own in (np.sign(changes), np.sign(changes).swapaxes(0, 1)))
    np.testing.assert_allclose(parts[1][1 - side].matrix(), short @ short.T / short.shape[1], atol=1e-9)
    values, axes = np.linalg.eigh(long @ long.T / long.shape[1])
    first = np.concatenate([own[side].root[:, 0] for own in parts])
    np.testing.assert_allclose(
        first, axes[:, -1] * np.sign(axes[:, -1].sum()) * np.sqrt(values[-1]), atol=1e-3
    )


def scales_problem(copies):
    rng = np.random.default_rng(0)
    covariates, scored = rng.normal(0, 0.3, (2, 24, 30)), rng.random((24, 30)) < 0.9
    errors = (rng.standard_t(5, scored.shape) * scored).astype(np.float32)[None].repeat(copies, 0)
    own = Scales(rng.normal(0, 0.2, 24), 0.1, 0.3, np.array([0.1, 0.2]), 0.2)

    def on(split, span):
        sampler = ScaleSampler(ScalePrior(0.0, 1.0, True, True), covariates[:, span], scored[span], split)
        scales = own._replace(log_noise_scale=own.log_noise_scale[span])
        return sampler, jax.tree.map(lambda leaf: np.repeat([leaf], copies, 0), scales), errors[:, span]

    return on


def test_a_natural_gradient_step_of_the_scales():
    def step(split, span):
        sampler, scales, errors = scales_problem(1)(split, span)
        guide, density = sampler.guide_from(scales, errors)
        return guide, density + sampler.entropy(guide)

    (whole, elbo), parts = step(WHOLE, slice(None)), on_blocks(step, SPANS, 0)
    for span, (guide, own_elbo) in zip(SPANS, parts, strict=True):
        expected = whole._replace(level=whole.level[:, span], level_precision=whole.level_precision[:, span])
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), (guide, own_elbo), (expected, elbo)
        )


def test_a_gibbs_step_of_the_scales():
    def step(split, span):
        sampler, scales, errors = scales_problem(3000)(split, span)
        return sampler.step(np.random.default_rng(int(split is WHOLE)), scales, errors)

    whole, (first, second) = step(WHOLE, slice(None)), on_blocks(step, SPANS, 0)
    jax.tree.map(np.testing.assert_array_equal, first[1:], second[1:])
    joined = first._replace(log_noise_scale=np.hstack([first.log_noise_scale, second.log_noise_scale]))
    jax.tree.map(assert_same_law, whole, joined)


@sides
def test_the_pooled_coefficients(side):
    rng = np.random.default_rng(0)
    precision = rng.gamma(1, 1, (1, *shape_with(side))).repeat(3000, 0)
    linear = precision * rng.normal(1, 1, shape_with(side))

    def draw(split, span):
        return draw_coefficients(
            np.random.default_rng(1), part(precision, 1 + side, span), part(linear, 1 + side, span), split
        )

    whole, joined = (
        draw_coefficients(rng, precision, linear),
        np.concatenate(on_blocks(draw, SPANS, side), 1 + side),
    )
    for axes in ((), 1, 2, (1, 2)):
        assert_same_law(whole.sum(axes), joined.sum(axes))


@sides
@pytest.mark.parametrize("other_is_long", [False, True])
def test_the_covariances(side, other_is_long):
    rng, copies, periods, size = np.random.default_rng(0), 1500, 12, 9 if other_is_long else 3
    long = LowRankCovariance(rng.normal(0, 0.3, (24, LOW_RANK)), rng.uniform(0.5, 1, 24))
    other = LowRankCovariance(long.common_root[:size], long.unique_variance[:size])
    other = other if other_is_long else DenseCovariance(np.tril(np.eye(3) + 0.3), np.array([2.0, -1.0]))
    data = rng.normal(size=(*shape_with(side, size), periods)) + rng.normal(size=periods)

    def step(split, span):
        both = [other, other]
        both[side] = jax.tree.map(lambda leaf: leaf[span], long)
        given = Covariances(*both), part(data, side, span), np.linspace(0.5, 2, periods), 0.2
        start, *given = jax.tree.map(lambda leaf: np.repeat([leaf], copies, 0), given)
        new, precisions = start.redraw(
            np.random.default_rng(int(split is WHOLE)), *given, np.ones(periods), split=split
        )
        own = new.correlations(
            [np.ones((len(each.T), 1)) for each in (given[0][0, :, 0].T, given[0][0, 0].T)], split
        )
        totals = own[side].log_determinant(split.along(side)), own[side].sum_of_squares(split.along(side))
        return (own[side].loadings(1), own[side].projection(1), own[side].precision_diagonal()), (
            precisions,
            own[1 - side].matrix().round(9),
            *totals,
        )

    whole, (first, second) = step(WHOLE, slice(0, 24)), on_blocks(step, SPANS, side)
    jax.tree.map(np.testing.assert_array_equal, first[1], second[1])
    joined = jax.tree.map(lambda *own: np.concatenate(own, 1), first[0], second[0])
    np.testing.assert_allclose((joined[0] * joined[1]).sum(1), 1)
    jax.tree.map(assert_same_law, whole, (joined, first[1]))


def test_a_shelf_keeps_what_is_in_use_and_reuses_the_rest(tmp_path):
    shelf, values = Shelf(str(tmp_path), 100_000), np.random.default_rng(0).normal(size=(3, 100, 50))
    view, small = shelf.keep((values[0].T, values[0, 0]))
    view = view[1:]
    view *= 2
    for own in values[1:].repeat(5, 0):
        np.testing.assert_array_equal(shelf.keep(own), own)
        shelf.release()
    np.testing.assert_array_equal(view, 2 * values[0].T[1:])
    assert shelf.keep(view) is view
    assert small.base is None  # neither on the shelf, nor holding the rest of the values
    np.testing.assert_array_equal(small, values[0, 0])
    assert len(shelf.segments) == 1
