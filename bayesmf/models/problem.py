"""A model and a panel as plain arrays: all that the density and the engines see."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from bayesmf.models.anchor import Directions
from bayesmf.models.component import normal_site
from bayesmf.models.laws import Law
from bayesmf.models.pooling import Pools
from bayesmf.runtime.batches import AnyArray, Tree
from bayesmf.statespace import Pattern, missing_pattern
from bayesmf.statespace.pattern import cut_pattern, known_cells

# The pools that every model has. Each name is also that of a NumPyro site.
SLOPES, NOISE_SCALE, NOISE_PACF = "slopes", "log_noise_scale", "atanh_noise_pacf"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hyperparameters:
    """The numbers of the prior, scaled to a panel. They are leaves, so one compiled sampler serves every prior."""

    directions: dict[str, Directions]
    loading_sd: AnyArray | float
    transition_sd: AnyArray | float
    log_innovation_scale: AnyArray | float
    innovation_log_sd: AnyArray | float
    intercept_sd: Float[AnyArray, "row col"]
    pools: Pools
    scale_components: tuple[str, ...] = field(metadata={"static": True})
    # The user's distributions: of a block's scale; and by field of `Priors`, of those that `Hyperpriors` learns.
    scale_law: Law | None = field(default=None, metadata={"static": True})
    laws: tuple[tuple[str, Law], ...] = field(default=(), metadata={"static": True})
    # By such a field, what it is multiplied by in each of the `learnable` numbers. Zero where it has no part.
    multipliers: dict[str, Tree] = field(default_factory=dict)

    @property
    def learnable(self) -> dict[str, Tree]:
        return {"loading_sd": self.loading_sd, "intercept_sd": self.intercept_sd, "pools": self.pools}

    def log_scale_prior(self) -> dist.Distribution:
        """Of the log of a block's scale."""
        if self.scale_law is None:
            return normal_site(self.log_innovation_scale, self.innovation_log_sd)
        return dist.TransformedDistribution(self.scale_law.distribution(), dist.transforms.ExpTransform().inv)

    def transition_sds(self, lags: int) -> AnyArray:
        """By lag, as a column: distant lags are expected to matter less."""
        return self.transition_sd / np.sqrt(np.arange(1, lags + 1))[:, None]


class Problem(NamedTuple):
    y: Float[AnyArray, "time series"]  # zero where missing; an aggregate's mean stands in all its periods
    pattern: Pattern
    regressors: Float[AnyArray, "time regressor"]
    prior: Hyperparameters
    covariates: dict[str, AnyArray]  # by scale term, what it derives from the data: (time, series, …)
    gaps: AnyArray = None  # from gap_cells, once the problem is prepared for the sampler

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.y), *self.prior.intercept_sd.shape

    @property
    def noise_lags(self) -> int:
        return len(self.prior.pools[NOISE_PACF].centre)

    def cut(self, periods: slice) -> "Problem":
        """With only these periods."""
        pattern = cut_pattern(self.pattern, periods, self.noise_lags)
        covariates = {name: values[periods] for name, values in self.covariates.items()}
        return Problem(self.y[periods], pattern, self.regressors[periods], self.prior, covariates)

    def without_aggregates(self) -> "Problem":
        """For finding a start, where means that are repeated over their spans would pass for a factor.

        They stay if some row has no other data.
        """
        known = known_cells(self.pattern)
        if self.pattern.aggregates is None or not known.reshape(self.shape).any((0, 2)).all():
            return self
        return self._replace(y=self.y * known, pattern=missing_pattern(known, self.noise_lags))

    def without_scales(self) -> "Problem":
        return self._replace(prior=replace(self.prior, scale_components=()), covariates={})

    def with_directions(self, directions: dict[str, Directions]) -> "Problem":
        return self._replace(prior=replace(self.prior, directions=directions))
