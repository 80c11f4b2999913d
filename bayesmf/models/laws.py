"""A NumPyro distribution of one number as plain data, which can be compared, hashed, printed and saved."""

import inspect
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from bayesmf.runtime.compiling import compiled

# The table's nodes, in spreads from the median. They lie so close that a line between two is as good as the density.
NODES = np.sinh(np.linspace(-10, 10, 4001))
# On the unconstrained scale. Further out, a bounded value rounds to its bound.
FARTHEST = 30.0
# Each pass centres the nodes on the mass that the last one found.
PASSES = 3
# The median, and the quantiles that lie one standard deviation from it under a normal distribution.
LEVELS = 0.16, 0.5, 0.84


@dataclass(frozen=True)
class Law:
    family: str  # a class in numpyro.distributions
    arguments: tuple[tuple[str, "float | Law"], ...]

    @classmethod
    def of(cls, distribution: dist.Distribution) -> "Law":
        """It raises a TypeError unless the family is NumPyro's own, and its arguments are numbers or such laws."""
        kind = type(distribution)
        names = [name for name in inspect.signature(kind.__init__).parameters if name != "validate_args"][1:]
        values = [getattr(distribution, name, None) for name in names]
        if getattr(dist, kind.__name__, None) is not kind:
            raise TypeError(f"{kind.__name__} is not NumPyro's own.")
        plain = (cls.of(own) if isinstance(own, dist.Distribution) else float(own) for own in values)  # type: ignore[arg-type]
        return cls(kind.__name__, tuple(zip(names, plain, strict=True)))

    def distribution(self) -> dist.Distribution:
        """It is made afresh, in the precision of the moment. A file may name the family, so that is checked."""
        kind: Any = vars(dist).get(self.family)
        if not (isinstance(kind, type) and issubclass(kind, dist.Distribution)):
            raise ValueError(f"NumPyro has no distribution {self.family!r}")
        return kind(
            **{
                name: own.distribution() if isinstance(own, Law) else float(own)
                for name, own in self.arguments
            }
        )

    @property
    def bounds(self) -> tuple[float, float]:
        support = self.distribution().support
        return float(getattr(support, "lower_bound", -np.inf)), float(getattr(support, "upper_bound", np.inf))

    @property
    def constrain(self) -> dist.transforms.Transform:
        """From the real line to the support."""
        return biject_to(self.distribution().support)

    def free_log_density(self, free: Array) -> Array:
        """Of a value on the unconstrained scale."""
        value = self.constrain(free)
        return self.distribution().log_prob(value) + self.constrain.log_abs_det_jacobian(free, value)

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rising values and their log densities, for samplers that cannot call JAX; and the `quantiles`."""
        return _tabulated(self)

    @property
    def quantiles(self) -> np.ndarray:
        """At the `LEVELS`."""
        return self.table[2]

    @property
    def log_spread(self) -> float:
        """About the standard deviation of the log of a positive value."""
        return float(np.log(self.quantiles[2] / self.quantiles[0]) / 2)

    def written(self, form: str = "") -> str:
        """As a call of its family, with the numbers in this format."""
        shown = (
            f"{name}={own.written(form) if isinstance(own, Law) else format(own, form)}"
            for name, own in self.arguments
        )
        return f"{self.family}({', '.join(shown)})"


@lru_cache(maxsize=64)
def _tabulated(law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    @compiled
    def at(free: Array) -> tuple[Array, Array, Array]:
        values = law.constrain(free)
        return values, law.distribution().log_prob(values), law.free_log_density(free)

    low, centre, high = -1.0, 0.0, 1.0
    for _ in range(PASSES):
        free = np.clip(centre + (high - low) / 2 * NODES, -FARTHEST, FARTHEST)
        values, logs, free_logs = np.nan_to_num(at(free), nan=-1e300, neginf=-1e300)
        masses = np.exp(free_logs - free_logs.max()) * np.gradient(free)
        shares = (masses.cumsum() - masses / 2) / masses.sum()
        low, centre, high = np.interp(LEVELS, shares, free)
    return values, logs, np.interp(LEVELS, shares, values)
