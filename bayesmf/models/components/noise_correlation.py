"""In the levels, the series' standardised innovations in a period have the correlation ``Ωc ⊗ Ωr``.

Each side's Ω is that of a factor model ``w = Λf + diag(s) ε`` with a few directions, so the cost is linear in the
series. Column k of Λ is ``N(0, τ[k]² I)``, and τ[k] is log-normal, so a direction that the data do not need fades away
(compare Bhattacharya and Dunson 2011). It is learnt by a cut (Joe 2005; Plummer 2015), since the joint posterior learns
each series' dynamics mostly from the small differences between series, which need not move as the series do. Each
series' own forecast is thus the same with or without this component, unless other series have reported since.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, eigsh

from bayesmf.estimators.moments import oriented
from bayesmf.models.component import Description, SiteSource, Variables, normal_site
from bayesmf.models.likelihood import noise_law
from bayesmf.models.parameters import Parameters, Scale, State, Window
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.models.specification import Specification
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations
from bayesmf.statespace.gaps import gap_change
from bayesmf.statespace.lags import shift
from bayesmf.statespace.linalg import by_series, cholesky, draw_normal, solve_root
from bayesmf.statespace.spans import standardised
from bayesmf.statespace.system import Innovations, System

# The first five or so directions carry what a nowcast can use, and those beyond eight only add cost.
MOST_DIRECTIONS = 8
# Innovations are cut to so many standard deviations, so that one wild period does not decide the correlation.
LARGEST_INNOVATION = 4.0

# The median of τ[k] is this over k, and its log has this sd. The entries of w have a variance of about 1.
FIRST_LOADING_SD, LOG_LOADING_SD = 0.4, 1.0
# The mean and sd of the normal prior of the log of s, before its floor.
LOG_OWN_SD = (-0.4, 1.0)
# The floor lets a label copy another, up to a correlation of about 0.999.
OWN_FLOOR = 0.03


class FactorModel(NamedTuple):
    loadings: Float[AnyArray, "*draw label direction"]  # Λ
    log_own_sd: Float[AnyArray, "*draw label"]
    log_loading_sd: Float[AnyArray, "*draw direction"]  # log τ


@dataclass(frozen=True)
class SideCorrelation(Scale):
    loadings: Float[AnyArray, "*draw label direction"]
    log_own_sd: Float[AnyArray, "*draw label"]
    log_loading_sd: Float[AnyArray, "*draw direction"]
    stand_ins: Float[AnyArray, "time series"]  # for the innovations that gaps hide; None in draws

    # Of a table (row, col), and what results and messages call it.
    axis: ClassVar[int]
    side: ClassVar[str]
    noun: ClassVar[str]
    has_states = False
    is_cut = True

    def __init_subclass__(cls) -> None:
        cls.name = f"{cls.side}_correlation"
        cls.request = ("noise_correlation", f"{cls.side}s", "both")
        cls.site_names = {field: f"{cls.name}_{field}" for field in FactorModel._fields}
        cls.result_names = (f"noise_{cls.name}",)

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if model.noise_correlation == "auto":
            return None if cls.axis else Description("E", "; correlated if the data show it")
        prior = {"correlations": f"Up to {MOST_DIRECTIONS} loading vectors a side, each shrunk towards zero"}
        return Description("E", f"; correlated across {cls.noun}", prior) if cls.is_in(model) else None

    @classmethod
    def _sizes(cls, problem: Problem) -> tuple[int, int]:
        labels = problem.shape[1 + cls.axis]
        return labels, min(MOST_DIRECTIONS, labels - 1)

    @classmethod
    def visit_sites(cls, site: SiteSource, problem: Problem) -> Self:
        (labels, directions), names = cls._sizes(problem), cls.site_names
        median = median_log_loading_sd(directions)
        log_loading_sd = site(names["log_loading_sd"], normal_site(median, LOG_LOADING_SD, directions))
        loadings = site(names["loadings"], normal_site(0.0, jnp.exp(log_loading_sd), labels, directions))
        log_own_sd = site(names["log_own_sd"], normal_site(*LOG_OWN_SD, labels))
        return cls(loadings, log_own_sd, log_loading_sd, jnp.zeros_like(problem.y))

    @classmethod
    def start(cls, problem: Problem) -> Self:
        labels, directions = cls._sizes(problem)
        median = median_log_loading_sd(directions)
        return cls(np.zeros((labels, directions)), np.zeros(labels), median, np.zeros_like(problem.y))

    def draw(
        self, state: State, problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Self, Array]:
        """A sweep of `update`, with one vector for each period and each label of the other side.

        If those labels are correlated themselves, their p vectors count as ``p² / ‖Ω‖²`` independent ones. This
        makes the spread of the draws about right, where the plain likelihood would be too sure.
        """
        observed = problem.pattern.observed
        if not self.loadings.size:
            return self, innovations
        # Just after a gap an innovation is largely that of the value drawn for the gap, which ignores other series.
        known, seen = observed & shift(observed, 1) if problem.noise_lags else observed, innovations
        if problem.pattern.aggregates is not None:
            known, seen = (
                problem.pattern.span,
                completed(state.parameters, problem, innovations, self.stand_ins),
            )
        clipped = jnp.clip(seen, -LARGEST_INNOVATION, LARGEST_INNOVATION)

        def as_vectors(cells: Array) -> Array:
            return jnp.moveaxis(cells.reshape(problem.shape), 1 + self.axis, 2).reshape(
                -1, len(self.loadings)
            )

        sample_sizes = as_vectors(known).any(1).astype(float)
        for other in sides_of(state.parameters):
            sample_sizes *= 1.0 if other.axis == self.axis else other.independent_share()
        model = FactorModel(self.loadings, self.log_own_sd, self.log_loading_sd)
        model, fresh = update(
            model,
            as_vectors(jnp.where(known, clipped, self.stand_ins)),
            as_vectors(known),
            sample_sizes,
            randomness,
        )
        stand_ins = by_series(
            jnp.moveaxis(fresh.reshape(len(known), -1, len(self.loadings)), 2, 1 + self.axis)
        )
        return type(self)(model.loadings, model.log_own_sd, model.log_loading_sd, stand_ins), innovations

    def add_to(self, system: System, window: Window) -> System:
        """A window of fewer than all series takes them as independent."""
        table, sides = window.problem.shape[1:], system.innovations.correlation
        if len(window.series) < math.prod(table) or not self.loadings.size:
            return system
        if not isinstance(sides, Correlations):
            identities = (np.ones((len(self.loadings), size)) for size in table)
            sides = Correlations(*(CorrelationMatrix(np.zeros((*own.shape, 0)), own) for own in identities))
        own = CorrelationMatrix.of_factors(self.loadings, own_sd(self.log_own_sd) ** 2)
        return system._replace(innovations=Innovations(sides._replace(**{self.side: own})))

    def standardised(self) -> tuple[AnyArray, AnyArray]:
        """B and d, with ``Ω = BB' + diag(d²)``."""
        own = own_sd(self.log_own_sd)
        total = (own**2 + (self.loadings**2).sum(-1)) ** 0.5
        return self.loadings / total[..., None], own / total

    def independent_share(self) -> AnyArray:
        """``labels / ‖Ω‖²``: 1 without correlation, and ``1 / labels`` if all move as one."""
        shared, own = self.standardised()
        return len(own) / (((shared.T @ shared) ** 2).sum() + (own**2 * (2 - own**2)).sum())

    def matrices(self) -> AnyArray:
        """Ω, for one draw or for each."""
        shared, own = self.standardised()
        return shared @ shared.mT + own[..., None] ** 2 * np.eye(own.shape[-1])

    def mean_matrix(self) -> np.ndarray:
        """The mean of Ω over the draws."""
        shared, own = self.standardised()
        return np.tensordot(shared, shared, ([0, 2], [0, 2])) / len(own) + np.diag((own**2).mean(0))

    def mean_with_others(self) -> np.ndarray:
        """(draw, label): the mean of each label's correlations with the other labels."""
        shared, own = self.standardised()
        return (shared * (shared.sum(-2, keepdims=True) - shared)).sum(-1) / max(own.shape[-1] - 1, 1)

    def explained_by_others(self) -> np.ndarray:
        """(draw, label): the R² of each label on all the others, ``1 - 1 / Ω⁻¹[i, i]``, by Woodbury's identity."""
        shared, own = self.standardised()
        whitened = shared / own[..., None]
        inner = np.linalg.inv(np.eye(shared.shape[-1]) + whitened.mT @ whitened)
        return 1 - own**2 / (1 - (whitened @ inner * whitened).sum(-1))

    def first_loadings(self) -> np.ndarray:
        """(draw, label): each label's covariance with the others' part of the mean Ω's first principal component."""
        shared, own = self.standardised()

        def covariances(weights: np.ndarray) -> np.ndarray:
            return (shared @ (weights @ shared)[..., None])[..., 0] + (own**2 - 1) * weights

        labels = own.shape[-1]
        mean = LinearOperator((labels, labels), lambda weights: covariances(weights).mean(0), dtype=float)
        return covariances(oriented(eigsh(mean, 1, which="LA", v0=np.linspace(1, 2, labels))[1])[:, 0])

    def kept(self) -> Self:
        return replace(self, stand_ins=None)

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        return {f"noise_{self.name}": ((dims[1 + self.axis],), self.mean_with_others())}

    def summary_lines(self) -> dict[str, np.ndarray]:
        return {f"noise: mean correlation of {self.noun}": self.mean_with_others().mean(1)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowCorrelation(SideCorrelation):
    axis, side, noun = 0, "row", "rows"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ColCorrelation(SideCorrelation):
    axis, side, noun = 1, "col", "columns"


def completed(parameters: Parameters, problem: Problem, innovations: Array, stand_ins: Array) -> Array:
    """The innovations that are nearest to ``stand_ins`` among those that give the observed values.

    A quarterly series has no monthly innovation that is known, only some weighted sums of them. Given the factors,
    a series' innovations are independent with one variance, so this projection of a free draw is a draw given those
    sums.
    """
    law, gaps = noise_law(parameters, problem.pattern), problem.gaps
    if not gaps.size:
        return innovations
    change = gap_change(*law, innovations - stand_ins, gaps, jnp.zeros(gaps.shape[1:]))
    return innovations + standardised(*law, change)


def sides_of(parameters: Parameters) -> list[SideCorrelation]:
    return [scale for scale in parameters.scales if isinstance(scale, SideCorrelation)]


def own_sd(log_own_sd: AnyArray) -> AnyArray:
    """s, for NumPy and JAX alike."""
    return (OWN_FLOOR**2 + np.e ** (2 * log_own_sd)) ** 0.5


def median_log_loading_sd(directions: int) -> np.ndarray:
    return np.log(FIRST_LOADING_SD / np.arange(1, directions + 1))


def update(
    model: FactorModel, vectors: Array, known: Array, sample_sizes: Array, randomness: Randomness
) -> tuple[FactorModel, Array]:
    """One sweep given ``vectors`` (count, labels), each with an effective sample size in ``sample_sizes``, from 0 to 1.

    ``f ~ N(V Λ'S⁻²w, V)`` with ``V⁻¹ = I + Λ'S⁻²Λ``. Row i of Λ is then a normal regression of ``w[i]`` on f, and
    ``p(log s[i] | rest) ∝ prior × s[i]^-n exp(-(its residual sum of squares) / 2s[i]²)``. Only f depends on
    the entries that are not ``known``, which would hold a seldom seen label in place. So a fresh draw of every
    vector given its f is returned too, and the caller must put it in their stead.
    """
    (labels, directions), count = model.loadings.shape, sample_sizes.sum()
    sd, identity = own_sd(model.log_own_sd), np.eye(model.loadings.shape[1])
    standard = model.loadings / sd[:, None]
    inverse = solve_root(cholesky(identity + standard.T @ standard), jnp.asarray(identity))
    factors = (
        vectors @ (standard / sd[:, None] @ inverse.T) + randomness.normal(len(vectors), directions)
    ) @ inverse
    weights, tau = known.T * sample_sizes, jnp.exp(model.log_loading_sd)
    outer = (factors[:, :, None] * factors[:, None]).reshape(len(vectors), -1)
    grams = (weights @ outer).reshape(labels, directions, directions)
    loadings = draw_normal(
        grams / sd[:, None, None] ** 2 + identity / tau**2,
        (weights * vectors.T) @ factors / sd[:, None] ** 2,
        randomness.of_parameters.normal(labels, directions),
    )
    shared = factors @ loadings.T
    squares, counts = (weights * (vectors - shared).T ** 2).sum(1), weights.sum(1)

    def log_density(value: Array) -> Array:
        own = own_sd(value)
        return -counts * jnp.log(own) - squares / own**2 / 2 + normal_log_density(value, *LOG_OWN_SD)

    log_own_sd = randomness.of_parameters.update_scalars(
        log_density, model.log_own_sd, 1.5 / jnp.sqrt(2 * counts + 1)
    )
    fresh = shared + own_sd(log_own_sd) * randomness.normal(*vectors.shape)
    loadings = _trade(loadings, tau, (factors.T * sample_sizes) @ factors, count, randomness.of_parameters)
    if randomness.climbing:  # the joint mode of Λ and τ is next to zero, so EM holds τ at its prior's median
        return FactorModel(loadings, log_own_sd, model.log_loading_sd), fresh
    return FactorModel(
        loadings, log_own_sd, _draw_loading_sd(loadings, model.log_loading_sd, randomness)
    ), fresh


def _trade(loadings: Array, tau: Array, gram: Array, count: Array, randomness: Randomness) -> Array:
    """Trade between the factors and the loadings, which under strong correlation hold each other in place.

    The data see only Λf, so moves that keep it answer to the priors alone (Liu and Sabatti 2000). ``gram`` is F'F.
    Adding ``Λa`` to column k, and taking ``a f[k]`` from f, gives a normal a, of precision ``gram[k, k] I + Λ'Λ /
    τ[k]²`` and linear term ``gram[:, k] - Λ'Λ[:, k] / τ[k]²``. Multiplying column k by c, and dividing f[k], gives
    ``p(log c) ∝ c^(labels - count) exp(-gram[k, k] / 2c² - c² ‖Λ[:, k]‖² / 2τ[k]²)``.
    """
    (labels, directions), identity = loadings.shape, jnp.eye(loadings.shape[1])

    def shear(carry: tuple[Array, Array], k: Array, randomness: Randomness) -> tuple[Array, Array]:
        (loadings, gram), own, others = carry, identity[k], 1 - identity[k]
        overlap = loadings.T @ loadings / tau[k] ** 2
        precision = (gram[k, k] + 1e-12) * identity + overlap * jnp.outer(others, others)
        step = others * draw_normal(precision, gram[k] - overlap[k], randomness.normal(directions))
        back = identity - jnp.outer(step, own)
        return loadings + jnp.outer(loadings @ step, own), back @ gram @ back.T

    loadings, gram = randomness.loop(shear, (loadings, gram), directions)
    squares, sizes = jnp.diag(gram), (loadings**2).sum(0) / tau**2

    def log_density(value: Array) -> Array:
        return (labels - count) * value - (squares * jnp.exp(-2 * value) + sizes * jnp.exp(2 * value)) / 2

    return loadings * jnp.exp(
        randomness.update_scalars(log_density, jnp.zeros(directions), (2 * (count + labels)) ** -0.5)
    )


def _draw_loading_sd(loadings: Array, current: Array, randomness: Randomness) -> Array:
    """``p(log τ[k] | Λ) ∝ prior × τ[k]^-labels exp(-‖Λ[:, k]‖² / 2τ[k]²)``."""
    (labels, directions), squares = loadings.shape, (loadings**2).sum(0)

    def log_density(value: Array) -> Array:
        prior = normal_log_density(value, median_log_loading_sd(directions), LOG_LOADING_SD)
        return prior - labels * value - squares * jnp.exp(-2 * value) / 2

    return randomness.update_scalars(log_density, current, (2 * labels + 1) ** -0.5)
