"""A series' published values as a rising function of a latent one (Kowal and Canale 2020; Kowal and Wu 2022).

A count k reveals that the latent value lies between g(k - ½) and g(k + ½), and a zero only that it lies below g(½).
The link g is linear between knots on the transform's scale. Past the last knot it is linear in the data's units, so
that a large innovation passes through no exponential.

The series' own dynamics run on the transformed values, and so are functions of the published past alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayesmf.models.observations.transforms import Transform


class Link(NamedTuple):
    knots: Float[np.ndarray, " knot"]  # on the transform's scale
    latent: Float[np.ndarray, " knot"]  # g at each
    tail_slope: float  # of the published value in the latent one
    is_whole: bool

    @property
    def is_latent(self) -> bool:
        """A link of one knot is the transform itself with a linear tail, and leaves nothing to draw."""
        return len(self.knots) > 1

    def published(self, latent: np.ndarray, transform: Transform) -> np.ndarray:
        inside = np.interp(latent, self.latent, self.knots) + np.minimum(latent - self.latent[0], 0)
        values = transform.inverse(inside) + self.tail_slope * np.maximum(latent - self.latent[-1], 0)
        return np.round(values) if self.is_whole else values

    def bounds(self, published: np.ndarray, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """Of the latent values that give these."""
        half = self.is_whole / 2
        lower, upper = (self._latent(np.maximum(published + own, 0), transform) for own in (-half, half))
        return np.where(published <= half, -np.inf, lower), upper

    def _latent(self, published: np.ndarray, transform: Transform) -> np.ndarray:
        values, beyond = transform.forward(published), published - transform.inverse(self.knots[-1])
        inside = np.interp(values, self.knots, self.latent) + np.minimum(values - self.knots[0], 0)
        return inside + np.maximum(beyond, 0) / self.tail_slope
