"""The noise's standardised innovations in a period have the correlation ``Ωc ⊗ Ωr``.

Each side's Ω is the correlation matrix of a factor model with a few directions, so the cost is linear in the
series. It is learnt in a second stage (Joe 2005; Plummer 2015): the sampler updates it given the innovations, and
no other update looks at it. The reason is in docs/model.md: a joint fit learns each series' dynamics from the small
differences between series, and forecasts worse. Each series' own forecast is thus the same with or without this
term, unless other series have reported since. `inference.joint_noise` applies it to predictions.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator, eigsh

from bayesmf.conditionals.pooled_effects import Effects
from bayesmf.conditionals.randomness import Randomness
from bayesmf.core.multipliers import Variables
from bayesmf.core.parameters import Parameters, State, by_series
from bayesmf.core.problem import Problem
from bayesmf.core.specification import Specification
from bayesmf.core.system import noise_law
from bayesmf.estimators.moments import oriented
from bayesmf.statespace.gaps import gap_change
from bayesmf.statespace.lags import shift
from bayesmf.statespace.spans import standardised
from bayesmf.terms.base import Description, ScaleTerm, SiteSource, normal_site
from bayesmf.terms.correlation import factor_analysis
from bayesmf.terms.correlation.factor_analysis import FactorModel

# On real panels, nowcasts improved with each direction up to about five, and not beyond eight.
MOST_DIRECTIONS = 8
# Innovations are cut to so many standard deviations, so that one wild period does not decide the correlation.
LARGEST_INNOVATION = 4.0


@dataclass(frozen=True)
class SideCorrelation(ScaleTerm):
    loadings: Any
    log_own_sd: Any
    log_loading_sd: Any
    stand_ins: Any  # (time, series), for the innovations that gaps hide; None in draws

    # Of a table (row, col), and what results and messages call it.
    axis: ClassVar[int]
    side: ClassVar[str]
    noun: ClassVar[str]
    has_states = False
    second_stage = True

    def __init_subclass__(cls) -> None:
        cls.name = f"{cls.side}_correlation"
        cls.request = ("noise_correlation", f"{cls.side}s", "both")
        cls.site_names = {field: f"{cls.name}_{field}" for field in FactorModel._fields}
        cls.result_names = (f"noise_{cls.name}",)

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if model.noise_correlation == "auto":
            return None if cls.axis else Description("E", "; correlated if the data show it")
        prior = {"correlations": f"Up to {MOST_DIRECTIONS} patterns a side, each shrunk towards zero"}
        return Description("E", f"; correlated across {cls.noun}", prior) if cls.is_in(model) else None

    @classmethod
    def _sizes(cls, problem: Problem) -> tuple[int, int]:
        labels = problem.shape[1 + cls.axis]
        return labels, min(MOST_DIRECTIONS, labels - 1)

    @classmethod
    def visit_sites(cls, site: SiteSource, problem: Problem, pooled: dict[str, Array]) -> Self:
        (labels, directions), names = cls._sizes(problem), cls.site_names
        median = factor_analysis.median_log_loading_sd(directions)
        log_loading_sd = site(
            names["log_loading_sd"], normal_site(median, factor_analysis.LOG_LOADING_SD, directions)
        )
        loadings = site(names["loadings"], normal_site(0.0, jnp.exp(log_loading_sd), labels, directions))
        log_own_sd = site(names["log_own_sd"], normal_site(*factor_analysis.LOG_OWN_SD, labels))
        return cls(loadings, log_own_sd, log_loading_sd, jnp.zeros_like(problem.y))

    @classmethod
    def start(cls, problem: Problem) -> Self:
        labels, directions = cls._sizes(problem)
        median = factor_analysis.median_log_loading_sd(directions)
        return cls(np.zeros((labels, directions)), np.zeros(labels), median, np.zeros_like(problem.y))

    @classmethod
    def draw(
        cls,
        state: State,
        problem: Problem,
        innovations: Array,
        effects: dict[str, Effects],
        randomness: Randomness,
    ) -> tuple[Parameters, Array]:
        """A sweep of `factor_analysis.update`, with one vector for each period and each label of the other side.

        If those labels are correlated themselves, their p vectors are worth ``p² / ‖Ω‖²`` independent ones. This
        makes the spread of the draws about right, where the plain likelihood would be too sure.
        """
        own, observed = state.parameters.scale(cls), problem.pattern.observed
        if not own.loadings.size:
            return state.parameters, innovations
        # Just after a gap an innovation is largely that of the value drawn for the gap, which ignores other series.
        known, seen = observed & shift(observed, 1) if problem.noise_lags else observed, innovations
        if problem.pattern.aggregates is not None:
            known, seen = (
                problem.pattern.span,
                completed(state.parameters, problem, innovations, own.stand_ins),
            )
        clipped = jnp.clip(seen, -LARGEST_INNOVATION, LARGEST_INNOVATION)

        def as_vectors(cells: Array) -> Array:
            return jnp.moveaxis(cells.reshape(problem.shape), 1 + cls.axis, 2).reshape(-1, len(own.loadings))

        worth = as_vectors(known).any(1).astype(float)
        for other in sides_of(state.parameters):
            worth *= 1.0 if other.axis == cls.axis else other.independent_share()
        model = FactorModel(own.loadings, own.log_own_sd, own.log_loading_sd)
        model, fresh = factor_analysis.update(
            model, as_vectors(jnp.where(known, clipped, own.stand_ins)), as_vectors(known), worth, randomness
        )
        stand_ins = by_series(jnp.moveaxis(fresh.reshape(len(known), -1, len(own.loadings)), 2, 1 + cls.axis))
        return state.parameters.with_scale(
            cls(model.loadings, model.log_own_sd, model.log_loading_sd, stand_ins)
        ), innovations

    def standardised(self) -> tuple[Any, Any]:
        """B and d, with ``Ω = BB' + diag(d²)``."""
        own = factor_analysis.own_sd(self.log_own_sd)
        total = (own**2 + (self.loadings**2).sum(-1)) ** 0.5
        return self.loadings / total[..., None], own / total

    def independent_share(self) -> Any:
        """``labels / ‖Ω‖²``: 1 without correlation, and ``1 / labels`` if all move as one."""
        shared, own = self.standardised()
        return len(own) / (((shared.T @ shared) ** 2).sum() + (own**2 * (2 - own**2)).sum())

    def matrices(self) -> Any:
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

    def strongest_pattern(self) -> np.ndarray:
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
