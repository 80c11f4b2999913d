"""What a fit with factors in the innovations keeps of each draw."""

from typing import NamedTuple

import jax
import numpy as np

from bayesmf.models.components.factors import Dynamics
from bayesmf.models.components.kronecker import Correlations
from bayesmf.models.components.scales import Scales


class Draws(NamedTuple):
    """Each array has the draws on its first axis."""

    setting: np.ndarray  # (series,)
    scales: Scales
    correlations: Correlations
    dynamics: Dynamics
    path: np.ndarray  # (factor, time)
    last_mean: np.ndarray  # (factor,)
    precisions: np.ndarray  # (time,)
    gaps: np.ndarray  # (coordinate,)

    def compact(self) -> "Draws":
        """Single precision is far finer than the posterior's spread, and halves a fit's size."""
        large = {name: getattr(self, name) for name in ("correlations", "path", "precisions", "gaps")}
        small = jax.tree.map(lambda leaf: leaf.astype(np.float32), large)
        return self._replace(setting=self.setting.astype(np.int16), **small)

    def some(self, which: np.ndarray | slice | int) -> "Draws":
        """In double precision."""
        return jax.tree.map(lambda leaf: leaf[which].astype(float if leaf.dtype.kind == "f" else int), self)

    def multipliers(self, covariates: np.ndarray) -> np.ndarray:
        """(draw, series, time): what turns the filters' standardised errors into the innovations Z."""
        return np.exp(-self.scales.log_sizes(covariates[..., 1:])) * np.sqrt(self.precisions)[:, None]

    def variances(self, ranks: tuple[int, int]) -> np.ndarray:
        """(draw, series): of Z, with the factors' variances as they were along their path."""
        loadings, moments = self.correlations.loadings(ranks), self.path @ self.path.mT / self.path.shape[2]
        return 1 + np.vecdot(loadings @ moments - loadings, loadings)
