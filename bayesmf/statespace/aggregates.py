"""Cells of which only the mean over several periods is observed.

Such cells count as observed, at any values that have the right mean. What is unknown of them is a transfer from each
to the next within its span. Transfers keep the mean, and widen the noise's band by just one period, so they are
drawn together with the gaps.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.lags import Lag, materialise, shift, sum_lags, widen


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Aggregates:
    """Arrays of shape (time, series). A cell that is in no aggregate is a span of its own."""

    paired: Bool[AnyArray, "time series"]  # whether a cell shares its span with the next
    first: Int[AnyArray, "time series"]  # the periods at which its span begins and ends
    last: Int[AnyArray, "time series"]
    longest: int = field(metadata={"static": True})

    @classmethod
    def of(cls, paired: np.ndarray, longest: int) -> "Aggregates":
        time = np.arange(len(paired), dtype=np.int32)[:, None]
        first = np.maximum.accumulate(np.where(np.roll(paired, 1, axis=0), 0, time))
        last = np.minimum.accumulate(np.where(paired, len(paired), time)[::-1])[::-1]
        return cls(paired, first, last, longest)

    @property
    def cells(self) -> AnyArray:
        return self.last > self.first

    def unless(self, apart: Array | bool) -> "Aggregates":
        """If ``apart``, with every cell a span of its own."""
        time = jnp.arange(len(self.paired))[:, None]
        return replace(self, first=jnp.where(apart, time, self.first), last=jnp.where(apart, time, self.last))

    def transfer(self, sizes: Array) -> Array:
        """B: the change in the cells, where each that is paired takes its change from the next."""
        return sizes - shift(sizes * self.paired, 1)

    def average(self, values: Array) -> Array:
        """M: each cell's mean over its span. ``values`` is (time, series, …), and may have one series for all."""
        first, last = (jnp.expand_dims(end, range(2, values.ndim)) for end in (self.first, self.last))
        sums = shift(widen(jnp.cumsum(values, 0), len(values) + 1), 1)
        after, before = (
            jnp.take_along_axis(sums, at, 0, mode="promise_in_bounds") for at in (last + 1, first)
        )
        return jnp.where(last > first, (after - before) / (last + 1 - first), values)

    def means(self, values: np.ndarray) -> np.ndarray:
        """`average`, for a panel (time, series) in NumPy."""
        spans = self.first * values.shape[1] + np.arange(values.shape[1])
        return np.bincount(spans.ravel(), values.ravel())[spans] / (self.last + 1 - self.first)

    def average_band(self, band: Array) -> Array:
        """``MPM``, from the band of P."""
        reach, time = self.longest - 1, np.arange(band.shape[1])[:, None]
        half = len(band) - 1 + 2 * reach
        # Here a matrix is held on both sides of its diagonal: entry (half + d, t) is that at (t, t - d).
        source = time.T - np.arange(-half, half + 1)[:, None]

        def transposed(matrix: Array) -> Array:
            inside = (source >= 0) & (source < len(time))
            return matrix[np.arange(len(matrix))[::-1, None], source * inside] * inside[..., None]

        def averaged(matrix: Array) -> Array:
            def term(index: Lag) -> Array:
                back = index - reach
                within = (self.first <= time - back) & (time - back <= self.last)
                return within * jnp.roll(jnp.roll(matrix, back, 0), back, 1)

            return materialise(sum_lags(term, 2 * reach + 1) / (self.last + 1 - self.first))

        lower = jnp.pad(jnp.asarray(band).at[0].divide(2), ((half, 2 * reach), (0, 0), (0, 0)))
        return averaged(transposed(averaged(lower + transposed(lower))))[half:]
