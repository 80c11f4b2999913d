"""A common stochastic volatility (Carriero, Clark and Marcellino 2016).

Every innovation's standard deviation, the blocks' too, is multiplied by ``exp(h[t])``. The path h is a
stationary autoregression, ``h[t] = φ h[t-1] + s N(0, 1)``.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import wrightomega

from bayesmf.models import pooling
from bayesmf.models.component import Description, SiteSource, Variables, normal_site
from bayesmf.models.components.hyperpriors import under_hyperpriors
from bayesmf.models.likelihood import dynamics_of, log_period_scale
from bayesmf.models.parameters import NOISE_SCALE, Parameters, Scale, State, Window, pacf_of
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.models.specification import Specification
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace import dynamics
from bayesmf.statespace.correlation import Normals
from bayesmf.statespace.lags import shift
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.system import System

# The mean and sd of the normal priors of atanh φ and log s.
ATANH_PERSISTENCE = (1.5, 0.75)
LOG_SCALE = (math.log(0.15), 0.75)
# A forecast of h stays within the headroom of the highest level that has ever lasted for so many periods. Of a
# present excess over that, this share is left after each period.
LASTING, HEADROOM, FADING = 6, 1.0, 0.7

# A grid reaches so many standard deviations from the mode. A wild period draws on the far tail of the one before.
REACH = 12.0
FEWEST_NODES, MOST_NODES = 41, 401


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Volatility(Scale):
    path: Float[AnyArray, "*draw time"]  # h
    atanh_persistence: Float[AnyArray, "*draw"]
    log_scale: Float[AnyArray, "*draw"]

    name = "volatility"
    request = ("volatility", "common")
    site_names: ClassVar = {
        "path": "log_volatility",
        "atanh_persistence": "atanh_volatility_persistence",
        "log_scale": "log_volatility_scale",
    }
    result_names = ("volatility", "volatility_*")
    paths = ("path",)

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if model.volatility not in ("common", "auto"):
            return None
        if cls.is_in(model):
            return Description("", "One stochastic volatility scales all innovations")
        return Description("", "A volatility, common or each series' own, if the data show one")

    @classmethod
    def visit_sites(cls, site: SiteSource, problem: Problem) -> Self:
        persistence = site(cls.site_names["atanh_persistence"], normal_site(*ATANH_PERSISTENCE))
        log_scale = site(cls.site_names["log_scale"], normal_site(*LOG_SCALE))
        law = _autoregression(pacf_of(persistence), jnp.exp(log_scale), len(problem.y))
        return cls(site(cls.site_names["path"], law), persistence, log_scale)

    @classmethod
    def start(cls, problem: Problem) -> Self:
        return cls(np.zeros(len(problem.y)), np.float64(ATANH_PERSISTENCE[0]), np.float64(LOG_SCALE[0]))

    def draw(
        self, state: State, problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Self, Array]:
        """The path, and then its law."""
        moved, innovations = self.draw_states(state, problem, innovations, 0, randomness)
        return replace(moved, **_draw_law(moved, randomness.of_parameters)), innovations

    def draw_ridge(
        self, parameters: Parameters, problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Parameters, Array]:
        moved = _shift_level(parameters, problem, (innovations**2).sum(0), randomness.of_parameters)
        # The noise floor does not move, so the innovations change a little.
        step = moved.scale(Volatility).path[0] - self.path[0]
        return moved, innovations * by_series(parameters.noise_scale() / moved.noise_scale() / jnp.exp(step))

    def draw_states(
        self, state: State, problem: Problem, innovations: Array, held: int, randomness: Randomness
    ) -> tuple[Self, Array]:
        parameters, path = state
        shocks = dynamics.whiten(
            dynamics_of(parameters.blocks, len(path), log_period_scale(parameters)), path
        )
        unscaled = ((innovations**2).sum(1) + (shocks**2).sum(1)) * jnp.exp(2 * self.path)
        moved = _draw_path(self, unscaled, problem.pattern.span.sum(1) + path.shape[1], held, randomness)
        return replace(self, path=moved), innovations * jnp.exp(self.path - moved)[:, None]

    def add_to(self, system: System, window: Window) -> System:
        sizes, blocks = np.exp(self.path[:, None, window.periods]), system.blocks
        return system.scaled(sizes)._replace(blocks=blocks and blocks._replace(sizes=blocks.sizes * sizes))

    @property
    def log_period_scale(self) -> AnyArray:
        return self.path

    def extended(self, horizon: int, normal: Normals) -> Self:
        """By the autoregression, but under a ceiling: a crash is not a lasting rise in volatility.

        Without one, a forecast under a log transform would have no mean.
        """
        count, periods = self.path.shape
        path = np.hstack([self.path, np.exp(self.log_scale)[:, None] * normal((count, horizon))])
        stretches = sliding_window_view(self.path, min(LASTING, periods), axis=1)
        ceiling = stretches.min(2).max(1) + HEADROOM
        excess = np.maximum(self.path[:, -1] - ceiling, 0.0)
        for time in range(periods, periods + horizon):
            path[:, time] += pacf_of(self.atanh_persistence) * path[:, time - 1]
            path[:, time] = np.minimum(path[:, time], ceiling + excess * FADING ** (time - periods + 1))
        return replace(self, path=path)

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        return {
            "volatility": (dims[:1], np.exp(self.path)),
            "volatility_persistence": ((), pacf_of(self.atanh_persistence)),
            "volatility_scale": ((), np.exp(self.log_scale)),
        }

    def summary_lines(self) -> dict[str, np.ndarray]:
        return {"volatility: autocorrelation": pacf_of(self.atanh_persistence)}

    def variance_ratio(self, problem: Problem) -> np.ndarray:
        return np.exp(2 * self.path).mean(1)


def _autoregression(persistence: Array, scale: Array, periods: int) -> dist.Distribution:
    first = jnp.where(jnp.arange(periods) == 0, (1 - persistence**2) ** -0.5, 1.0)
    recursion = dist.transforms.RecursiveLinearTransform(jnp.reshape(persistence, (1, 1)))
    flatten = dist.transforms.ReshapeTransform((periods,), (periods, 1))
    return dist.TransformedDistribution(
        normal_site(0.0, (scale * first)[:, None], periods, 1), [recursion, flatten]
    )


def _draw_path(
    volatility: Volatility, squares: Array, count: Array, held: int, randomness: Randomness
) -> Array:
    """Even periods given the odd ones, then the reverse, one scalar at a time (Jacquier, Polson and Rossi 1994).

    ``p(h[t] | rest) ∝ N(h[t]; φ (h[t-1] + h[t+1]) / d, s² / d) × exp(-count[t] h[t] - squares[t] exp(-2h[t]) / 2)``,
    where d is ``1 + φ²``, or 1 at the ends. ``squares[t]`` sums that period's ``count[t]`` squared innovations, at h
    = 0.
    """
    persistence, time = pacf_of(volatility.atanh_persistence), jnp.arange(len(squares))
    diagonal = 1 + persistence**2 * ((time > 0) & (time < len(time) - 1))
    sd = jnp.exp(volatility.log_scale) / jnp.sqrt(diagonal)

    def update(path: Array, parity: Array, randomness: Randomness) -> Array:
        mean = persistence * (shift(path, 1) + shift(path, -1)) / diagonal

        def log_density(value: Array) -> Array:
            return -count * value - squares * jnp.exp(-2 * value) / 2 + normal_log_density(value, mean, sd)

        drawn = randomness.update_scalars(log_density, path, (2 * count + sd**-2) ** -0.5)
        return jnp.where((time % 2 == parity) & (time >= held), drawn, path)

    return randomness.loop(update, volatility.path, 2)


def _path_log_density(path: Array, atanh_persistence: Array, log_scale: Array) -> Array:
    persistence = pacf_of(atanh_persistence)
    squares = (1 - persistence**2) * path[..., 0] ** 2
    squares += ((path[..., 1:] - persistence[..., None] * path[..., :-1]) ** 2).sum(-1)
    return (jnp.log1p(-(persistence**2)) - squares * jnp.exp(-2 * log_scale)) / 2 - path.shape[-1] * log_scale


def _draw_law(volatility: Volatility, randomness: Randomness) -> dict[str, Array]:
    """φ, then s, each from its prior times the density of the path."""
    path, atanh_persistence, log_scale = volatility.path, volatility.atanh_persistence, volatility.log_scale
    atanh_persistence = randomness.update_scalars(
        lambda value: (
            _path_log_density(path, value, log_scale) + normal_log_density(value, *ATANH_PERSISTENCE)
        ),
        atanh_persistence,
        2 * len(path) ** -0.5,
    )
    log_scale = randomness.update_scalars(
        lambda value: (
            _path_log_density(path, atanh_persistence, value) + normal_log_density(value, *LOG_SCALE)
        ),
        log_scale,
        (2 * len(path)) ** -0.5,
    )
    return {"atanh_persistence": atanh_persistence, "log_scale": log_scale}


def _shift_level(
    parameters: Parameters, problem: Problem, squares: Array, randomness: Randomness
) -> Parameters:
    """Raise the path and lower every log scale by as much: a ridge that only the priors see.

    The step's density is the posterior at the moved point, as translations are a group (Liu and Sabatti 2000).
    ``squares`` holds each series' sum of squared standardised innovations.
    """
    volatility, prior = parameters.scale(Volatility), under_hyperpriors(problem, parameters.scales).prior
    path, persistence, log_scale = volatility.path, volatility.atanh_persistence, volatility.log_scale
    pool, log_noise = prior.pools[NOISE_SCALE], by_series(parameters.log_noise_scale)
    overall_sd = jnp.sqrt(
        pooling.variances(pool, parameters.log_spreads[NOISE_SCALE], problem.shape)[0, 3] / len(log_noise)
    )

    def log_density(step: Array) -> Array:
        total = _path_log_density(path + step[:, None], persistence, log_scale)
        total += normal_log_density(log_noise.mean() - step, pool.centre[0], overall_sd)
        for block in parameters.blocks.values():
            own = -jnp.log(jnp.diag(block.col.whitener)).mean()
            total += prior.log_scale_prior().log_prob(own - step)
        # The noise floor does not move, so the likelihood changes a little.
        ratio = (
            parameters.noise_scale(log_noise - step[:, None])
            * jnp.exp(step[:, None])
            / parameters.noise_scale(log_noise)
        )
        return total - (problem.pattern.span.sum(0) * jnp.log(ratio) + squares / ratio**2 / 2).sum(1)

    gap = 1 - pacf_of(persistence)
    information = (len(path) * gap**2 + 2 * gap) * jnp.exp(-2 * log_scale) + overall_sd**-2
    step = randomness.update_scalars(log_density, jnp.zeros(()), information**-0.5)
    blocks = {
        name: block._replace(col=block.col._replace(whitener=block.col.whitener * jnp.exp(step)))
        for name, block in parameters.blocks.items()
    }
    parameters = parameters._replace(blocks=blocks, log_noise_scale=parameters.log_noise_scale - step)
    return parameters.with_scale(replace(volatility, path=path + step))


class VolatilityFilter:
    """h given earlier periods, for a batch of draws, by a filter on a grid (Kitagawa 1987).

    The law of the coming period's h is the mixture ``Σ weights × N(centres, variance)``. Each period has a grid of its
    own around its posterior, which thousands of series make very narrow.
    """

    def __init__(self, volatility: Volatility) -> None:
        self.persistence = pacf_of(volatility.atanh_persistence)[:, None]
        self.innovation = np.exp(2 * volatility.log_scale)[:, None]
        self.variance = self.innovation / (1 - self.persistence**2)
        self.centres, self.log_weights = np.zeros((2, *self.variance.shape))

    @property
    def expected(self) -> np.ndarray:
        return (np.exp(self.log_weights) * self.centres).sum(1)

    def observe(self, count: int, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``log E exp(-count × x - squares × exp(-2x) / 2)``, and the posterior mean of x, for ``x = h - expected``.

        The filter then moves on to the next period.
        """
        expected, squares = self.expected[:, None], np.maximum(squares, np.finfo(float).tiny)[:, None]
        centres = self.centres - expected
        spread = self.variance + (np.exp(self.log_weights) * centres**2).sum(1, keepdims=True)
        # Under a normal law of that spread the mode solves u exp(u) = c, for u = 2 (x + count × spread).
        u = wrightomega(np.log(2 * spread) + np.log(squares) + 2 * count * spread)
        sd = np.sqrt(spread / (1 + u))
        # Nodes further apart than a step of h would leave dents in the next period's law.
        wanted = np.clip(2 * REACH * (sd / np.sqrt(self.innovation)).max(), FEWEST_NODES, MOST_NODES)
        grid, step = np.linspace(-REACH, REACH, int(wanted), retstep=True)
        nodes = u / 2 - count * spread + sd * grid

        distances = (nodes[..., None] - centres[:, None]) ** 2 / self.variance[..., None]
        logs = _log_sum(self.log_weights[:, None] - distances / 2) - np.log(2 * np.pi * self.variance) / 2
        logs += np.log(sd * step) - count * nodes - squares * np.exp(-2 * nodes) / 2
        total = _log_sum(logs)
        self.log_weights = logs - total[:, None]
        self.centres, self.variance = self.persistence * (expected + nodes), self.innovation
        return total, (np.exp(self.log_weights) * nodes).sum(1)


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """SciPy's ``logsumexp`` takes several times as long."""
    top = logs.max(-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(-1))
