from itertools import combinations

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from bayesmf.models import Block, MatrixStateSpace
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import draw_path, missing_pattern, smooth
from tests.dense import START_VARIANCE, Dense, noise_covariance, random_block

PERIODS, TABLE = 17, (3, 2)
RANKS = {"trends": (1, 2), "factors": (2, 2), "shocks": (2, 1)}


def mask(kind):
    observed = np.ones((PERIODS, *TABLE), bool)
    if kind in ("gaps", "all"):
        observed &= np.random.default_rng(1).random(observed.shape) > 0.2
    if kind in ("empty periods", "all"):
        observed[[0, 7, 8, 9]] = False
    if kind in ("ragged", "all"):
        observed[:4, 0, 0] = observed[-3:, 1] = observed[-1] = observed[:, 2, 1] = False
    if kind == "every third":
        observed[np.arange(PERIODS) % 3 > 0, 0] = False
    return observed


def build(names, lags, noise_lags, kind, trend_lags=0, volatility=None):
    rng = np.random.default_rng(0)
    block_lags = {"trends": trend_lags, "factors": lags, "shocks": 0}
    blocks = {name: random_block(rng, TABLE, RANKS[name], block_lags[name]) for name in names}
    scale, pacf = rng.uniform(0.5, 1.5, TABLE), rng.uniform(-0.9, 0.9, (noise_lags, *TABLE))
    y = np.where(mask(kind), rng.normal(0, 2, (PERIODS, *TABLE)), np.nan)

    def law(blocks=blocks, scale=scale, pacf=pacf):
        given = {name: Block(*block) for name, block in blocks.items()}
        logs = None if volatility is None else np.log(volatility)
        return MatrixStateSpace(~np.isnan(y), scale, noise_pacf=pacf, log_volatility=logs, **given)

    return law, (blocks, scale, pacf), y, Dense(blocks, scale, pacf, PERIODS, volatility)


def residuals(y):
    return np.nan_to_num(y).reshape(PERIODS, -1)


def check(law, values, y, dense):
    result = jax.device_get(compiled(lambda *v: smooth(law(*v).state_space(), residuals(y)))(*values))
    mean, covariance = dense.path_given(y)
    assert result.log_likelihood == pytest.approx(dense.log_likelihood(y), rel=0, abs=1e-8)
    np.testing.assert_allclose(result.mean.ravel(), mean, rtol=0, atol=1e-8)
    covariance = covariance.reshape((PERIODS, dense.states) * 2)
    for distance, band in enumerate(result.covariance):
        later = np.arange(distance, PERIODS)
        np.testing.assert_allclose(band[later], covariance[later, :, later - distance], rtol=0, atol=1e-8)


BLOCKS = [
    (names, lags)
    for count in range(4)
    for names in combinations(RANKS, count)
    for lags in ((1, 2) if "factors" in names else (1,))
]


@pytest.mark.parametrize("noise_lags", [0, 2])
@pytest.mark.parametrize(("names", "lags"), BLOCKS)
def test_every_combination_of_blocks(names, lags, noise_lags):
    check(*build(names, lags, noise_lags, "all"))


@pytest.mark.parametrize(
    ("kind", "noise_lags"),
    [
        ("complete", 3),
        ("gaps", 1),
        ("empty periods", 1),
        ("ragged", 2),
        ("every third", 1),
        ("every third", 3),
    ],
)
def test_each_kind_of_mask(kind, noise_lags):
    check(*build(RANKS, 1, noise_lags, kind))


def test_autoregressive_trend_increments_and_volatility():
    check(*build(RANKS, 1, 0, "all", trend_lags=1, volatility=np.linspace(0.5, 2, PERIODS)))


def test_a_long_noise_filter():
    law, (blocks, scale, pacf), y, _ = build(["trends"], 1, 16, "gaps")
    check(law, (blocks, scale, pacf / 3), y, Dense(blocks, scale, pacf / 3, PERIODS))


def test_path_draws_have_the_exact_mean_and_covariance():
    law, values, y, dense = build(RANKS, 2, 1, "all")
    size = PERIODS * dense.states
    # A draw is linear in its normals, so zeros and the unit vectors reveal its law.
    normals = np.vstack([np.zeros(size), np.eye(size)]).reshape(-1, PERIODS, dense.states)
    draw = compiled(
        lambda z, *v: jax.vmap(lambda one: draw_path(law(*v).state_space(), residuals(y), one))(z)
    )
    paths = np.asarray(draw(normals, *values)).reshape(size + 1, size)
    mean, covariance = dense.path_given(y)
    np.testing.assert_allclose(paths[0], mean, atol=1e-8)
    np.testing.assert_allclose((paths[1:] - paths[0]).T @ (paths[1:] - paths[0]), covariance, atol=1e-8)


def test_gradient_and_curvature_match_differences_of_the_dense_likelihood():
    law, values, y, _ = build(["trends", "factors"], 1, 1, "all")
    rng = np.random.default_rng(2)
    direction = jax.tree.map(lambda leaf: 0.05 * rng.normal(size=leaf.shape), values)
    direction[0].update({name: (*own[:4], *(m + m.T for m in own[4:])) for name, own in direction[0].items()})

    def moved(step):
        return jax.tree.map(lambda value, change: value + step * change, values, direction)

    slope = jax.grad(lambda step: law(*moved(step)).log_prob(y))
    first, second = jax.device_get(compiled(lambda step: jax.jvp(slope, (step,), (1.0,)))(np.float64(0)))
    below, middle, above = (Dense(*moved(step), PERIODS).log_likelihood(y) for step in (-1e-3, 0, 1e-3))
    assert first == pytest.approx((above - below) / 2e-3, rel=1e-5)
    assert second == pytest.approx((above - 2 * middle + below) / 1e-6, rel=1e-4)


def test_samples_have_the_dense_covariance():
    law, values, y, dense = build(RANKS, 2, 2, "all")
    count, seen = 20_000, ~np.isnan(y.ravel())
    draws = np.asarray(compiled(lambda *v: law(*v).sample(jax.random.key(0), (count,)))(*values))
    assert np.array_equal(np.isnan(draws[0]), np.isnan(y))
    root = np.linalg.cholesky(dense.panel[np.ix_(seen, seen)])
    white = np.linalg.solve(root, draws.reshape(count, -1)[:, seen].T)
    # Some 1,000 entries with standard errors of at most sqrt(2 / count): false failures under 1 in 10,000.
    assert np.abs(white @ white.T / count - np.eye(seen.sum())).max() < 5 * np.sqrt(2 / count)


def test_against_the_kalman_filter_of_statsmodels():
    law, values, y, _ = build(["trends", "factors"], 1, 1, "all")
    blocks, scale, pacf = values
    factors, trends, series = blocks["factors"], blocks["trends"], scale.size
    design = np.hstack([np.kron(*factors[:2]), np.kron(*trends[:2]), np.eye(series)])
    innovations = np.kron(*factors[4:]), np.kron(*trends[4:])
    stationary = [
        noise_covariance(r[None], s, 1)[0, 0] for r, s in zip(pacf.ravel(), scale.ravel(), strict=True)
    ]
    peer = KalmanSmoother(series, design.shape[1])
    peer.bind(y.reshape(PERIODS, -1).copy())
    peer["design"], peer["selection"] = design, np.eye(design.shape[1])
    peer["transition"] = block_diag(np.kron(factors[2][0], factors[3][0]), np.eye(2), np.diag(pacf.ravel()))
    peer["state_cov"] = block_diag(*innovations, np.diag(scale.ravel() ** 2))
    first = block_diag(START_VARIANCE * innovations[0], innovations[1], np.diag(stationary))
    peer.initialize_known(np.zeros(design.shape[1]), first)
    theirs = peer.smooth()

    ours = jax.device_get(compiled(lambda *v: smooth(law(*v).state_space(), residuals(y)))(*values))
    assert ours.log_likelihood == pytest.approx(theirs.llf_obs.sum(), rel=0, abs=1e-8)
    np.testing.assert_allclose(ours.mean, theirs.smoothed_state[:6].T, atol=1e-8)
    np.testing.assert_allclose(
        ours.covariance[0], theirs.smoothed_state_cov[:6, :6].transpose(2, 0, 1), atol=1e-8
    )


def test_late_starts_and_ragged_ends_leave_the_band_alone():
    assert missing_pattern(mask("ragged").reshape(PERIODS, -1), 2).reach == 2
    assert missing_pattern(mask("gaps").reshape(PERIODS, -1), 2).reach > 2
