"""Each series' volatility, as a function of its observed past alone.

    log v[t] = a log(recent[t] / lasting[t]) + b log(lasting[t] / USUAL)

Both are discounted means of the sizes of earlier one-step errors. Those are the errors of a few reference filters,
weighed by their record so far, so that they depend on no parameter. The exponents a and b are learnt. Where a series
is not observed, as in the future, the recent mean fades into the lasting one, and that into the mean of all.

The functions take NumPy's arrays or JAX's.
"""

from typing import NamedTuple

import numpy as np

from bayesmf.runtime.batches import AnyArray

REFERENCES = 16
# Of a reference filter's record, and of the recent and the lasting mean.
DISCOUNTS = 0.98, 0.7, 0.95
# A filter whose errors have been 10% larger gets about 10% times this less log weight.
SHARPNESS = 10.0
# In scaled units: the size of a usual error, and the sizes at which the two means saturate.
USUAL, MOST_RECENT, MOST_LASTING = 0.6, 30.0, 10.0
# The lasting mean stays above this share of the mean of all.
FLOOR = 0.02
# A series stands still once it has repeated its value so often. All three means then fade, and faster.
STILL_AFTER, STILL_DISCOUNTS = 3, np.array([[0.7], [0.7], [0.95]])


class Memory(NamedTuple):
    """Discounted sums, and the like counts. The last axis is the series."""

    losses: np.ndarray  # (reference, series)
    sizes: np.ndarray  # (3, series): recent, lasting and of all
    counts: np.ndarray

    @classmethod
    def empty(cls, references: int, series: int) -> "Memory":
        return cls(np.zeros((references, series)), np.zeros((3, series)), np.zeros((3, series)))

    def covariates(self) -> AnyArray:
        """(2, series): what the exponents multiply in the next period."""
        xp, (sizes, counts) = self.sizes.__array_namespace__(), self[1:]
        overall = (sizes[2] + USUAL) / (counts[2] + 1)
        lasting = (sizes[1] + overall) / (counts[1] + 1) + FLOOR * overall
        recent = (sizes[0] + lasting) / (counts[0] + 1)
        recent, lasting = 1 / (1 / recent + 1 / MOST_RECENT), 1 / (1 / lasting + 1 / MOST_LASTING)
        return xp.log(xp.stack([recent / lasting, lasting / USUAL]))

    def after(
        self, errors: AnyArray, sds: AnyArray, seen: AnyArray, still: AnyArray | bool = False
    ) -> "Memory":
        """``errors`` (reference, series) are standardised by the ``sds``."""
        xp, losses = errors.__array_namespace__(), self.losses + 0.1
        weights = (losses.min(0) / losses) ** SHARPNESS
        size = xp.abs((weights * errors).sum(0)) / weights.sum(0)
        discounts = np.array([*DISCOUNTS[1:], 1.0])[:, None]
        return Memory(
            DISCOUNTS[0] * self.losses + seen * xp.abs(errors) * sds,
            xp.where(still, STILL_DISCOUNTS * self.sizes, discounts * self.sizes + seen * size),
            discounts * self.counts + seen,
        )


def covariates_over(
    memory: Memory, errors: np.ndarray, sds: np.ndarray, seen: np.ndarray, still: np.ndarray
) -> tuple[np.ndarray, Memory]:
    """(2, series, time), and the memory after them. Time is the last axis of the other arguments too."""
    covariates = np.empty((2, *seen.shape))
    for time in range(seen.shape[1]):
        covariates[..., time] = memory.covariates()
        memory = memory.after(errors[..., time], sds[..., time], seen[:, time], still[:, time])
    return covariates, memory


def standing_still(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(series, time). The ``values`` have their gaps bridged."""
    repeats = seen.cumsum(1)
    moved = np.diff(values, axis=1, prepend=np.nan) != 0
    return seen & (repeats - np.maximum.accumulate(repeats * moved, 1) >= STILL_AFTER)


def covariates_ahead(memory: Memory, horizon: int) -> np.ndarray:
    nothing = np.zeros((*memory.losses.shape, horizon))
    return covariates_over(memory, nothing, nothing, nothing[0], nothing[0] > 0)[0]
