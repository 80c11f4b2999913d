"""Each series' own dynamics: one of many settings of a structural model, under weights that the panel learns.

A setting adds white noise, a random walk, a fading slope, a drift, two first-order autoregressions, a season and the
regressors. All their states are integrated out, which leaves one linear filter. The settings are quasi-random draws
from one prior, and the series choose among them as from a Pólya urn: a setting is the likelier the more series of
the same column, and of the panel, have it.
"""

from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from bayesmf.models.anchor import Structures
from bayesmf.models.component import Regressors
from bayesmf.models.components.drift import Drift
from bayesmf.models.components.season import Season
from bayesmf.runtime.batches import AnyArray, take
from bayesmf.runtime.split import WHOLE, Split
from bayesmf.statespace.filters import Systems

MOST_SETTINGS = 1024
# The first states. Those from the drift on are coefficients, which no persistence shrinks.
LEVEL, SLOPE, CYCLE, SLOW_CYCLE, DRIFT = range(5)
# The variance of the first level. It makes a series' first value say nothing about the other states.
DIFFUSE = 1e8
# The prior sample sizes: of equal weights in the panel's urn, and of the panel's weights in a column's.
PANEL_CONCENTRATION, COLUMN_CONCENTRATION = 20.0, 10.0
URN_ROUNDS = 6
# The distance, in standard deviations, between the values of the continuous site that stand for two settings.
SPACING = 20.0


def sobol_points() -> np.ndarray:
    """The 30-bit points of scipy.stats.qmc.Sobol(13, seed=0).random(4096).

    They are stored, so that the prior does not depend on SciPy's version, and a fit need not wait for that import.
    """
    with files("bayesmf.models.components").joinpath("sobol.npy").open("rb") as file:
        return np.load(file) / 2**30


def draw_structures(count: int, periods: int = 1, reach: float = np.inf) -> Structures:
    """From Sobol's sequence, so that any first of them cover the prior evenly.

    The prior has only those that wander by a standard deviation of at most ``reach`` scales in so many ``periods``.
    """
    columns = iter(sobol_points().T)

    def size(low: float, high: float, absent: float = 0.0) -> np.ndarray:
        """Log-uniform, or zero with the probability ``absent``."""
        position = (next(columns) - absent) / (1 - absent)
        return np.where(position < 0, 0.0, low * (high / low) ** position)

    noise, level, slope = size(0.2, 3, 0.3), size(0.05, 1.5, 0.35), size(0.01, 1.5, 0.4)
    slope_persistence, drift = 1 - size(0.02, 0.9), size(0.02, 2, 0.45)
    cycle, cycle_persistence = size(0.3, 2, 0.25), 1 - size(0.01, 0.8)
    season, season_change, harmonic_decay = size(0.1, 15), size(0.04, 1.2, 0.3), 2 * next(columns)
    slow_cycle, slow_cycle_persistence, exog = size(0.1, 1.5, 0.6), 1 - size(0.01, 0.2), size(0.05, 10)
    noise = np.where(noise + level + slope + cycle + slow_cycle > 0, noise, 1.0)
    total = np.sqrt(noise**2 + level**2 + slope**2 + cycle**2 + slow_cycle**2)
    own = Structures(
        *(noise / total, level / total, slope / total, slope_persistence, drift),
        *(cycle / total, cycle_persistence, slow_cycle / total, slow_cycle_persistence),
        *(season, season_change, harmonic_decay, exog),
    )
    steps = (
        own.level**2 + (own.slope * np.minimum(1 / (1 - own.slope_persistence), periods / np.sqrt(3))) ** 2
    )
    wandering = np.sqrt(periods * steps + (periods * own.drift) ** 2)
    return take(own, np.argsort(np.maximum(wandering, reach), kind="stable")[:count])


def design_of(regressors: np.ndarray) -> np.ndarray:
    """(time, state), from the mean terms' regressors, whose first is the intercept's."""
    return np.column_stack([np.ones((len(regressors), DRIFT)), regressors[:, 1:]])


def systems_of(structures: Structures, regressors: Regressors) -> Systems:
    """A slope's cumulative sum has the spectrum of a random walk *less* an autoregression, by partial fractions.

    So that state has a negative variance, and all states are independent. The filter needs only the series' own
    covariance to be positive.
    """
    own, one = structures, np.ones_like(structures.noise)
    long_run = (own.slope / (1 - own.slope_persistence)) ** 2
    persistence = np.column_stack([own.slope_persistence, own.cycle_persistence, own.slow_cycle_persistence])
    steps = np.column_stack([-own.slope_persistence * long_run, own.cycle**2, own.slow_cycle**2])
    initial = [DIFFUSE * one, steps / (1 - persistence**2)]
    disturbance = [own.level**2 + long_run, steps]
    for part in regressors.parts[1:]:
        if isinstance(part, Season):
            harmonics, lengths = part.harmonics
            shares = harmonics ** (-2 * own.harmonic_decay[:, None])
            shares /= (shares @ (lengths[:, None] == lengths)) / 2  # a cosine has half the variance
            initial.append(own.season[:, None] ** 2 * shares)
            disturbance.append(own.season_change[:, None] ** 2 * shares / lengths)
        else:
            size = own.drift if isinstance(part, Drift) else own.exog
            initial.append(np.outer(size**2, np.ones(len(part.kinds))))
            disturbance.append(0 * initial[-1])
    variances = np.column_stack(initial)
    coefficients = np.ones((len(one), variances.shape[1] - DRIFT))
    decay = np.column_stack([one, persistence, coefficients])
    return Systems(decay, variances, np.column_stack(disturbance), own.noise**2)


def urn_weights(in_column: AnyArray, in_panel: AnyArray) -> AnyArray:
    """Up to a factor, from the other series' counts of each setting, on the last axis."""
    panel = PANEL_CONCENTRATION / in_panel.shape[-1] + in_panel
    return in_column + COLUMN_CONCENTRATION * panel / panel.sum(-1, keepdims=True)


def setting_probabilities(
    log_likelihood: np.ndarray, informed: np.ndarray, split: Split = WHOLE
) -> np.ndarray:
    """(row, col, setting), by message passing: each series meets the urn of the others' expected counts.

    A chain would move slowly here, since series that share a setting hold each other to it. Only the series that are
    ``informed`` by data count.
    """
    likelihood = split.kept(np.exp(np.maximum(log_likelihood - log_likelihood.max(-1, keepdims=True), -300)))

    def normalised(weights: np.ndarray) -> np.ndarray:
        return weights / weights.sum(-1, keepdims=True)

    posterior = split.kept(normalised(likelihood))
    for _ in range(URN_ROUNDS):
        counts = split.kept(posterior * informed[..., None])
        in_column = split.along(0).total(counts.sum(0))
        others = (np.maximum(own - counts, 0) for own in (in_column, split.along(1).total(in_column.sum(0))))
        posterior = split.kept(normalised(likelihood * urn_weights(*others)))
    return posterior


class SettingUrn(Distribution):
    """The urn, as a distribution of real numbers (row, col), so that gradient samplers accept the model.

    A value is standard normal about ``SPACING`` times a whole number, which counts the settings on from ``origin``.
    No trajectory crosses from one such mode to the next, so NUTS needs a Gibbs step beside it to change a setting.
    """

    support = constraints.real_matrix
    pytree_data_fields = ("origin",)
    pytree_aux_fields = ("count",)

    def __init__(self, origin: np.ndarray, count: int) -> None:
        self.origin, self.count = origin, count
        super().__init__(event_shape=origin.shape)

    def settings(self, value: AnyArray) -> AnyArray:
        return (self.origin + jnp.round(value / SPACING).astype(int)) % self.count

    def centres(self, settings: AnyArray) -> AnyArray:
        half = self.count // 2
        return SPACING * ((settings - self.origin + half) % self.count - half)

    def log_prob(self, value: Array) -> Array:
        settings = self.settings(value)
        flat, order = settings.ravel(), np.arange(settings.size)
        column, cols = order % settings.shape[1], settings.shape[1]
        panel = (PANEL_CONCENTRATION / self.count + _earlier_equals(flat)) / (PANEL_CONCENTRATION + order)
        weights = _earlier_equals(flat * cols + column) + COLUMN_CONCENTRATION * panel
        jitter = jax.scipy.stats.norm.logpdf(value - self.centres(settings))
        return jnp.log(weights / (COLUMN_CONCENTRATION + order // cols)).sum() + jitter.sum()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        rows, cols = self.event_shape

        def step(counts: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            weights = urn_weights(counts[item[1]], counts.sum(0))
            setting = jax.random.categorical(item[0], jnp.log(weights))
            return counts.at[item[1], setting].add(1), setting

        def one(key: Array) -> Array:
            keys = jax.random.split(key, rows * cols + 1)
            items = keys[1:], np.arange(rows * cols) % cols
            settings = lax.scan(step, jnp.zeros((cols, self.count)), items)[1].reshape(rows, cols)
            return self.centres(settings) + jax.random.normal(keys[0], (rows, cols))

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(one)(keys).reshape(*sample_shape, rows, cols)


def _earlier_equals(values: Array) -> Array:
    order = jnp.argsort(values, stable=True)
    ranks = jnp.arange(len(values)) - jnp.searchsorted(values[order], values[order])
    return jnp.zeros(len(values)).at[order].set(ranks)
