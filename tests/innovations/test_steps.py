"""Geweke's joint-distribution test of each stage's step, in independent replicates.

Each draws parameters from the stage's prior, then in turn draws data and takes a step. If the step keeps the posterior,
parameters and data end with the joint law that they began with, so paired differences give plain z-scores. With at most
300 scores, a test fails by chance less than once in 5,000 seeds.
"""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from bayesmf.inference.innovations import bounds
from bayesmf.inference.innovations.scales import ScaleSampler
from bayesmf.models.components import correlation, factors, scales
from bayesmf.models.components.correlation import Covariances
from bayesmf.models.laws import Law
from bayesmf.runtime.batches import take
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations
from bayesmf.statespace.linalg import kron
from bayesmf.statespace.truncated import cut_student
from tests.innovations import oracle


def assert_invariant(state, draw_data, step, features, rounds):
    before = features(state, draw_data(state))
    for _ in range(rounds):
        state = step(state, data := draw_data(state))
    scores = {}
    for name, after in features(state, data).items():
        change = (after - before[name]).reshape(len(after), -1)
        assert (change != 0).mean() > 0.5, f"{name} hardly moves"
        scores[name] = np.abs(change.mean(0) / stats.sem(change)).max()
    assert max(scores.values()) < oracle.LIMIT, scores


def with_squares(named):
    return named | {f"{name}²": (value - value.mean(0)) ** 2 for name, value in named.items()}


def wishart_roots(rng, df, scale):
    """Cholesky factors, from SciPy's Wishart matrices."""
    pairs = zip(*np.broadcast_arrays(df, np.arange(len(scale))), strict=True)
    return np.linalg.cholesky([stats.wishart.rvs(own, scale[k], random_state=rng) for own, k in pairs])


def bins(latent):
    """The bounds of each value's count, where all below 0.5 is a zero."""
    lower = np.floor(latent + 0.5) - 0.5
    return np.stack([np.where(lower < 0, -300.0, lower), np.maximum(lower + 1, 0.5)])


@pytest.mark.parametrize(
    ("flexible", "counted", "law"),
    [(True, False, None), (False, False, None), (True, True, None), (False, False, dist.Beta(2, 1))],
    ids=["volatile and heavy", "constant and normal", "counts", "a distribution as the prior"],
)
def test_scales(flexible, counted, law):
    rng, count, shape = np.random.default_rng(0), 1500 if counted else 6000, (3, 12)
    covariates, scored = rng.normal(0.5, 0.7, (2, *shape)), rng.random(shape) < [[0.9], [0.6], [0.0]]
    sampler = ScaleSampler(
        scales.ScalePrior(0.3, 0.7, flexible, flexible, law and Law.of(law)), covariates, scored
    )
    mean, variance = (
        np.log(rng.beta(2, 1, count)) if law else rng.normal(0.3, 0.7, count),
        scales.SPREAD_RATE / rng.gamma(scales.SPREAD_SHAPE, size=count),
    )
    state = scales.Scales(
        rng.normal(mean, np.sqrt(variance), (3, count)).T,
        mean,
        variance,
        flexible * rng.normal(scales.EXPONENT_MEANS, scales.EXPONENT_SD, (count, 2)),
        rng.uniform(0, scales.HEAVIEST_TAIL, count) if flexible else np.full(count, scales.NORMAL_TAIL),
    )

    def sizes(own):
        return np.exp(own.log_noise_scale[..., None] + np.tensordot(own.volatility_exponents, covariates, 1))

    def draw_data(own):
        errors = rng.standard_t(1 / own.inverse_df[:, None, None], (count, *shape))
        return (errors * sizes(own) * scored).astype(np.float32)

    def features(own, errors):
        named = {
            "scale": own.log_noise_scale,
            "mean": own.log_scale_mean,
            "variance": np.log(own.log_scale_variance),
            "spread": (own.log_noise_scale - own.log_scale_mean[:, None])
            / own.log_scale_variance[:, None] ** 0.5,
            "fit": np.log1p((errors / sizes(own)) ** 2).sum((1, 2)),
        }
        return with_squares(named | ({"exponents": own[3], "tail": own.inverse_df} if flexible else {}))

    def step(own, errors):
        if counted:  # the data are the bins alone, so the values within them are drawn again
            lower, upper = bins(errors) / sizes(own)
            errors[...] = [
                cut_student(rng, *one) for one in zip(1 / own.inverse_df, lower, upper, strict=True)
            ]
            errors *= sizes(own) * scored
        return sampler.step(rng, own, errors)

    assert_invariant(state, draw_data, step, features, 10 if counted else 25)


def test_latent_counts(monkeypatch):
    """The innovations have the dense law before the step, and so must have it after, given only their bins."""
    monkeypatch.setattr(bounds, "BLOCK", 3)
    rng, periods, linked = np.random.default_rng(0), 20_000, np.array([0, 1, 3, 4])
    row, col = (
        CorrelationMatrix.of_factors(rng.normal(size=(1, size, 1)), np.full((1, size), 0.4))
        for size in (3, 2)
    )
    covariance = np.kron(row.matrix()[0], col.matrix()[0])
    own = rng.multivariate_normal(np.zeros(6), covariance, periods).T[None]
    plain, slopes = rng.normal(size=(1, 4, periods)), rng.uniform(0.5, 2, (1, 4, periods))
    first = offsets = (own[:, linked] - plain) / slopes
    plan, own[:, linked] = SimpleNamespace(linked=linked, bounds=bins(offsets[0])), plain
    for _ in range(5):
        offsets = bounds.redraw_offsets(rng, plan, Correlations(row, col), own, slopes, offsets)
    own[:, linked] += slopes * offsets
    np.testing.assert_array_equal(bins(offsets[0]), plan.bounds)
    assert (offsets != first).all()
    assert oracle.worst_moment(own[0].T, np.zeros(6), covariance) < oracle.LIMIT


def prior_side(rng, count, size, low_rank):
    if low_rank:
        root = rng.normal(0, correlation.LOADING_SD, (count, size, correlation.LOW_RANK))
        unique = correlation.UNIQUE_RATE / rng.gamma(correlation.UNIQUE_SHAPE, size=(count, size))
        return correlation.LowRankCovariance(root, unique)
    shrinkage = rng.normal(correlation.SHRINKAGE_MEANS, correlation.SHRINKAGE_SDS, (count, 2))
    strength, share = np.exp(shrinkage[:, 0]), special.expit(shrinkage[:, 1, None, None])
    scale = strength[:, None, None] * ((1 - share) * np.eye(size) + share)
    return correlation.DenseCovariance(
        wishart_roots(rng, size + 1 + strength, np.linalg.inv(scale)), shrinkage
    )


def covariance_of(side):
    if isinstance(side, correlation.DenseCovariance):
        return np.linalg.inv(side.precision_root @ side.precision_root.mT)
    return side.common_root @ side.common_root.mT + side.unique_variance[..., None] * np.eye(
        side[1].shape[-1]
    )


@pytest.mark.parametrize("rows", [3, 10], ids=["dense", "low rank"])
def test_covariances(rows):
    rng, count, periods = np.random.default_rng(0), 2000, 4
    inverse_df = rng.uniform(0.05, 0.4, count)
    sides = Covariances(prior_side(rng, count, rows, rows == 10), prior_side(rng, count, 2, False))
    state = sides, rng.gamma(0.5 / inverse_df, 2 * inverse_df, (periods, count)).T

    def whole_root(sides):
        return kron(*(np.linalg.cholesky(covariance_of(side)) for side in sides))

    def draw_data(state):
        values = (
            whole_root(state[0]) @ rng.normal(size=(count, 2 * rows, periods)) / np.sqrt(state[1])[:, None]
        )
        return values.reshape(count, rows, 2, periods)

    def features(state, data):
        white = np.linalg.solve(whole_root(state[0]), data.reshape(count, -1, periods))
        named = {"precisions": np.log(state[1]), "fit": ((white**2).sum(1) * state[1]).sum(1)}
        named["level"] = np.log(state[1]).sum(1)
        for name, side in zip(("row", "col"), state[0], strict=True):
            matrix = covariance_of(side)
            named |= {name: np.arcsinh(matrix[:, 0]), f"{name} volume": np.linalg.slogdet(matrix)[1]}
            if isinstance(side, correlation.DenseCovariance):
                named[f"{name} shrinkage"] = side.shrinkage
            else:
                named |= {"length": (side.common_root**2).sum((1, 2)), "unique": np.log(side[1]).sum(1)}
        return with_squares(named)

    def step(state, data):
        return state[0].redraw(rng, data, state[1], inverse_df, np.ones(periods))

    assert_invariant(state, draw_data, step, features, 10)


@pytest.mark.parametrize("size", [3, 10], ids=["dense", "low rank"])
def test_a_side_s_algebra_is_that_of_its_matrix(size):
    own, identity = take(prior_side(np.random.default_rng(0), 1, size, size == 10), 0), np.eye(size)
    covariance, side = covariance_of(own), own.correlation()
    matrix = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(own.whiten(own.whiten(covariance).T), identity, atol=1e-10)
    np.testing.assert_allclose(side.matrix(), matrix)
    np.testing.assert_allclose(side.solve(matrix), identity, atol=1e-10)
    np.testing.assert_allclose(side.colour(identity) @ side.colour(identity).T, matrix)
    assert own.log_determinant() == pytest.approx(np.linalg.slogdet(covariance)[1])
    assert side.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])
    # The loadings are the principal axes; on a long side, after dividing by the unique standard deviations.
    sds = np.ones(size) if size == 3 else np.sqrt(side.unique)
    values, vectors = np.linalg.eigh(matrix / np.outer(sds, sds))
    axes = (sds[:, None] * vectors * np.sqrt(values))[:, ::-1][:, :2]
    np.testing.assert_allclose(side.aligned(side.loadings(2)).loadings(2) ** 2, axes**2)


def test_dynamics_and_slow_mean(monkeypatch):
    """The prior is widened, so that the restriction to stable transitions matters."""
    monkeypatch.setattr(factors, "PERSISTENCE_SD", 0.6)
    monkeypatch.setattr(factors, "MEAN_RATIO", (0.3, 1.5))
    rng, count, periods = np.random.default_rng(0), 2500, 8
    persistence = rng.normal(0, factors.PERSISTENCE_SD, count)
    row = rng.normal(persistence[:, None, None] * np.eye(2), factors.ROW_SD)
    col = rng.normal(1, factors.COL_SD, (count, 1, 1))
    deviation_sd, ratio, prior_periods = (
        rng.lognormal(np.log(median), sd, count)
        for median, sd in (factors.DEVIATION_SD, factors.MEAN_RATIO, factors.PRIOR_PERIODS)
    )
    root = wishart_roots(rng, 3 + prior_periods, np.eye(2) / prior_periods[:, None, None])
    transition = row * col + deviation_sd[:, None, None] * np.linalg.solve(
        root.mT, rng.normal(size=root.shape)
    )
    stable = np.abs(np.linalg.eigvals(transition)).max(1) < 1
    assert stable.mean() < 0.9
    dynamics = take(
        factors.FactorDynamics(persistence, row, col, deviation_sd, ratio, root, transition, prior_periods),
        stable,
    )
    rho, shape = factors.MEAN_PERSISTENCE, (stable.sum(), 2, periods)
    time_root = np.linalg.cholesky((1 - rho**2) * oracle.autoregression(rho, periods))

    def draw_mean(own):
        white = np.sqrt(own.mean_ratio)[:, None, None] * rng.normal(size=shape) @ time_root.T
        return np.linalg.solve(own.precision_root.mT, white)

    def draw_data(state):
        path = state[1] + np.linalg.solve(state[0].precision_root.mT, rng.normal(size=shape))
        for time in range(1, periods):
            path[..., time] += (state[0].transition @ path[..., time - 1, None])[..., 0]
        return path

    def step(state, path):
        new = state[0].redraw(rng, path)
        return new, new.draw_mean(rng, path)

    def features(state, path):
        own, mean = state
        shocks = path - mean - own.transition @ np.pad(path, ((0, 0), (0, 0), (1, 0)))[..., :-1]
        deviations = own.precision_root.mT @ (own.transition - own.row_transition * own.col_transition)
        steps = own.precision_root.mT @ mean @ np.linalg.inv(time_root).T
        named = own._asdict() | {
            name: np.log(getattr(own, name)) for name in ("deviation_sd", "mean_ratio", "prior_periods")
        }
        named |= {
            "precision_root": own.precision_root[:, [0, 1, 1], [0, 0, 1]],
            "deviations": deviations / own.deviation_sd[:, None, None],
            "shocks": own.precision_root.mT @ shocks,
            "steps": steps / np.sqrt(own.mean_ratio)[:, None, None],
        }
        return with_squares(named)

    assert_invariant((dynamics, draw_mean(dynamics)), draw_data, step, features, 8)
