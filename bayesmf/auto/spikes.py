"""Whether correlated noise has white directions that share the factors' loadings."""

import warnings
from dataclasses import replace

import numpy as np

from bayesmf.auto.evidence import PERIODS_FOR_EACH_STATE, STANDARD_ERRORS
from bayesmf.auto.rough_fit import RoughNoise
from bayesmf.estimators import mar, projected
from bayesmf.estimators.misfit import unchecked
from bayesmf.models.components.spikes import memories
from bayesmf.models.specification import Specification

# So many are tried on each side. A sweep's cost grows with the cube of the state, which must stay within this size.
SPIKES, MOST_STATES = 2, 30
# The past must predict the weakest factor this many times as well as any further direction, and beyond chance.
CLEAR_GAP = 2.0


def choose_spikes(model: Specification, noise: RoughNoise) -> tuple[Specification, list[str]]:
    """``noise`` is what a model with correlated noise leaves."""
    if model.noise_spikes != "auto" or list(model.ranks) != ["factors"] or not model.noise_correlation:
        return model, []
    ranks, (periods, *table) = np.array(model.ranks["factors"]), noise.values.shape
    wide = np.minimum(ranks + SPIKES, table)
    if (wide == ranks).all() or wide.prod() > min(MOST_STATES, periods / PERIODS_FOR_EACH_STATE):
        return model, []
    try:
        sizes = _memories(np.nan_to_num(noise.values), wide)
    except (np.linalg.LinAlgError, ValueError):  # the panel does not span so many directions
        return model, []
    weakest, beyond = np.transpose([own[rank - 1 : rank + 1] for own, rank in zip(sizes, ranks, strict=True)])
    if (weakest < CLEAR_GAP * beyond).any() or weakest.prod() < STANDARD_ERRORS / np.sqrt(periods):
        return model, []
    rows, cols = (wide - ranks).tolist()
    note = (
        f"noise_spikes={rows, cols}: part of the idiosyncratic component moves the same rows, or the same columns, as "
        "the factors do. The model does not count it as a factor, because the past does not predict it."
    )
    return replace(model, noise_spikes=(rows, cols)), [note]


def _memories(values: np.ndarray, ranks: np.ndarray) -> list[np.ndarray]:
    """For each side of a rough fit, how well the past predicts its directions, in falling order, and then a zero."""
    with unchecked():
        factors = projected(values, tuple(ranks)).factors.to_numpy()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it need not converge fully
        law = mar(factors)
    sides = (law.row_cov, law.row_transition), (law.col_cov, law.col_transition)
    return [np.r_[memories(np.linalg.inv(np.linalg.cholesky(cov)), own)[1], 0.0] for cov, own in sides]
