"""A model and a panel as plain arrays: all that the density and the engines see."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmf.models.anchor import Anchor, Directions
from bayesmf.models.parameters import by_series
from bayesmf.models.pooling import Pool
from bayesmf.models.specification import Specification
from bayesmf.statespace import Pattern, missing_pattern

# Near a unit root the likelihood is flat. If rows or columns could be tied closely in persistence, one that
# differs would have a second mode there, with the others.
PERSISTENCE_SPREAD_FLOOR = 1.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """Numbers are leaves, so that one compiled sampler serves every prior."""

    directions: dict[str, Directions]
    loading_sd: Any
    transition_sd: Any
    log_innovation_scale: Any
    innovation_log_sd: Any
    intercept_sd: Any  # (p1, p2)
    pool: Pool  # in the order of Parameters.pooled
    student: bool = field(metadata={"static": True})
    volatility: bool = field(metadata={"static": True})

    def transition_sds(self, lags: int) -> Any:
        """By lag, as a column: distant lags are expected to matter less."""
        return self.transition_sd / np.sqrt(np.arange(1, lags + 1))[:, None]

    def without_robust_terms(self) -> "Prior":
        return replace(self, student=False, volatility=False)


class Problem(NamedTuple):
    y: Any  # (time, series), zero where missing
    pattern: Pattern
    regressors: Any  # (time, regressors)
    prior: Prior

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.y), *self.prior.intercept_sd.shape

    @property
    def noise_lags(self) -> int:
        return len(self.prior.pool.centre) - self.regressors.shape[1]

    def with_directions(self, directions: dict[str, Directions]) -> "Problem":
        return self._replace(prior=replace(self.prior, directions=directions))


def build_problem(model: Specification, anchor: Anchor, scaled: np.ndarray, exog: np.ndarray) -> Problem:
    observed = by_series(~np.isnan(scaled))
    return Problem(
        np.where(observed, by_series(scaled), 0.0),
        missing_pattern(observed, model.noise_order),
        anchor.regressors.matrix(exog),
        build_prior(model, anchor),
    )


def build_prior(model: Specification, anchor: Anchor) -> Prior:
    priors, scaling = model.priors, anchor.scaling
    usual_spread = max(1.0, np.sqrt(np.mean(scaling.spread[~scaling.unobserved] ** 2)))
    intercept_sd = priors.intercept_sd * np.maximum(scaling.spread, usual_spread)
    return Prior(
        anchor.directions,
        np.float64(priors.loading_sd),
        np.float64(priors.transition_sd),
        np.log(priors.innovation_scale),
        np.float64(priors.innovation_log_sd),
        np.where(scaling.unobserved, np.maximum(scaling.spread, 1.0), intercept_sd),
        _pool(model, anchor),
        student=model.errors == "student",
        volatility=model.volatility == "common",
    )


def _pool(model: Specification, anchor: Anchor) -> Pool:
    priors = model.priors
    sds = {"drift": priors.drift_sd, "season": priors.season_sd, "exog": priors.exog_sd}
    sds["drift_change"] = priors.drift_change_sd
    normals = [(0.0, sds[kind]) for kind in anchor.regressors.kinds[1:]]
    normals.append((np.log(priors.noise_scale), priors.noise_log_sd))
    for lag in range(model.noise_order):
        normals.append((0.0 if lag else np.arctanh(priors.noise_persistence), priors.noise_pacf_sd))
    centre, sd = np.array(normals).T
    # Spreads much below an effect's standard error change no prediction, and samplers stick in them.
    rows, cols = anchor.scaling.centre.shape
    floor = np.tile((anchor.regressors.periods * np.array([1, cols, rows])) ** -0.5, (len(centre), 1))
    if model.noise_order:
        floor[-model.noise_order, 1:] = PERSISTENCE_SPREAD_FLOOR
    return Pool(centre, sd, floor, np.full(len(centre), priors.pooling_spread))
