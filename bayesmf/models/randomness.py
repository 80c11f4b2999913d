"""How a conditional distribution becomes a value: Gibbs draws from it, and EM climbs towards its mode.

A sweep in JAX reads all its randomness from one vector of standard normals. JAX's generators cost seconds to compile
wherever they are called; this way a sweep contains none. A sweep in NumPy has its chains on the first axis.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf

from bayesmf.runtime.batches import AnyArray, Own
from bayesmf.statespace.lags import widen

# Maps candidates (points, …) to their log densities, entry by entry.
LogDensity = Callable[[Array], Array]

LATTICE_POINTS = 16
# With 1 the lattice's draw would be independent. With 0 every second one would come back.
TURN_RANGE = 0.7
_LADDER = 2.0 ** np.arange(5, -10, -1)
_CLIMBING_STEPS = np.concatenate([[0.0], _LADDER, -_LADDER])

TRIES = 24


class Randomness:
    """Hands out ``normals`` in turn, from the position ``start`` on. With none, every update seeks its mode."""

    def __init__(self, normals: Array | None, start: Array | int = 0, climbing: bool = False) -> None:
        self.normals, self.start, self.used, self.climbing = normals, start, 0, climbing

    @property
    def of_parameters(self) -> "Randomness":
        """Stochastic EM is ``climbing``: it draws the states, and moves the parameters towards their mode."""
        return Randomness(None) if self.climbing else self

    @property
    def at_mode(self) -> bool:
        return self.normals is None

    def normal(self, *shape: int) -> Array:
        """Standard normals, or zeros at the mode."""
        first, size = self.start + self.used, math.prod(shape)
        self.used += size
        if self.normals is None:
            return jnp.zeros(shape)
        if isinstance(first, int):
            return self.normals[first : first + size].reshape(shape)
        return lax.dynamic_slice(self.normals, [first], [size], allow_negative_indices=False).reshape(shape)

    def uniform(self, *shape: int) -> Array:
        return (1 + erf(self.normal(*shape) / math.sqrt(2))) / 2

    def update_scalars(self, log_density: LogDensity, current: Array, width: AnyArray | float) -> Array:
        """Update independent scalars of any density. ``width``, about their sd, must not depend on them.

        A lattice of random spacing is laid at a random offset through the current value. Each point would lay the
        same lattice as readily, so any move that keeps the points' probabilities keeps the density exactly. This is
        an ensemble update in the sense of Neal (2011, "MCMC using ensembles of states").

        The move turns the value's quantile about half way round the unit circle (Suwa and Todo 2010). That offsets
        the pull of a value near the lattice's end, so the draw is nearly uncorrelated with the last.
        """
        axis = (-1, *[1] * current.ndim)
        if self.at_mode:
            candidates = current + _CLIMBING_STEPS.reshape(axis) * width
            best = jnp.argmax(_finite(log_density(candidates)), axis=0)
            return current + jnp.asarray(_CLIMBING_STEPS)[best] * width
        stretch, place, pick = self.uniform(3, *current.shape)
        offset = jnp.minimum(jnp.floor(place * LATTICE_POINTS), LATTICE_POINTS - 1)
        spacing = width * (0.5 + stretch)
        points = np.arange(LATTICE_POINTS).reshape(axis)
        values = _finite(log_density(current + (points - offset) * spacing))
        weights = jnp.exp(values - values.max(0))
        cumulative = jnp.tensordot(np.tri(LATTICE_POINTS), weights, 1)
        # What the offset leaves of ``place`` is uniform, and says where the quantile is within its point's share.
        quantile = (weights * jnp.clip(place * LATTICE_POINTS - points, 0, 1)).sum(0) / cumulative[-1]
        turned = (quantile + 0.5 + TURN_RANGE * (pick - 0.5)) % 1
        return current + ((cumulative < turned * cumulative[-1]).sum(0) - offset) * spacing

    def loop(self, step: Callable[[Own, Array, "Randomness"], Own], carry: Own, count: int) -> Own:
        """``carry = step(carry, index, randomness)``, ``count`` times, compiled once."""
        if not count:
            return carry
        used_by_step = []

        def body(index: Array, own: tuple[Own, Array]) -> tuple[Own, Array]:
            randomness = Randomness(self.normals, own[1])
            carry = step(own[0], index, randomness)
            used_by_step.append(randomness.used)
            return carry, own[1] + randomness.used

        carry, _ = lax.fori_loop(0, count, body, (carry, jnp.int64(self.start + self.used)))
        self.used += count * used_by_step[0]
        return carry


def normals_needed(update: Callable[..., object], *arguments: object) -> int:
    """How many normals ``update(*arguments, randomness)`` uses. It is traced, not run."""
    used = []

    def count(arguments: tuple[object, ...], plenty: Array) -> None:
        randomness = Randomness(plenty)
        update(*arguments, randomness)
        used.append(randomness.used)

    jax.eval_shape(count, arguments, jax.ShapeDtypeStruct((2**31 - 1,), jnp.float64))
    return used[0]


def normal_log_density(value: Array, mean: AnyArray | float, sd: AnyArray | float) -> Array:
    """Up to a constant."""
    return -(((value - mean) / sd) ** 2) / 2


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def draw_gamma(shape: Array, count: int, randomness: Randomness) -> Array:
    """Marsaglia and Tsang's (2000) method, for one shape above 2. Spare draws replace the few that it rejects."""
    size, total = shape - 1 / 3, count + count // 20 + 30
    normal = randomness.normal(total)
    cube = jnp.maximum(1 + normal / jnp.sqrt(9 * size), 1e-100) ** 3
    accepted = randomness.uniform(total) < jnp.exp(normal**2 / 2 + size * (1 - cube + jnp.log(cube)))
    spares = count + jnp.nonzero(accepted[count:], size=total - count)[0]
    return (
        size * cube[jnp.where(accepted[:count], np.arange(count), spares[_running_count(~accepted[:count])])]
    )


def _running_count(flags: Array) -> Array:
    """How many flags come before each: a cumulative sum by matrix products, which XLA runs far faster."""
    side = math.isqrt(len(flags)) + 1
    table = widen(flags.astype(jnp.float32), side**2).reshape(side, side)
    before = np.tri(side, k=-1, dtype="f")
    return (table @ before.T + (before @ table.sum(1))[:, None]).reshape(-1)[: len(flags)].astype(jnp.int32)


class ClimbingGenerator(np.random.Generator):
    """For EM in NumPy. A conditional's standard variates are at their modes, in logs if they are positive.

    A Metropolis step is then taken only uphill. Proposals and hyperparameters use other methods, and stay random.
    """

    def standard_normal(self, size):  # type: ignore[no-untyped-def,override]
        return np.zeros(size)

    standard_exponential = standard_normal  # type: ignore[assignment]

    def standard_gamma(self, shape, size=()):  # type: ignore[no-untyped-def,override]
        return shape + np.zeros(size)

    chisquare = standard_gamma  # type: ignore[assignment]


def pick(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """An index along the last axis, in proportion to the weights."""
    return np.argmax(np.nan_to_num(log_weights, nan=-np.inf) + rng.gumbel(size=log_weights.shape), -1)


def move_locally(
    rng: np.random.Generator,
    current: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
    step: np.ndarray | float,
) -> np.ndarray:
    """Tjelmeland's (2004) move. ``log_density`` takes (chain, candidate, coordinate).

    The current point and the candidates lie about one random centre, so they are exchangeable. The size of the step
    is random too, and so needs no tuning.
    """
    chains, size = current.shape
    step = step * np.exp(rng.uniform(-1.5, 1.0, (chains, 1, 1)))
    centre = current[:, None] + step * rng.normal(size=(chains, 1, size))
    candidates = centre + step * rng.normal(size=(chains, TRIES, size))
    candidates[:, 0] = current
    return candidates[np.arange(chains), pick(rng, log_density(candidates))]


def accepts(rng: np.random.Generator, log_ratio: np.ndarray) -> np.ndarray:
    """The Metropolis–Hastings decision. A ratio that is NaN is refused."""
    return -rng.standard_exponential(log_ratio.shape) < log_ratio


def bartlett_factor(rng: np.random.Generator, df: np.ndarray, size: int) -> np.ndarray:
    """The lower Cholesky factor of a standard Wishart matrix, for each of ``df``."""
    factor, diagonal = np.tril(rng.standard_normal((*df.shape, size, size)), -1), np.arange(size)
    factor[..., diagonal, diagonal] = np.sqrt(rng.chisquare(df[..., None] - diagonal))
    return factor
